/* Every figure of the daemon at about one instant, for `stats` and the metrics. Plain data. */
#ifndef STATS_SNAPSHOT_H
#define STATS_SNAPSHOT_H

#include "replication/replication.h"
#include "store/store.h"

struct server;

/* These two structs hold nothing but uint64_t, so that they can be summed as arrays.
 * Their fields have memcached's names. */
struct class_counts {
    uint64_t get_hits;
    uint64_t cmd_set; /* every storage command, cas among them */
    uint64_t delete_hits;
    uint64_t incr_hits;
    uint64_t decr_hits;
    uint64_t cas_hits;
    uint64_t cas_badval;
    uint64_t touch_hits;
};

struct counts {
    uint64_t total_connections;
    uint64_t rejected_connections;
    uint64_t listen_disabled_num;
    uint64_t time_in_listen_disabled_us;
    uint64_t cmd_flush;
    uint64_t cmd_meta;
    uint64_t get_misses;
    uint64_t get_expired;
    uint64_t get_flushed;
    uint64_t delete_misses;
    uint64_t incr_misses;
    uint64_t decr_misses;
    uint64_t cas_misses;
    uint64_t touch_misses;
    uint64_t store_too_large;
    uint64_t store_no_memory;
    uint64_t auth_cmds;
    uint64_t auth_errors;
    uint64_t bytes_read;
    uint64_t bytes_written;
    uint64_t conn_yields;
    uint64_t idle_kicks;
    uint64_t ssl_handshake_errors;
    struct class_counts classes[STORE_CLASS_LIMIT]; /* class 0: no item was involved */
};

struct snapshot {
    struct counts counts;      /* since the start or `stats reset` */
    struct class_counts total; /* summed over the classes */
    uint64_t cmd_get;
    uint64_t cmd_touch;

    uint64_t pid;
    uint64_t uptime;
    uint64_t time;
    uint64_t rusage_user_us;
    uint64_t rusage_system_us;
    uint64_t threads;
    uint64_t max_connections;
    uint64_t curr_connections;
    uint64_t accepting_conns;

    struct store_stats store;
    unsigned class_count;
    struct class_stats classes[STORE_CLASS_LIMIT]; /* from 1 to class_count */
    struct replication_stats replication;
};

/* Any thread, between server_attach and replication_destroy. */
void snapshot_take(struct server *server, struct snapshot *snapshot);
/* `stats reset`: later snapshots count from now. Any thread. */
void snapshot_reset(struct server *server);

#endif
