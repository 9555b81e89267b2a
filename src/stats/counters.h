/* The request and connection counters. Each thread has a struct counts that only it writes, so
 * counting needs no locked instruction. Any thread may add them up with counters_sum. */
#ifndef STATS_COUNTERS_H
#define STATS_COUNTERS_H

#include "protocol/protocol.h"
#include "store/store.h"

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

static inline void counter_add(uint64_t *counter, uint64_t amount)
{
    __atomic_store_n(counter, __atomic_load_n(counter, __ATOMIC_RELAXED) + amount,
                     __ATOMIC_RELAXED);
}

/* Counts an answered request as memcached does. */
void counters_add_request(struct counts *counts, const struct request *request,
                          const struct result *result);

void counters_sum(struct counts *sum, const struct counts *counts);
void counters_subtract(struct counts *sum, const struct counts *counts);

#endif
