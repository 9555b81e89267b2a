#include "control/reload.h"

#include <stdlib.h>
#include <sys/stat.h>

#include "base/log.h"
#include "base/memory.h"
#include "stats/stats.h"

/* A pipe was emptied at the start. Reading it again would block, or give an empty configuration. */
static bool can_read_again(const struct options *options)
{
    const char *paths[] = {options->config_file, options->secret_file, options->server.auth_file};
    struct stat file;

    for (size_t index = 0; index < COUNT_OF(paths); index++) {
        if (paths[index] != NULL && stat(paths[index], &file) == 0 && !S_ISREG(file.st_mode)) {
            log_warning("cannot read %s again: it is not a regular file", paths[index]);
            return false;
        }
    }
    return true;
}

/* The parts that the new options can be applied to, as a set of enum reload_part. A reload changes
 * the files of a feature, but does not turn the feature on or off. */
static unsigned applicable_parts(const struct options *running, const struct options *fresh)
{
    const struct server_settings *server = &running->server;
    unsigned parts = RELOAD_ALWAYS;

    if (server->auth_file != NULL && fresh->server.auth_file != NULL)
        parts |= RELOAD_USERS;
    if (server->tls.enabled && fresh->server.tls.enabled)
        parts |= RELOAD_TLS;
    if (fresh->process.log_file != NULL)
        parts |= RELOAD_LOG;
    /* The port to dial may come from -X. Protected client ports never go with an open peer port. */
    bool is_protected = server->auth_file != NULL || server->sasl || server->tls.enabled;
    if (fresh->replication.enabled && !options_differ(running, fresh, "peer-port") &&
        (fresh->replication.secret != NULL || !is_protected))
        parts |= RELOAD_PEER;
    return parts;
}

/* Copies the settings of those parts from `fresh`. Their strings then belong to `running`. */
static void merge_settings(struct server_settings *merged, struct options *running,
                           const struct server_settings *fresh, unsigned parts)
{
    if (parts & RELOAD_USERS)
        merged->auth_file = options_keep(running, fresh->auth_file);
    if (parts & RELOAD_TLS) {
        merged->tls = fresh->tls;
        merged->tls.chain_cert = options_keep(running, fresh->tls.chain_cert);
        merged->tls.key = options_keep(running, fresh->tls.key);
        merged->tls.ciphers = options_keep(running, fresh->tls.ciphers);
        merged->tls.ca_cert = options_keep(running, fresh->tls.ca_cert);
    }
}

/* server_reload is the last step that can fail, and the first that changes anything. */
static bool apply(struct options *running, const struct options *fresh, struct process *process,
                  struct server *server, struct replication *replication)
{
    struct server_settings merged = running->server;
    unsigned parts = applicable_parts(running, fresh);
    struct stats *stats = server_stats(server);

    merge_settings(&merged, running, &fresh->server, parts);
    if (!server_reload(server, &merged))
        return false;
    if ((parts & RELOAD_PEER) && !replication_reconfigure(replication, &fresh->replication))
        parts &= ~RELOAD_PEER;
    const char *log_file = options_keep(running, fresh->process.log_file);
    if (log_file != NULL && log_file != options_keep(running, running->process.log_file) &&
        process_reopen_log(process, log_file))
        running->process.log_file = log_file;
    log_set_verbosity(fresh->verbosity);

    pthread_mutex_lock(&stats->mutex);
    running->server.auth_file = merged.auth_file;
    running->server.tls = merged.tls;
    if (parts & RELOAD_PEER) {
        running->replication.peer = fresh->replication.peer;
        running->secret_file = options_keep(running, fresh->secret_file);
    }
    pthread_mutex_unlock(&stats->mutex);

    char names[OPTIONS_ERROR_SIZE];
    options_name_changes(running, fresh, parts, names, sizeof names);
    log_warning("reload: done%s%s",
                names[0] == '\0' ? "" : "; these changes need a restart:", names);
    return true;
}

void reload_run(struct options *running, struct process *process, struct server *server,
                struct replication *replication)
{
    struct options *fresh = memory_allocate(sizeof *fresh);

    /* First and regardless of the rest, so that a typing error does not break log rotation. */
    if (running->process.log_file != NULL)
        process_reopen_log(process, running->process.log_file);
    bool sound = can_read_again(running);
    if (sound && options_parse(fresh, running->argc, running->argv) != OPTIONS_RUN) {
        log_warning("%s", fresh->error);
        sound = false;
    }
    if (!sound || !apply(running, fresh, process, server, replication))
        log_warning("reload: failed, and nothing has changed");
    options_free(fresh);
    free(fresh);
}
