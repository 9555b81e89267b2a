/* Counting without locked instructions: each struct counts has one writing thread, and any thread
 * may read it through counters_sum. */
#ifndef STATS_COUNTERS_H
#define STATS_COUNTERS_H

#include "protocol/protocol.h"
#include "stats/snapshot.h"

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
