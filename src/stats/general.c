/* `stats` and `stats replication`. */
#include <event2/event.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>

#include "base/memory.h"
#include "stats/groups.h"
#include "stats/snapshot.h"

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

void stats_general(struct report *report)
{
    struct snapshot now;
    char user[SECONDS_TEXT_SIZE];
    char system[SECONDS_TEXT_SIZE];

    snapshot_take(report->stats, &now);
    const struct stat_line lines[] = {
        STAT_NUMBER("pid", now.pid),
        STAT_NUMBER("uptime", now.uptime),
        STAT_NUMBER("time", now.time),
        STAT_TEXT("version", PROTOCOL_VERSION),
        STAT_TEXT("libevent", event_get_version()),
        STAT_NUMBER("pointer_size", sizeof(void *) * CHAR_BIT),
        STAT_TEXT("rusage_user", seconds_text(user, now.rusage_user_us)),
        STAT_TEXT("rusage_system", seconds_text(system, now.rusage_system_us)),
        STAT_NUMBER("max_connections", now.max_connections),
        STAT_NUMBER("curr_connections", now.curr_connections),
        STAT_NUMBER("total_connections", now.counts.total_connections),
        STAT_NUMBER("rejected_connections", now.counts.rejected_connections),
        STAT_NUMBER("connection_structures", now.curr_connections),
        STAT_NUMBER("cmd_get", now.cmd_get),
        STAT_NUMBER("cmd_set", now.total.cmd_set),
        STAT_NUMBER("cmd_flush", now.counts.cmd_flush),
        STAT_NUMBER("cmd_touch", now.cmd_touch),
        STAT_NUMBER("cmd_meta", now.counts.cmd_meta),
        STAT_NUMBER("get_hits", now.total.get_hits),
        STAT_NUMBER("get_misses", now.counts.get_misses),
        STAT_NUMBER("get_expired", now.counts.get_expired),
        STAT_NUMBER("get_flushed", now.counts.get_flushed),
        STAT_NUMBER("delete_misses", now.counts.delete_misses),
        STAT_NUMBER("delete_hits", now.total.delete_hits),
        STAT_NUMBER("incr_misses", now.counts.incr_misses),
        STAT_NUMBER("incr_hits", now.total.incr_hits),
        STAT_NUMBER("decr_misses", now.counts.decr_misses),
        STAT_NUMBER("decr_hits", now.total.decr_hits),
        STAT_NUMBER("cas_misses", now.counts.cas_misses),
        STAT_NUMBER("cas_hits", now.total.cas_hits),
        STAT_NUMBER("cas_badval", now.total.cas_badval),
        STAT_NUMBER("touch_hits", now.total.touch_hits),
        STAT_NUMBER("touch_misses", now.counts.touch_misses),
        STAT_NUMBER("store_too_large", now.counts.store_too_large),
        STAT_NUMBER("store_no_memory", now.counts.store_no_memory),
        STAT_NUMBER("auth_cmds", now.counts.auth_cmds),
        STAT_NUMBER("auth_errors", now.counts.auth_errors),
        STAT_NUMBER("idle_kicks", now.counts.idle_kicks),
        STAT_NUMBER("ssl_handshake_errors", now.counts.ssl_handshake_errors),
        STAT_NUMBER("bytes_read", now.counts.bytes_read),
        STAT_NUMBER("bytes_written", now.counts.bytes_written),
        STAT_NUMBER("limit_maxbytes", now.store.memory_limit),
        STAT_NUMBER("accepting_conns", now.accepting_conns),
        STAT_NUMBER("listen_disabled_num", now.counts.listen_disabled_num),
        STAT_NUMBER("time_in_listen_disabled_us", now.counts.time_in_listen_disabled_us),
        STAT_NUMBER("threads", now.threads),
        STAT_NUMBER("conn_yields", now.counts.conn_yields),
        STAT_NUMBER("hash_power_level", whole_logarithm(now.store.index_slots)),
        STAT_NUMBER("hash_bytes", now.store.index_bytes),
        STAT_NUMBER("hash_is_expanding", now.store.index_growing),
        STAT_NUMBER("slabs_moved", now.store.pages_moved),
        STAT_NUMBER("log_watcher_skipped", report->stats->watchers.skipped),
        STAT_NUMBER("log_watcher_sent", report->stats->watchers.sent),
        STAT_NUMBER("log_watchers", report->stats->watchers.count),
        STAT_NUMBER("bytes", now.store.total.requested_bytes),
        STAT_NUMBER("curr_items", now.store.total.items),
        STAT_NUMBER("total_items", now.store.total.stored),
        STAT_NUMBER("slab_global_page_pool", now.store.free_pages),
        STAT_NUMBER("expired_unfetched", now.store.total.expired_unfetched),
        STAT_NUMBER("evicted_unfetched", now.store.total.evicted_unfetched),
        STAT_NUMBER("evictions", now.store.total.evicted),
        STAT_NUMBER("reclaimed", now.store.total.reclaimed),
        STAT_TEXT("twincached_version", PACKAGE_VERSION),
        STAT_TEXT("replication", strcmp(now.replication.role, "slave") == 0 ? "SLAVE" : "MASTER"),
        STAT_TEXT("repcached_version", REPCACHED_VERSION),
        STAT_NUMBER("repcached_qi_free", now.replication.queue_free),
    };
    report_write(report, "", lines, COUNT_OF(lines));
    report_end(report);
}

void stats_replication(struct report *report)
{
    struct replication_stats now;

    replication_stats(report->stats->replication, &now);
    const struct stat_line lines[] = {
        STAT_TEXT("role", now.role),
        STAT_TEXT("state", now.state),
        STAT_TEXT("peer", now.peer),
        STAT_NUMBER("connected", now.connected),
        STAT_NUMBER("term", now.term),
        STAT_NUMBER("sync", now.sync),
        STAT_NUMBER("sync_active", now.sync_active),
        STAT_NUMBER("witness", now.witness),
        STAT_NUMBER("witness_active", now.witness_active),
        STAT_NUMBER("witness_connected", now.witness_connected),
        STAT_NUMBER("witness_recorded", now.witness_recorded),
        STAT_NUMBER("witness_epoch", now.witness_epoch),
        STAT_NUMBER("lag_ms", now.lag_ms),
        STAT_NUMBER("buffer_bytes", now.buffer_bytes),
        STAT_NUMBER("removal_bytes", now.removal_bytes),
        STAT_NUMBER("copy_percent", now.copy_percent),
        STAT_NUMBER("copy_items_sent", now.copy_items_sent),
        STAT_NUMBER("copy_items_received", now.copy_items_received),
        STAT_NUMBER("promotions", now.promotions),
        STAT_NUMBER("merges", now.merges),
        STAT_NUMBER("catch_ups", now.catch_ups),
        STAT_NUMBER("overflows", now.overflows),
        STAT_NUMBER("links", now.links),
        STAT_NUMBER("rejected", now.rejected),
        STAT_NUMBER("forwarded", now.forwarded),
        STAT_NUMBER("hints_sent", now.hints_sent),
        STAT_NUMBER("hints_received", now.hints_received),
        STAT_NUMBER("bytes_sent", now.bytes_sent),
        STAT_NUMBER("bytes_received", now.bytes_received),
        STAT_NUMBER("queue_free", now.queue_free),
    };
    report_write(report, "", lines, COUNT_OF(lines));
    report_end(report);
}
