/* `stats` and `stats replication`. */
#include <event2/event.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>

#include "server/state.h"
#include "server/worker.h"
#include "stats/figures.h"
#include "stats/stats.h"

/* The release of repcached whose flags, log lines and statistics are kept. */
#define REPCACHED_VERSION "2.3.1"
#define SECONDS_TEXT_SIZE 32

static const char *seconds_text(char text[SECONDS_TEXT_SIZE], uint64_t microseconds)
{
    (void)snprintf(text, SECONDS_TEXT_SIZE, "%" PRIu64 ".%06" PRIu64, microseconds / 1000000,
                   microseconds % 1000000);
    return text;
}

static unsigned whole_logarithm(uint64_t number)
{
    unsigned power = 0;
    while ((number >>= 1) != 0)
        power++;
    return power;
}

void stats_general(struct connection *connection, const struct request *request)
{
    struct snapshot now;
    char user[SECONDS_TEXT_SIZE];
    char system[SECONDS_TEXT_SIZE];

    snapshot_take(connection->worker->server, &now);
    const struct figure figures[] = {
        FIGURE("pid", now.pid),
        FIGURE("uptime", now.uptime),
        FIGURE("time", now.time),
        FIGURE_TEXT("version", PROTOCOL_VERSION),
        FIGURE_TEXT("libevent", event_get_version()),
        FIGURE("pointer_size", sizeof(void *) * CHAR_BIT),
        FIGURE_TEXT("rusage_user", seconds_text(user, now.rusage_user_us)),
        FIGURE_TEXT("rusage_system", seconds_text(system, now.rusage_system_us)),
        FIGURE("max_connections", now.max_connections),
        FIGURE("curr_connections", now.curr_connections),
        FIGURE("total_connections", now.counts.total_connections),
        FIGURE("rejected_connections", now.counts.rejected_connections),
        FIGURE("connection_structures", now.curr_connections),
        FIGURE("cmd_get", now.cmd_get),
        FIGURE("cmd_set", now.total.cmd_set),
        FIGURE("cmd_flush", now.counts.cmd_flush),
        FIGURE("cmd_touch", now.cmd_touch),
        FIGURE("cmd_meta", now.counts.cmd_meta),
        FIGURE("get_hits", now.total.get_hits),
        FIGURE("get_misses", now.counts.get_misses),
        FIGURE("get_expired", now.counts.get_expired),
        FIGURE("get_flushed", now.counts.get_flushed),
        FIGURE("delete_misses", now.counts.delete_misses),
        FIGURE("delete_hits", now.total.delete_hits),
        FIGURE("incr_misses", now.counts.incr_misses),
        FIGURE("incr_hits", now.total.incr_hits),
        FIGURE("decr_misses", now.counts.decr_misses),
        FIGURE("decr_hits", now.total.decr_hits),
        FIGURE("cas_misses", now.counts.cas_misses),
        FIGURE("cas_hits", now.total.cas_hits),
        FIGURE("cas_badval", now.total.cas_badval),
        FIGURE("touch_hits", now.total.touch_hits),
        FIGURE("touch_misses", now.counts.touch_misses),
        FIGURE("store_too_large", now.counts.store_too_large),
        FIGURE("store_no_memory", now.counts.store_no_memory),
        FIGURE("auth_cmds", now.counts.auth_cmds),
        FIGURE("auth_errors", now.counts.auth_errors),
        FIGURE("idle_kicks", now.counts.idle_kicks),
        FIGURE("ssl_handshake_errors", now.counts.ssl_handshake_errors),
        FIGURE("bytes_read", now.counts.bytes_read),
        FIGURE("bytes_written", now.counts.bytes_written),
        FIGURE("limit_maxbytes", now.store.memory_limit),
        FIGURE("accepting_conns", now.accepting_conns),
        FIGURE("listen_disabled_num", now.counts.listen_disabled_num),
        FIGURE("time_in_listen_disabled_us", now.counts.time_in_listen_disabled_us),
        FIGURE("threads", now.threads),
        FIGURE("conn_yields", now.counts.conn_yields),
        FIGURE("hash_power_level", whole_logarithm(now.store.index_slots)),
        FIGURE("hash_bytes", now.store.index_bytes),
        FIGURE("hash_is_expanding", now.store.index_growing),
        FIGURE("slabs_moved", now.store.pages_moved),
        FIGURE("bytes", now.store.total.requested_bytes),
        FIGURE("curr_items", now.store.total.items),
        FIGURE("total_items", now.store.total.stored),
        FIGURE("slab_global_page_pool", now.store.free_pages),
        FIGURE("expired_unfetched", now.store.total.expired_unfetched),
        FIGURE("evicted_unfetched", now.store.total.evicted_unfetched),
        FIGURE("evictions", now.store.total.evicted),
        FIGURE("reclaimed", now.store.total.reclaimed),
        FIGURE_TEXT("twincached_version", PACKAGE_VERSION),
        FIGURE_TEXT("replication", strcmp(now.replication.role, "slave") == 0 ? "SLAVE" : "MASTER"),
        FIGURE_TEXT("repcached_version", REPCACHED_VERSION),
        FIGURE("repcached_qi_free", now.replication.queue_free),
    };
    figures_write("", figures, COUNT_OF(figures), request, &connection->workspace->output);
    reply_stats_end(request, &connection->workspace->output);
}

void stats_replication(struct connection *connection, const struct request *request)
{
    struct replication_stats now;

    replication_stats(connection->worker->server->replication, &now);
    const struct figure figures[] = {
        FIGURE_TEXT("role", now.role),
        FIGURE_TEXT("state", now.state),
        FIGURE_TEXT("peer", now.peer),
        FIGURE("connected", now.connected),
        FIGURE("term", now.term),
        FIGURE("sync", now.sync),
        FIGURE("sync_active", now.sync_active),
        FIGURE("lag_ms", now.lag_ms),
        FIGURE("buffer_bytes", now.buffer_bytes),
        FIGURE("removal_bytes", now.removal_bytes),
        FIGURE("copy_percent", now.copy_percent),
        FIGURE("copy_items_sent", now.copy_items_sent),
        FIGURE("copy_items_received", now.copy_items_received),
        FIGURE("promotions", now.promotions),
        FIGURE("merges", now.merges),
        FIGURE("catch_ups", now.catch_ups),
        FIGURE("overflows", now.overflows),
        FIGURE("links", now.links),
        FIGURE("rejected", now.rejected),
        FIGURE("forwarded", now.forwarded),
        FIGURE("hints_sent", now.hints_sent),
        FIGURE("hints_received", now.hints_received),
        FIGURE("bytes_sent", now.bytes_sent),
        FIGURE("bytes_received", now.bytes_received),
        FIGURE("queue_free", now.queue_free),
    };
    figures_write("", figures, COUNT_OF(figures), request, &connection->workspace->output);
    reply_stats_end(request, &connection->workspace->output);
}
