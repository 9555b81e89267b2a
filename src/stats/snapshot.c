#include "stats/snapshot.h"

#include <sys/resource.h>
#include <unistd.h>

static void sum_threads(const struct stats *stats, struct counts *sum)
{
    memset(sum, 0, sizeof *sum);
    counters_sum(sum, &stats->counts);
    for (unsigned index = 0; index < stats->settings->threads; index++)
        counters_sum(sum, stats->workers[index]);
}

static void take_counts(struct stats *stats, struct snapshot *snapshot)
{
    const struct counts *counts = &snapshot->counts;
    struct class_counts *total = &snapshot->total;

    /* Summing under the mutex keeps a concurrent reset from making a count negative. */
    pthread_mutex_lock(&stats->mutex);
    sum_threads(stats, &snapshot->counts);
    counters_subtract(&snapshot->counts, &stats->baseline);
    pthread_mutex_unlock(&stats->mutex);

    for (unsigned index = 0; index < STORE_CLASS_LIMIT; index++) {
        const struct class_counts *class = &counts->classes[index];
        total->get_hits += class->get_hits;
        total->cmd_set += class->cmd_set;
        total->delete_hits += class->delete_hits;
        total->incr_hits += class->incr_hits;
        total->decr_hits += class->decr_hits;
        total->cas_hits += class->cas_hits;
        total->cas_badval += class->cas_badval;
        total->touch_hits += class->touch_hits;
    }
    snapshot->cmd_get = total->get_hits + counts->get_misses;
    snapshot->cmd_touch = total->touch_hits + counts->touch_misses;
}

static uint64_t microseconds(struct timeval time)
{
    return (uint64_t)time.tv_sec * 1000000 + (uint64_t)time.tv_usec;
}

static void take_process(struct stats *stats, struct snapshot *snapshot)
{
    struct moment now = clock_read();
    struct rusage usage = {0};

    getrusage(RUSAGE_SELF, &usage);
    snapshot->pid = (uint64_t)getpid();
    snapshot->uptime = (now.steady_ms - stats->started_ms) / 1000;
    snapshot->time = now.wall_ms / 1000;
    snapshot->rusage_user_us = microseconds(usage.ru_utime);
    snapshot->rusage_system_us = microseconds(usage.ru_stime);
    snapshot->threads = stats->settings->threads;
    snapshot->max_connections = stats->settings->connection_limit;
    snapshot->curr_connections = atomic_load(&stats->connections);
    snapshot->accepting_conns = atomic_load(&stats->accepting);
}

void snapshot_take(struct stats *stats, struct snapshot *snapshot)
{
    memset(snapshot, 0, sizeof *snapshot);
    take_counts(stats, snapshot);
    take_process(stats, snapshot);
    store_stats(stats->store, &snapshot->store);
    snapshot->class_count = store_class_count(stats->store);
    for (unsigned index = 1; index <= snapshot->class_count; index++)
        store_class_stats(stats->store, index, &snapshot->classes[index]);
    replication_stats(stats->replication, &snapshot->replication);
}

void snapshot_reset(struct stats *stats)
{
    pthread_mutex_lock(&stats->mutex);
    sum_threads(stats, &stats->baseline);
    pthread_mutex_unlock(&stats->mutex);
    stats->watchers.sent = 0;
    stats->watchers.skipped = 0;
    store_reset_stats(stats->store);
}
