#include "options/options.h"

#include <ctype.h>
#include <getopt.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/text_file.h"
#include "options/config_line.h"
#include "options/draft.h"
#include "process/systemd.h"

/* getopt returns a letter for a short flag, and this plus the entry's index for a long one. */
#define FIRST_LONG_CODE 256
#define PLAIN_WORD_CODE 1
#define ORIGIN_SIZE 256
#define UNKNOWN_OPTION "unknown option; -h lists them"

/* The flag table as getopt wants it. */
struct syntax {
    char *letters;
    struct option *names;
};

static struct syntax make_syntax(void)
{
    struct syntax syntax = {memory_allocate(2 * flag_table.count + sizeof "-:"),
                            memory_allocate((flag_table.count + 1) * sizeof(struct option))};
    /* Keep the words in order, and tell a missing value from an unknown flag. */
    char *letter = stpcpy(syntax.letters, "-:");
    struct option *name = syntax.names;
    for (size_t index = 0; index < flag_table.count; index++) {
        const struct option_entry *entry = &flag_table.entries[index];
        bool takes_value = entry->value_name != NULL;
        if (entry->letter != 0)
            *letter++ = entry->letter;
        if (entry->letter != 0 && takes_value)
            *letter++ = ':';
        if (entry->name != NULL)
            *name++ = (struct option){entry->name, takes_value ? required_argument : no_argument,
                                      NULL, FIRST_LONG_CODE + (int)index};
    }
    return syntax;
}

static const struct option_entry *find_flag(int code)
{
    for (size_t index = 0; code != 0 && index < flag_table.count; index++) {
        const struct option_entry *entry = &flag_table.entries[index];
        if (entry->letter == code || FIRST_LONG_CODE + (int)index == code)
            return entry;
    }
    return NULL;
}

/* Names the flag as it was typed, after the file and line it came from. */
static void set_location(struct option_draft *draft, const char *origin, int code,
                         const char *value)
{
    const char letter[] = {(char)code, '\0'};
    bool named = code >= FIRST_LONG_CODE;
    int length =
        snprintf(draft->location, sizeof draft->location, "%s%s%s", origin, named ? "--" : "-",
                 named ? flag_table.entries[code - FIRST_LONG_CODE].name : letter);
    draft->value_position = (size_t)length;
    value = value == NULL ? "" : value + strspn(value, " ");
    if (*value != '\0')
        (void)snprintf(draft->location + length, sizeof draft->location - (size_t)length, " %.100s",
                       value);
}

static bool fail_on_word(struct option_draft *draft, const char *origin, const char *word,
                         const char *cause)
{
    (void)snprintf(draft->location, sizeof draft->location, "%s%.100s", origin, word);
    return draft_fail(draft, "%s", cause);
}

/* getopt takes any unique beginning of a long option, and reports an ambiguous one as unknown. */
static bool fail_on_name(struct option_draft *draft, const char *origin, const char *word)
{
    char cause[OPTIONS_ERROR_SIZE / 2] = "ambiguous; it could be";
    size_t length = starts_with(word, "--") ? strcspn(word + 2, "=") : 0;
    unsigned matches = 0;

    for (size_t index = 0; length > 0 && index < flag_table.count; index++) {
        const char *name = flag_table.entries[index].name;
        if (name != NULL && strncmp(name, word + 2, length) == 0)
            (void)snprintf(cause + strlen(cause), sizeof cause - strlen(cause), "%s --%s",
                           matches++ > 0 ? " or" : "", name);
    }
    return fail_on_word(draft, origin, word, matches > 1 ? cause : UNKNOWN_OPTION);
}

static bool fail_on_flag(struct option_draft *draft, const char *origin, int code, const char *word)
{
    /* For a byte beyond ASCII, optopt depends on the C library and on whether char is signed. */
    if (optopt == 0 || (!starts_with(word, "--") && !isascii(optopt)))
        return fail_on_name(draft, origin, word);
    const struct option_entry *entry = find_flag(optopt);
    set_location(draft, origin, optopt, NULL);
    if (entry == NULL)
        return draft_fail(draft, UNKNOWN_OPTION);
    if (code == '?')
        return draft_fail(draft, "it takes no value");
    /* A bare -X is memcached's flag against dumping. The setter's error explains that. */
    return entry->set == set_peer_ports ? draft_set(draft, entry, "")
                                        : draft_fail(draft, "the value is missing");
}

