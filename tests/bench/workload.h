/* Chooses the requests of a plan. The same seed gives the same requests. One thread. */
#ifndef BENCH_WORKLOAD_H
#define BENCH_WORKLOAD_H

#include <stdbool.h>

#include "base/buffer.h"
#include "item.h"
#include "plan.h"

struct request {
    struct item item;
    uint32_t ttl;
    bool set;
    bool opens;  /* the first key of its command */
    bool closes; /* the last one */
};

struct workload {
    const struct plan *plan;
    char *filler;
    double *popularity;  /* for Zipf: the weight of all ranks up to each one */
    struct buffer trace; /* the keys that are left of it */
    uint64_t random;
    uint64_t chosen;
    uint32_t scanned;
};

struct workload workload_create(const struct plan *plan);
void workload_destroy(struct workload *workload);
/* How many requests the next batch may have. 0 at the end. */
uint32_t workload_batch_size(const struct workload *workload);
void workload_choose(struct workload *workload, struct request *request);

#endif
