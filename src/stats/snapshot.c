#include "stats/snapshot.h"

#include <sys/resource.h>
#include <unistd.h>

#include "server/client_list.h"
#include "server/state.h"
#include "server/worker.h"
#include "stats/counters.h"

static void sum_threads(const struct server *server, struct counts *sum)
{
    memset(sum, 0, sizeof *sum);
    counters_sum(sum, &server->counts);
    for (unsigned index = 0; index < server->worker_count; index++)
        counters_sum(sum, &server->workers[index]->counts);
}

static void take_counts(struct server *server, struct snapshot *snapshot)
{
    const struct counts *counts = &snapshot->counts;
    struct class_counts *total = &snapshot->total;

    /* Summing under the mutex keeps a concurrent reset from making a count negative. */
    pthread_mutex_lock(&server->mutex);
    sum_threads(server, &snapshot->counts);
    counters_subtract(&snapshot->counts, &server->baseline);
    pthread_mutex_unlock(&server->mutex);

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

static void take_process(struct server *server, struct snapshot *snapshot)
{
    struct moment now = clock_read();
    struct rusage usage = {0};

    getrusage(RUSAGE_SELF, &usage);
    snapshot->pid = (uint64_t)getpid();
    snapshot->uptime = (now.steady_ms - server->started_ms) / 1000;
    snapshot->time = now.wall_ms / 1000;
    snapshot->rusage_user_us = microseconds(usage.ru_utime);
    snapshot->rusage_system_us = microseconds(usage.ru_stime);
    snapshot->threads = server->worker_count;
    snapshot->max_connections = server->settings->connection_limit;
    snapshot->curr_connections = client_list_count(server->clients);
    snapshot->accepting_conns = atomic_load(&server->accepting);
}

void snapshot_take(struct server *server, struct snapshot *snapshot)
{
    memset(snapshot, 0, sizeof *snapshot);
    take_counts(server, snapshot);
    take_process(server, snapshot);
    store_stats(server->store, &snapshot->store);
    snapshot->class_count = store_class_count(server->store);
    for (unsigned index = 1; index <= snapshot->class_count; index++)
        store_class_stats(server->store, index, &snapshot->classes[index]);
    replication_stats(server->replication, &snapshot->replication);
}

void snapshot_reset(struct server *server)
{
    pthread_mutex_lock(&server->mutex);
    sum_threads(server, &server->baseline);
    pthread_mutex_unlock(&server->mutex);
    store_reset_stats(server->store);
}
