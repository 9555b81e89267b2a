#include "stats/counters.h"

#define COUNTER_COUNT (sizeof(struct counts) / sizeof(uint64_t))

static void count_lookup(struct counts *counts, const struct result *result, uint64_t *hits,
                         uint64_t *misses)
{
    if (result->status == STATUS_OK) {
        tally_add(hits, 1);
    } else if (result->status == STATUS_NOT_FOUND) {
        tally_add(misses, 1);
        tally_add(&counts->get_expired, result->expired);
        tally_add(&counts->get_flushed, result->flushed);
    }
}

static void count_storage(struct counts *counts, const struct result *result)
{
    if (result->status == STATUS_NO_MEMORY)
        tally_add(&counts->store_no_memory, 1);
    else if (result->status == STATUS_TOO_LARGE)
        tally_add(&counts->store_too_large, 1);
    else
        tally_add(&counts->classes[result->slab_class].cmd_set, 1);
}

void tally_request(struct counts *counts, const struct request *request,
                   const struct result *result)
{
    struct class_counts *class = &counts->classes[result->slab_class];

    if (request->meta)
        tally_add(&counts->cmd_meta, 1);
    switch ((enum tally)request->tally) {
    case TALLY_NONE:
    case TALLY_UNAUTHENTICATED:
        break;
    case TALLY_GET:
        count_lookup(counts, result, &class->get_hits, &counts->get_misses);
        break;
    case TALLY_TOUCH:
    case TALLY_GAT:
        count_lookup(counts, result, &class->touch_hits, &counts->touch_misses);
        break;
    case TALLY_SET:
        count_storage(counts, result);
        break;
    case TALLY_CAS:
        count_storage(counts, result);
        count_lookup(counts, result, &class->cas_hits, &counts->cas_misses);
        tally_add(&class->cas_badval, result->status == STATUS_EXISTS);
        break;
    case TALLY_DELETE:
        count_lookup(counts, result, &class->delete_hits, &counts->delete_misses);
        tally_add(&counts->delete_misses, result->status == STATUS_EXISTS);
        break;
    case TALLY_INCREMENT:
        if (!result->created)
            count_lookup(counts, result, &class->incr_hits, &counts->incr_misses);
        break;
    case TALLY_DECREMENT:
        if (!result->created)
            count_lookup(counts, result, &class->decr_hits, &counts->decr_misses);
        break;
    case TALLY_FLUSH:
        tally_add(&counts->cmd_flush, 1);
        break;
    case TALLY_TOO_LARGE:
        tally_add(&counts->store_too_large, 1);
        break;
    case TALLY_NO_MEMORY:
        tally_add(&counts->store_no_memory, 1);
        break;
    }
}

void tally_sum(struct counts *sum, const struct counts *counts)
{
    uint64_t *to = (uint64_t *)sum;
    const uint64_t *from = (const uint64_t *)counts;
    for (size_t index = 0; index < COUNTER_COUNT; index++)
        to[index] += __atomic_load_n(&from[index], __ATOMIC_RELAXED);
}

void tally_subtract(struct counts *sum, const struct counts *counts)
{
    uint64_t *to = (uint64_t *)sum;
    const uint64_t *from = (const uint64_t *)counts;
    for (size_t index = 0; index < COUNTER_COUNT; index++)
        to[index] -= from[index];
}
