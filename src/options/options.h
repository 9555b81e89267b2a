/* The command line and the configuration file, turned into the settings of each part.
 * The main thread parses; afterwards any thread may read. */
#ifndef OPTIONS_OPTIONS_H
#define OPTIONS_OPTIONS_H

#include <stdio.h>

#include "options/settings.h"
#include "process/process.h"
#include "replication/replication.h"
#include "store/store.h"

#define OPTIONS_ERROR_SIZE 1024

struct owned_text;

/* Some members point at other members, so it must not be copied or moved after options_parse. */
struct options {
    struct server_settings server;
    struct store_options store; /* with a random seed */
    struct replication_options replication;
    struct process_settings process;
    struct endpoint import;  /* --import; port 0 when not given */
    struct endpoint metrics; /* --metrics-listen; port 0 when not given */
    const char *state_file;  /* -e; NULL when not given */
    int verbosity;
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

#endif
