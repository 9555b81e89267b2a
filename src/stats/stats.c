#include "stats/stats.h"

#include <inttypes.h>
#include <stdio.h>

#include "server/client_list.h"
#include "server/listeners.h"
#include "server/state.h"
#include "server/worker.h"
#include "stats/dumps.h"
#include "stats/prefixes.h"
#include "stats/report.h"

static void reset(struct connection *connection, const struct request *request)
{
    snapshot_reset(connection->worker->server);
    prefixes_clear(connection->worker->server->prefixes);
    reply_line(request, "RESET", &connection->workspace->output);
}

/* A binary client gets the whole text as the value of one statistic. */
static void dump_prefixes(struct prefixes *prefixes, const struct request *request,
                          struct spool *output)
{
    if (request_is_binary(request)) {
        struct spool text = {0};
        prefixes_dump(prefixes, &text);
        spool_append(&text, "END\r\n", sizeof "END\r\n");
        reply_stat(request, "detailed", buffer_front(&text.bytes), output);
        spool_free(&text);
    } else {
        prefixes_dump(prefixes, output);
    }
    reply_stats_end(request, output);
}

static void detail(struct connection *connection, const struct request *request)
{
    struct server *server = connection->worker->server;
    struct spool *output = &connection->workspace->output;
    struct word action = request_word(request, 1);

    if (word_is(action, "dump")) {
        dump_prefixes(server->prefixes, request, output);
    } else if (word_is(action, "on") || word_is(action, "off")) {
        atomic_store(&server->detail_enabled, word_is(action, "on"));
        reply_line(request, "OK", output);
    } else if (request_is_binary(request)) {
        reply_stats_unknown(request, output);
    } else {
        reply_line(request, "CLIENT_ERROR usage: stats detail on|off|dump", output);
    }
}

static bool step_connections(struct report *report)
{
    if (!client_list_report(report->server->clients, &report->cursor, report->request,
                            report->output))
        return false;
    reply_stats_end(report->request, report->output);
    return true;
}

static void connections(struct connection *connection, const struct request *request)
{
    listeners_report(connection->worker->server->listeners, request,
                     &connection->workspace->output);
    report_start(connection, step_connections);
}

static bool step_digest(struct report *report)
{
    char text[sizeof "0123456789abcdef"];

    if (!report_digest(report))
        return false;
    (void)snprintf(text, sizeof text, "%016" PRIx64, report->sum);
    reply_stat(report->request, "digest", text, report->output);
    reply_stat_number(report->request, "items", report->items, report->output);
    reply_stats_end(report->request, report->output);
    return true;
}

static void digest(struct connection *connection, const struct request *request)
{
    (void)request;
    report_start(connection, step_digest);
}

/* Sizes cost nothing until they are asked for, so they cannot be switched off. */
static void sizes_status(struct connection *connection, const struct request *request)
{
    reply_stat(request, "sizes_status", "enabled", &connection->workspace->output);
    reply_stats_end(request, &connection->workspace->output);
}

static const struct {
    const char *name;
    void (*answer)(struct connection *connection, const struct request *request);
} groups[] = {
    {"", stats_general},
    {"settings", stats_settings},
    {"items", stats_items},
    {"slabs", stats_slabs},
    {"sizes", stats_sizes},
    {"sizes_enable", sizes_status},
    {"sizes_disable", sizes_status},
    {"cachedump", dumps_cachedump},
    {"conns", connections},
    {"detail", detail},
    {"reset", reset},
    {"replication", stats_replication},
    {"digest", digest},
};

void stats_execute(struct connection *connection, const struct request *request)
{
    struct word group = request_word(request, 0);

    if (group.length == 0)
        group.bytes = "";
    for (size_t index = 0; index < COUNT_OF(groups); index++) {
        if (word_is(group, groups[index].name)) {
            groups[index].answer(connection, request);
            return;
        }
    }
    reply_stats_unknown(request, &connection->workspace->output);
}
