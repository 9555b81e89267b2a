/* A draft is the options while they are being read. It also holds what only the parsing needs, such
 * as where the current word came from. Private to this folder, in which calls go downwards:
 *
 *   options.c  reads the command line and the configuration file, word by word
 *   rules.c    checks the flags against each other, and derives what follows from them
 *   changes.c  compares two sets of options, for a reload
 *   table.c    lists each flag: its name, its help, its setter and its default
 *   values.c   the setters, which put one value into its field
 *   draft.c    records an error, and keeps the strings that the options point to */
#ifndef OPTIONS_DRAFT_H
#define OPTIONS_DRAFT_H

#include "options/options.h"

struct listed_address {
    struct endpoint endpoint;
    enum binding_protocol protocol; /* proto[NAME]: */
    bool has_protocol;
    bool without_tls; /* notls: */
    bool mutual_tls;  /* mtls: */
};

struct address_list {
    struct listed_address addresses[SETTINGS_LISTEN_LIMIT];
    size_t count;
    const char *text;
    bool inherited; /* from the configuration file, so the command line starts the list anew */
};

/* Which flags were given, where leaving one out differs from giving its default. */
struct options_given {
    bool tcp_port;
    bool peer_ports;
    bool log_bytes;
};

struct option_draft {
    struct options result;
    enum options_outcome outcome;
    struct options_given given;
    struct address_list listen;
    struct address_list peer_listen;
    uint16_t peer_listen_port;
    uint16_t peer_connect_port;
    uint32_t queue_length;
    bool verbosity_inherited;
    char skipped[256];                     /* the stray words of the command line */
    char location[OPTIONS_ERROR_SIZE / 2]; /* the flag being read: "FILE, line 3: -m 64" */
    size_t value_position;                 /* where the value begins in `location` */
};

struct option_entry;

/* The value is trimmed and lives as long as the options. It is NULL for a switch. */
typedef bool option_setter(struct option_draft *draft, const struct option_entry *entry,
                           const char *value);

struct option_entry {
    char letter;            /* 0 when there is only the name */
    const char *name;       /* NULL when there is only the letter */
    const char *value_name; /* NULL for a switch */
    const char *help;       /* for set_refused, the feature that is missing */
    option_setter *set;     /* NULL for a heading */
    size_t field;           /* an offset into the draft */
    const char *preset;
    uint64_t minimum;
    uint64_t maximum;
    unsigned reload; /* the enum reload_part that applies a change; 0 if that takes a restart */
};

struct option_table {
    const struct option_entry *entries;
    size_t count;
};

extern const struct option_table flag_table;
extern const struct option_table extended_table; /* -o */

/* The general setters, each with the type of the field that it fills. */
option_setter set_switch;    /* bool */
option_setter set_text;      /* const char * */
option_setter set_number;    /* uint32_t */
option_setter set_octal;     /* uint32_t */
option_setter set_size;      /* uint64_t, in bytes */
option_setter set_seconds;   /* uint32_t, in milliseconds */
option_setter set_addresses; /* struct address_list */
option_setter set_endpoint;  /* struct endpoint, with a port */
option_setter set_outcome;   /* none: the outcome is in `minimum` */
/* Setters for one particular option each. */
option_setter set_tcp_port, set_memory_limit, set_item_size, set_growth_factor, set_protocol,
    set_delimiter, set_verbosity, set_peer, set_peer_ports, set_log_bytes, set_import, set_extended,
    set_witness, set_key_format, set_tls_version;
/* For memcached's options that have no effect here, and for those that are refused. */
option_setter set_ignored, set_refused;

/* Records the error, prefixed with the flag being read, and returns false. */
__attribute__((format(printf, 2, 3))) bool draft_fail(struct option_draft *draft,
                                                      const char *format, ...);
/* A copy with a NUL after it, which lives until options_free. */
char *draft_keep(struct option_draft *draft, const char *text, size_t length);
/* Notes the value in force for an option, for options_differ. */
void draft_record(struct option_draft *draft, const struct option_entry *entry, const char *value);
/* The value last noted, "" for a switch, or NULL if the option was not given. */
const char *draft_recorded(const struct options *options, const struct option_entry *entry);
/* Trims the value and calls the entry's setter. */
bool draft_set(struct option_draft *draft, const struct option_entry *entry, const char *value);
/* Checks the flags against each other, and derives the listeners and the replication options. */
bool draft_apply_rules(struct option_draft *draft);

#endif
