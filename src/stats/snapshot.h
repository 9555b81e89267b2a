/* A snapshot is every statistic of the daemon at about one instant, as plain data. `stats` and the
 * metrics are both written from one, so they agree. */
#ifndef STATS_SNAPSHOT_H
#define STATS_SNAPSHOT_H

#include "stats/stats.h"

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
void snapshot_take(struct stats *stats, struct snapshot *snapshot);
/* `stats reset`: later snapshots count from now. Any thread. */
void snapshot_reset(struct stats *stats);

#endif
