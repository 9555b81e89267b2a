#include "server/admin.h"

#include <limits.h>
#include <stdio.h>
#include <sys/eventfd.h>

#include "base/log.h"
#include "server/client_list.h"
#include "server/listeners.h"
#include "server/login.h"
#include "server/tls.h"
#include "server/watch.h"
#include "stats/dumps.h"
#include "stats/groups.h"

#define MEGABYTES_MIN 8
#define MEGABYTES_MAX 1000000000

static void answer(struct connection *connection, const struct request *request, const char *line)
{
    reply_line(request, line, &connection->workspace->output);
}

static void set_verbosity(struct connection *connection, const struct request *request)
{
    log_set_verbosity((int)SMALLER((uint64_t)request->number, (uint64_t)LOG_DETAILS));
    answer(connection, request, "OK");
}

static void set_memory_limit(struct connection *connection, const struct request *request)
{
    uint64_t megabytes = (uint64_t)request->number;
    const char *line = "OK";

    if (megabytes < MEGABYTES_MIN)
        line = "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m";
    else if (megabytes > MEGABYTES_MAX)
        line = "MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes";
    else if (!store_set_memory_limit(connection->loop->server->store, megabytes << 20))
        line = "MEMLIMIT_ADJUST_FAILED out of bounds or unable to adjust";
    answer(connection, request, line);
}

static void reassign_page(struct connection *connection, const struct request *request)
{
    static const char *const lines[] = {
        [REASSIGNED] = "OK",
        [REASSIGN_BAD_CLASS] = "BADCLASS invalid src or dst class id",
        [REASSIGN_SAME_CLASS] = "SAME src and dst class are identical",
        [REASSIGN_NO_SPARE] = "NOSPARE source class has no spare pages",
    };
    enum reassignment outcome = REASSIGN_BAD_CLASS;

    if (request->number >= INT_MIN && request->number <= INT_MAX)
        outcome =
            store_reassign(connection->loop->server->store, (int)request->number, request->target);
    answer(connection, request, lines[outcome]);
}

static void set_automove(struct connection *connection, const struct request *request)
{
    store_set_automove(connection->loop->server->store, request->number != 0);
    answer(connection, request, "OK");
}

/* Both modes stop gracefully. On success there is no reply: the connection closes. */
static void shut_down(struct connection *connection, const struct request *request)
{
    struct server *server = connection->loop->server;

    if (!server->settings->shutdown_enabled)
        answer(connection, request, "ERROR: shutdown not enabled");
    else if (request->number < 0)
        answer(connection, request, "CLIENT_ERROR invalid shutdown mode");
    else
        eventfd_write(server->stop_descriptor, 1);
}

/* While the connection keeps its ticket, the request is not answered, and is executed again. */
static void promote(struct connection *connection, const struct request *request)
{
    const char *error = NULL;

    if (request->number < 0) {
        answer(connection, request, "CLIENT_ERROR invalid promote mode");
        return;
    }
    if (request->number > 0 && !connection->loop->server->settings->shutdown_enabled)
        error = "promote force needs -A";
    else if (!replication_promote(connection->loop->handle, request->number > 0,
                                  &connection->promote_ticket, &error))
        return;
    if (error == NULL)
        answer(connection, request, "OK");
    else
        reply_refusal(request, error, &connection->workspace->output);
}

static void refresh_certificates(struct connection *connection, const struct request *request)
{
    struct server *server = connection->loop->server;
    char cause[TLS_ERROR_SIZE] = "TLS not enabled";
    char line[sizeof "Error " + TLS_ERROR_SIZE] = "OK";

    pthread_mutex_lock(&server->stats.mutex);
    struct tls_settings settings = server->settings->tls;
    pthread_mutex_unlock(&server->stats.mutex);
    if (server->tls == NULL || !tls_refresh(server->tls, &settings, cause))
        (void)snprintf(line, sizeof line, "Error %s", cause);
    answer(connection, request, line);
}

static void start_report(struct connection *connection, const struct request *request)
{
    struct server *server = connection->loop->server;
    struct report *report = report_create(&server->stats, request, &connection->workspace->output);

    connection->workspace->report = report;
    if (request->kind != REQUEST_STATS) {
        dumps_crawl(report);
    } else if (word_is(request_word(request, 0), "conns")) {
        listeners_report(server->listeners, request, report->output);
        report->context = server->clients;
        report->step = client_list_report;
    } else {
        stats_execute(report);
    }
}

static const struct {
    const char *name;
    void (*execute)(struct connection *connection, const struct request *request);
} commands[] = {
    [REQUEST_VERBOSITY] = {"verbosity", set_verbosity},
    [REQUEST_STATS] = {"stats", start_report},
    [REQUEST_CACHE_MEMLIMIT] = {"cache_memlimit", set_memory_limit},
    [REQUEST_SLABS_REASSIGN] = {"slabs reassign", reassign_page},
    [REQUEST_SLABS_AUTOMOVE] = {"slabs automove", set_automove},
    [REQUEST_METADUMP] = {"lru_crawler metadump", start_report},
    [REQUEST_MGDUMP] = {"lru_crawler mgdump", start_report},
    [REQUEST_SHUTDOWN] = {"shutdown", shut_down},
    [REQUEST_PROMOTE] = {"promote", promote},
    [REQUEST_REFRESH_CERTS] = {"refresh_certs", refresh_certificates},
    [REQUEST_WATCH] = {"watch", watch_start},
    [REQUEST_LOGIN] = {"login", login_with_password},
    [REQUEST_SASL_LIST] = {"sasl list", login_list_mechanisms},
    [REQUEST_SASL_START] = {"sasl start", login_with_sasl},
    [REQUEST_SASL_STEP] = {"sasl step", login_with_sasl},
};

void admin_execute(struct connection *connection, const struct request *request)
{
    commands[request->kind].execute(connection, request);
}

const char *admin_name(const struct request *request)
{
    return commands[request->kind].name;
}