/* False if the word is not one that may follow -d. */
static bool find_action(const char *word, enum process_action *action)
{
    static const struct {
        const char *name;
        enum process_action action;
    } actions[] = {
        {"start", PROCESS_RUN},           {"stop", PROCESS_STOP},     {"shutdown", PROCESS_STOP},
        {"restart", PROCESS_RESTART},     {"status", PROCESS_STATUS}, {"install", PROCESS_INSTALL},
        {"uninstall", PROCESS_UNINSTALL},
    };
    for (size_t index = 0; index < COUNT_OF(actions); index++) {
        if (strcmp(word, actions[index].name) == 0) {
            *action = actions[index].action;
            return true;
        }
    }
    return false;
}

/* A word that is neither an option nor a value. On the command line memcached skips it, and command
 * lines such as `-l 127.0.0.1, ::1` rely on that. It stays an error where skipping it would do what
 * the user cannot have meant: an action without -d, or a flag with a typographic dash. */
static bool read_plain_word(struct option_draft *draft, const char *origin, const char *word,
                            const struct option_entry *previous)
{
    enum process_action action;

    /* An empty variable in a script or a unit becomes an empty word. */
    if (*word == '\0')
        return true;
    if (previous != NULL && previous->letter == 'd')
        return find_action(word, &draft->result.process.action) ||
               fail_on_word(
                   draft, origin, word,
                   "-d takes only start, stop, restart, status, shutdown, install or uninstall");
    if (find_action(word, &action))
        return fail_on_word(draft, origin, word, "an action must follow -d");
    if (*origin != '\0' || *word == '-' || !isascii((unsigned char)*word))
        return fail_on_word(draft, origin, word, "neither an option nor the value of one");
    size_t used = strlen(draft->skipped);
    (void)snprintf(draft->skipped + used, sizeof draft->skipped - used, " %s", word);
    return true;
}

/* In `-m 128#more`, memcached reads the number and ignores the rest. A name may contain a #. */
static const char *drop_comment(struct option_draft *draft, const struct option_entry *entry,
                                const char *origin, const char *value)
{
    bool numeric = entry->maximum != 0;
    return numeric && value != NULL && *origin == '\0'
               ? draft_keep(draft, value, strcspn(value, "#"))
               : value;
}

/* getopt would read -sync as a unix socket named "ync". */
static bool lacks_a_dash(const char *word)
{
    for (size_t index = 0; word[0] == '-' && index < flag_table.count; index++) {
        const char *name = flag_table.entries[index].name;
        if (name != NULL && strcmp(word + 1, name) == 0)
            return true;
    }
    return false;
}

/* The first word is the program's name. Reading stops early at -h, -V and -i. */
static bool read_words(struct option_draft *draft, const struct syntax *syntax, const char *origin,
                       int count, char *const words[])
{
    const struct option_entry *previous = NULL;
    bool valid = true;
    optind = 0;
    while (valid && draft->outcome == OPTIONS_RUN) {
        const char *word = words[LARGER(optind, 1)];
        int code = getopt_long(count, words, syntax->letters, syntax->names, NULL);
        if (code == -1)
            break;
        if (lacks_a_dash(word))
            return fail_on_word(draft, origin, word, "a long option begins with two dashes");
        const struct option_entry *entry = find_flag(code);
        if (code == PLAIN_WORD_CODE) {
            valid = read_plain_word(draft, origin, optarg, previous);
        } else if (entry == NULL) {
            valid = fail_on_flag(draft, origin, code, word);
        } else {
            const char *value = entry->value_name == NULL ? NULL : optarg;
            set_location(draft, origin, code, value);
            valid = draft_set(draft, entry, drop_comment(draft, entry, origin, value));
        }
        previous = entry;
    }
    /* getopt stops at a "--". */
    for (int index = optind; valid && draft->outcome == OPTIONS_RUN && index < count; index++)
        valid = read_plain_word(draft, origin, words[index], NULL);
    return valid;
}

static bool read_config_line(struct option_draft *draft, const struct syntax *syntax,
                             const char *origin, char *text, size_t length)
{
    struct config_line line;
    const char *error = config_line_split(text, length, &line);
    draft->location[0] = '\0';
    if (error != NULL)
        return draft_fail(draft, "%s%s", origin, error);
    char *words[CONFIG_LINE_WORDS + 2] = {PACKAGE_NAME};
    memcpy(words + 1, line.words, (size_t)line.count * sizeof words[0]);
    if (line.count > 0 && strcmp(words[1], "logfile") == 0)
        words[1] = "--logfile";
    if (!read_words(draft, syntax, origin, line.count + 1, words))
        return false;
    draft->location[0] = '\0';
    if (draft->result.config_file != NULL || draft->outcome != OPTIONS_RUN ||
        draft->result.process.action != PROCESS_RUN || draft->result.process.check)
        return draft_fail(draft, "%sthis works only on the command line", origin);
    return true;
}

