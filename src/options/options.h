/* The command line and the configuration file, turned into the settings of each part.
 * The main thread parses; afterwards any thread may read. A reload changes a few members, under the
 * mutex of struct stats: see control/reload.c. */
#ifndef OPTIONS_OPTIONS_H
#define OPTIONS_OPTIONS_H

#include <stdio.h>

#include "options/settings.h"
#include "process/process.h"
#include "replication/replication.h"
#include "replication/witness.h"
#include "store/store.h"

#define OPTIONS_ERROR_SIZE 1024

struct owned_text;

/* Some members point at other members, so it must not be copied or moved after options_parse. */
struct options {
    struct server_settings server;
    struct store_options store; /* with a random seed */
    struct replication_options replication;
    struct witness_options witness; /* with a port, this process is a witness and not a node */
    struct process_settings process;
    struct endpoint import;  /* --import; port 0 when not given */
    struct endpoint metrics; /* --metrics-listen; port 0 when not given */
    const char *state_file;  /* -e; NULL when not given */
    int verbosity;
    const char *config_file; /* --config */
    const char *secret_file; /* --peer-secret-file */
    int argc;                /* the command line, for a reload */
    char *const *argv;
    char error[OPTIONS_ERROR_SIZE];

    /* The storage that the pointers above point into. */
    struct endpoint peer_listen[SETTINGS_LISTEN_LIMIT];
    struct owned_text *texts;
};

enum options_outcome {
    OPTIONS_RUN,
    OPTIONS_HELP,
    OPTIONS_VERSION,
    OPTIONS_LICENSE,
    OPTIONS_INVALID, /* `error` has the cause, in one line */
};

/* Reads the files that --config and --peer-secret-file name, and may log a warning. */
enum options_outcome options_parse(struct options *options, int argc, char *const argv[]);
/* After options_parse, whatever its outcome. */
void options_free(struct options *options);
/* For any outcome but OPTIONS_RUN: prints what it calls for and returns the exit status. */
int options_report(const struct options *options, enum options_outcome outcome);

/* ---- For a reload ---- */

/* The parts of the daemon that can take new options while it runs. */
enum reload_part {
    RELOAD_ALWAYS = 1 << 0,
    RELOAD_USERS = 1 << 1,
    RELOAD_TLS = 1 << 2,
    RELOAD_PEER = 1 << 3,
    RELOAD_LOG = 1 << 4,
};

/* Whether the flag with this long name was given differently. */
bool options_differ(const struct options *one, const struct options *other, const char *name);
/* Lists the options that were given differently and belong to none of `parts`, each after a space.
 */
void options_name_changes(const struct options *one, const struct options *other, unsigned parts,
                          char *names, size_t size);
/* A copy of the text that lives as long as the options, or NULL for NULL. Equal texts get the same
 * copy, so that reloads add up to nothing. */
const char *options_keep(struct options *options, const char *text);

#endif
