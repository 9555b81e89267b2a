#include "workload.h"

#include <err.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/memory.h"

#define ZIPF_EXPONENT 0.9
#define MIX_SMALLEST 10.0
#define MIX_LARGEST 500000.0

static double *weigh_ranks(uint32_t count)
{
    double *popularity = memory_allocate(count * sizeof *popularity);
    double sum = 0;
    for (uint32_t rank = 0; rank < count; rank++) {
        sum += pow(rank + 1, -ZIPF_EXPONENT);
        popularity[rank] = sum;
    }
    return popularity;
}

static struct buffer read_trace(const char *path)
{
    struct buffer trace = {0};
    FILE *file = fopen(path, "rb");
    if (file == NULL)
        err(1, "%s", path);
    while (!feof(file) && !ferror(file))
        buffer_commit(&trace, fread(buffer_reserve(&trace, BUFSIZ), 1, BUFSIZ, file));
    if (ferror(file) || fclose(file) != 0)
        err(1, "%s", path);
    return trace;
}

static uint32_t traced_key(const struct workload *workload, uint32_t ahead)
{
    uint32_t key;
    memcpy(&key, buffer_front(&workload->trace) + ahead * sizeof key, sizeof key);
    return key;
}

struct workload workload_create(const struct plan *plan)
{
    bool ranked = plan->pattern != PATTERN_UNIFORM && plan->pattern != PATTERN_SEQUENTIAL;
    uint32_t longest = plan->sizes == SIZES_FIXED ? plan->value_size : (uint32_t)MIX_LARGEST;
    return (struct workload){.plan = plan,
                             .filler = item_make_filler(longest),
                             .popularity = ranked ? weigh_ranks(plan->keys) : NULL,
                             .trace = plan->trace ? read_trace(plan->trace) : (struct buffer){0},
                             .random = plan->seed};
}

void workload_destroy(struct workload *workload)
{
    free(workload->filler);
    free(workload->popularity);
    buffer_free(&workload->trace);
}

/* A batch of a trace ends before a key comes again, so that the set for a miss gets there first. */
uint32_t workload_batch_size(const struct workload *workload)
{
    const struct plan *plan = workload->plan;
    uint32_t size = plan->depth;

    if (plan->requests != 0)
        size = (uint32_t)SMALLER(size, plan->requests - workload->chosen);
    if (plan->trace == NULL)
        return size;
    size = (uint32_t)SMALLER(size, buffer_length(&workload->trace) / sizeof(uint32_t));
    for (uint32_t next = 1; next < size; next++) {
        for (uint32_t earlier = 0; earlier < next; earlier++) {
            if (traced_key(workload, earlier) == traced_key(workload, next))
                return next;
        }
    }
    return size;
}

static double random_fraction(uint64_t *state)
{
    return (double)(random_next(state) >> 11) * 0x1p-53;
}

static uint32_t choose_rank(struct workload *workload)
{
    uint32_t low = 0;
    uint32_t high = workload->plan->keys - 1;
    double weight = random_fraction(&workload->random) * workload->popularity[high];
    while (low < high) {
        uint32_t middle = low + (high - low) / 2;
        if (workload->popularity[middle] < weight)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static uint32_t choose_key(struct workload *workload)
{
    const struct plan *plan = workload->plan;
    if (plan->trace != NULL) {
        uint32_t key = traced_key(workload, 0);
        buffer_consume(&workload->trace, sizeof key);
        return key;
    }
    switch (plan->pattern) {
    case PATTERN_UNIFORM:
        return random_below(&workload->random, plan->keys);
    case PATTERN_SEQUENTIAL:
        return (uint32_t)(workload->chosen % plan->keys);
    case PATTERN_SCANS:
        if (workload->chosen % plan->period >= plan->period - plan->period / 5)
            return plan->keys + workload->scanned++;
        return choose_rank(workload);
    case PATTERN_MOVING: {
        uint64_t shift = workload->chosen / plan->period * (plan->keys / 10);
        return (uint32_t)((choose_rank(workload) + shift) % plan->keys);
    }
    default:
        return choose_rank(workload);
    }
}

/* A key always has the same size, so that a get knows what to expect. */
static uint32_t value_length_of(const struct plan *plan, uint64_t key)
{
    switch (plan->sizes) {
    case SIZES_EQUAL_BYTES:
        return (uint32_t)(MIX_SMALLEST /
                          (1 - random_fraction(&key) * (1 - MIX_SMALLEST / MIX_LARGEST)));
    case SIZES_EQUAL_ITEMS:
        return (uint32_t)(MIX_SMALLEST * pow(MIX_LARGEST / MIX_SMALLEST, random_fraction(&key)));
    default:
        return plan->value_size;
    }
}

void workload_choose(struct workload *workload, struct request *request)
{
    const struct plan *plan = workload->plan;
    uint32_t key = plan->first_key + choose_key(workload);
    workload->chosen++;
    item_stamp(&request->item, key);
    request->item.filler = workload->filler;
    request->item.value_length = value_length_of(plan, key);
    request->ttl = plan->ttl;
    request->set = random_below(&workload->random, 100) < plan->sets;
    request->opens = request->closes = true;
}
