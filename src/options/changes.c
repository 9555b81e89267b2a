/* Compares two sets of options as they were typed, row by row of the tables. A new option is thus
 * reported as needing a restart until its row names a part that reloads it. */
#include <string.h>

#include "options/draft.h"

static bool differs(const struct options *one, const struct options *other,
                    const struct option_entry *entry)
{
    const char *first = draft_recorded(one, entry);
    const char *second = draft_recorded(other, entry);
    return first == NULL || second == NULL ? first != second : strcmp(first, second) != 0;
}

bool options_differ(const struct options *one, const struct options *other, const char *name)
{
    for (size_t index = 0; index < flag_table.count; index++) {
        const struct option_entry *entry = &flag_table.entries[index];
        if (entry->name != NULL && strcmp(entry->name, name) == 0)
            return differs(one, other, entry);
    }
    return false;
}

void options_name_changes(const struct options *one, const struct options *other, unsigned parts,
                          char *names, size_t size)
{
    names[0] = '\0';
    for (size_t index = 0; index < flag_table.count + extended_table.count; index++) {
        bool is_flag = index < flag_table.count;
        const struct option_entry *entry = is_flag
                                               ? &flag_table.entries[index]
                                               : &extended_table.entries[index - flag_table.count];
        size_t used = strlen(names);

        if ((entry->reload & parts) != 0 || entry->set == set_ignored ||
            !differs(one, other, entry))
            continue;
        if (entry->letter != 0)
            (void)snprintf(names + used, size - used, " -%c", entry->letter);
        else
            (void)snprintf(names + used, size - used, " %s%s", is_flag ? "--" : "-o ", entry->name);
    }
}
