#include <stdlib.h>
#include <string.h>
#include <sysexits.h>

#include "base/log.h"
#include "options/draft.h"

#define HELP_COLUMN 34
#define HELP_WIDTH 96
#define SPELLING_SIZE 64

/* Writes "-p, --port=PORT" for a flag and "idle_timeout=SECONDS" for an extended option. */
static void spell(const struct option_table *table, const struct option_entry *entry,
                  char text[SPELLING_SIZE])
{
    const char *value = entry->value_name == NULL ? "" : entry->value_name;
    const char *equals = entry->value_name == NULL ? "" : "=";
    if (table == &extended_table)
        (void)snprintf(text, SPELLING_SIZE, "%s%s%s", entry->name, equals, value);
    else if (entry->name == NULL)
        (void)snprintf(text, SPELLING_SIZE, "-%c %s", entry->letter, value);
    else if (entry->letter == 0)
        (void)snprintf(text, SPELLING_SIZE, "    --%s%s%s", entry->name, equals, value);
    else
        (void)snprintf(text, SPELLING_SIZE, "-%c, --%s%s%s", entry->letter, entry->name, equals,
                       value);
}

static void print_table(const struct option_table *table)
{
    for (size_t index = 0; index < table->count; index++) {
        const struct option_entry *entry = &table->entries[index];
        if (entry->set == NULL)
            printf("\n%s:\n", entry->help);
        if (entry->set == NULL || entry->set == set_ignored || entry->set == set_refused)
            continue;
        char spelling[SPELLING_SIZE];
        spell(table, entry, spelling);
        printf("  %-*s %s", HELP_COLUMN, spelling, entry->help);
        if (entry->preset != NULL)
            printf(" (default: %s)", entry->preset);
        printf("\n");
    }
}

/* Continues a line that has reached `column`, and returns where it ends. */
static int print_ignored(const struct option_table *table, int column)
{
    for (size_t index = 0; index < table->count; index++) {
        const struct option_entry *entry = &table->entries[index];
        if (entry->set != set_ignored)
            continue;
        if (column + (int)strlen(entry->name) >= HELP_WIDTH)
            column = printf("\n ");
        if (entry->letter != 0)
            column += printf(" -%c", entry->letter);
        column += printf(" %s%s", table == &flag_table ? "--" : "", entry->name);
    }
    return column;
}

/* The refused options are left out, because test harnesses take a name in -h, such as ext_path, to
 * mean that the feature works. */
static void print_help(void)
{
    printf("Usage: " PACKAGE_NAME " [OPTION]...\n"
           "A memcached-compatible cache that runs as a replicated pair.\n");
    print_table(&flag_table);
    print_table(&extended_table);
    printf("\nOptions of memcached that are accepted and have no effect:");
    print_ignored(&extended_table, print_ignored(&flag_table, HELP_WIDTH));
    printf("\n");
}

int options_report(const struct options *options, enum options_outcome outcome)
{
    if (outcome == OPTIONS_INVALID) {
        log_warning("%s", options->error);
        return EX_USAGE;
    }
    if (outcome == OPTIONS_HELP)
        print_help();
    else
        printf(PACKAGE_NAME " " PACKAGE_VERSION "\n");
    if (outcome == OPTIONS_LICENSE)
        printf("Free software under the BSD 3-clause licence, with no warranty.\n"
               "The full text is in the file LICENSE of the source.\n");
    return fflush(stdout) == 0 ? EXIT_SUCCESS : EX_IOERR;
}