/* Debian's wrapper for memcached cuts a line at any #, but here a file name may contain one. So a
 * line is first read whole, and cut only if that fails. */
static bool read_or_cut_line(struct option_draft *draft, const struct syntax *syntax,
                             const char *origin, char *text, size_t length)
{
    size_t before_hash = strcspn(text, "#");
    if (before_hash == length || strlen(text) != length)
        return read_config_line(draft, syntax, origin, text, length);

    char *cut = draft_keep(draft, text, before_hash);
    struct option_draft *saved = memcpy(memory_allocate(sizeof *saved), draft, sizeof *saved);
    bool valid = read_config_line(draft, syntax, origin, text, length);
    saved->result.texts = draft->result.texts;
    if (!valid && (valid = read_config_line(saved, syntax, origin, cut, before_hash)))
        *draft = *saved;
    draft->result.texts = saved->result.texts;
    free(saved);
    return valid;
}

static bool read_config(struct option_draft *draft, const struct syntax *syntax, const char *path)
{
    struct text_file file;
    const char *error = text_file_read(&file, path);
    if (error != NULL)
        return draft_fail(draft, "cannot read --config %s: %s", path, error);
    bool valid = true;
    size_t length;
    for (char *text; valid && (text = text_file_next_line(&file, &length)) != NULL;) {
        char origin[ORIGIN_SIZE];
        (void)snprintf(origin, sizeof origin, "%.200s, line %u: ", path, file.line_number);
        valid = read_or_cut_line(draft, syntax, origin, text, length);
    }
    text_file_free(&file);
    draft->listen.inherited = draft->peer_listen.inherited = draft->verbosity_inherited = true;
    /* A -d in the file is ignored under systemd, which must keep the daemon as its child. The same
     * file then suits an init script too. */
    if (systemd_supervises())
        draft->result.process.background = false;
    return valid;
}

static void apply_presets(struct option_draft *draft, const struct option_table *table)
{
    for (size_t index = 0; index < table->count; index++) {
        const struct option_entry *entry = &table->entries[index];
        if (entry->preset != NULL && !draft_set(draft, entry, entry->preset))
            abort();
    }
}

/* Returns the draft to the defaults. The strings kept so far stay listed, for options_free. */
static void reset_draft(struct option_draft *draft)
{
    struct owned_text *texts = draft->result.texts;
    memset(draft, 0, sizeof *draft);
    draft->result.texts = texts;
    draft->result.server.prefix_delimiter = ':';
    apply_presets(draft, &flag_table);
    apply_presets(draft, &extended_table);
    draft->given = (struct options_given){0};
}

/* The command line is read once to find --config. If there is one, the file is read and then the
 * command line again, so that the command line wins. */
static bool read_everything(struct option_draft *draft, const struct syntax *syntax, int argc,
                            char *const argv[])
{
    reset_draft(draft);
    if (!read_words(draft, syntax, "", argc, argv))
        return false;
    const char *path = draft->result.config_file;
    if (draft->outcome != OPTIONS_RUN)
        return true;
    if (path != NULL) {
        reset_draft(draft);
        if (!read_config(draft, syntax, path) || !read_words(draft, syntax, "", argc, argv))
            return false;
    }
    draft->location[0] = '\0';
    char text[sizeof draft->skipped];
    if (draft->skipped[0] != '\0')
        log_warning("skipped, as neither an option nor the value of one:%s",
                    log_escape(text, sizeof text, draft->skipped, strlen(draft->skipped)));
    uint64_t *seed = &draft->result.store.seed;
    if (getrandom(seed, sizeof *seed, 0) != sizeof *seed)
        return draft_fail(draft, "the system gives no random numbers to seed the hash with");
    return draft_apply_rules(draft);
}

enum options_outcome options_parse(struct options *options, int argc, char *const argv[])
{
    struct option_draft *draft = memory_allocate(sizeof *draft);
    struct syntax syntax = make_syntax();
    enum options_outcome outcome =
        read_everything(draft, &syntax, argc, argv) ? draft->outcome : OPTIONS_INVALID;
    *options = draft->result;
    options->argc = argc;
    options->argv = argv;
    options->replication.listen = options->peer_listen;
    free(syntax.letters);
    free(syntax.names);
    free(draft);
    return outcome;
}
