/* Creates the parts of the daemon, connects them, serves until told to stop, and destroys them. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "control/check.h"
#include "control/reload.h"
#include "control/status.h"
#include "control/witness_process.h"
#include "import/import.h"
#include "options/memory_limits.h"
#include "options/options.h"
#include "process/process.h"
#include "process/state_file.h"
#include "replication/replication.h"
#include "server/server.h"
#include "stats/metrics.h"
#include "store/store.h"

struct parts {
    struct options *options;
    struct process *process;         /* run() starts and finishes it */
    struct state_file *state_file;   /* NULL without -e */
    struct server *server;           /* client ports and worker threads */
    struct store *store;             /* the items */
    struct replication *replication; /* the link to the peer; workers reach the store through it */
    struct metrics *metrics;         /* NULL without --metrics-listen */
    struct status_socket *status;    /* answers -d status; NULL without -P */
};

/* Each part logs why it could not be made. */
static bool make_parts(struct parts *parts, const struct options *options)
{
    struct store_options store = options->store;

    store.memory_ceiling = memory_limits_ceiling(options);
    if (store.memory_ceiling < store.memory_limit)
        return false;
    if (options->state_file != NULL &&
        (parts->state_file = state_file_open(options->state_file)) == NULL)
        return false;
    parts->server = server_create(options);
    if (parts->server == NULL)
        return false;
    parts->store = store_create(&store, clock_read());
    if (parts->store == NULL) {
        log_warning("cannot reserve the memory that -m asks for: %s", strerror(errno));
        return false;
    }
    parts->replication = replication_create(&options->replication, parts->store);
    if (parts->replication == NULL ||
        !server_attach(parts->server, parts->store, parts->replication))
        return false;
    parts->status = status_start(process_pid_file(parts->process), server_stats(parts->server));
    if (options->metrics.port == 0)
        return true;
    parts->metrics = metrics_create(&options->metrics);
    return parts->metrics != NULL && metrics_start(parts->metrics, server_stats(parts->server));
}

static void destroy_parts(struct parts *parts)
{
    status_stop(parts->status);
    metrics_destroy(parts->metrics);
    server_destroy(parts->server);
    if (parts->replication != NULL)
        replication_destroy(parts->replication);
    if (parts->store != NULL)
        store_destroy(parts->store);
    state_file_close(parts->state_file);
}

static void on_phase(void *context, enum server_phase phase)
{
    struct parts *parts = context;

    if (phase == SERVER_STARTING) {
        process_still_starting(parts->process);
        state_file_check_signal(parts->state_file, parts->replication);
    } else if (phase == SERVER_OPEN) {
        process_ready(parts->process);
    } else if (phase == SERVER_RELOADING) {
        reload_run(parts->options, parts->process, parts->server, parts->replication);
    } else {
        process_stopping(parts->process);
    }
}

static bool serve(struct parts *parts, const struct options *options)
{
    int stop = server_stop_descriptor(parts->server);
    enum state_file_outcome state = state_file_load(parts->state_file, parts->replication, stop);

    if (state == STATE_FILE_FAILED || state == STATE_FILE_INTERRUPTED)
        return state == STATE_FILE_INTERRUPTED;
    if (state == STATE_FILE_NOTHING && options->import.port != 0) {
        enum import_outcome outcome = import_run(&options->import, parts->store, stop);
        if (outcome != IMPORT_DONE)
            return outcome == IMPORT_INTERRUPTED;
    }
    /* Replication calls server_open, which opens the client ports, once this node has the data. */
    replication_start(parts->replication, server_open, parts->server);
    bool served = server_run(parts->server, on_phase, parts);
    replication_stop(parts->replication);
    return state_file_save(parts->state_file, parts->replication) && served;
}

static int run(struct options *options)
{
    struct parts parts = {.options = options};
    int status = EXIT_FAILURE;

    log_set_verbosity(options->verbosity);
    if (options->process.check)
        return check_run(options);
    if (options->process.action == PROCESS_STATUS)
        return status_print(options->process.pid_file);
    if (options->process.action == PROCESS_RESTART &&
        (status = check_before_restart(options)) != EXIT_SUCCESS)
        return status;
    parts.process = process_start(&options->process, &status);
    if (parts.process == NULL)
        return status;
    bool served = options->witness.listen.port != 0
                      ? witness_process_run(options, parts.process)
                      : make_parts(&parts, options) && serve(&parts, options);
    destroy_parts(&parts);
    process_finish(parts.process);
    return served ? EXIT_SUCCESS : EXIT_FAILURE;
}

int main(int argc, char *argv[])
{
    struct options options;
    enum options_outcome outcome = options_parse(&options, argc, argv);
    int status = outcome == OPTIONS_RUN ? run(&options) : options_report(&options, outcome);

    options_free(&options);
    return status;
}
