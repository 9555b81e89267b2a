#include "stats/counters.h"

#define FIELD_COUNT (sizeof(struct counts) / sizeof(uint64_t))

static void count_lookup(struct counts *counts, const struct result *result, uint64_t *hits,
                         uint64_t *misses)
{
    if (result->status == STATUS_OK) {
        counter_add(hits, 1);
    } else if (result->status == STATUS_NOT_FOUND) {
        counter_add(misses, 1);
        counter_add(&counts->get_expired, result->expired);
        counter_add(&counts->get_flushed, result->flushed);
    }
}

static void count_storage(struct counts *counts, const struct result *result)
{
    if (result->status == STATUS_NO_MEMORY)
        counter_add(&counts->store_no_memory, 1);
    else if (result->status == STATUS_TOO_LARGE)
        counter_add(&counts->store_too_large, 1);
    else
        counter_add(&counts->classes[result->slab_class].cmd_set, 1);
}

void counters_add_request(struct counts *counts, const struct request *request,
                          const struct result *result)
{
    struct class_counts *class = &counts->classes[result->slab_class];

    if (request->meta)
        counter_add(&counts->cmd_meta, 1);
    switch ((enum counter)request->counter) {
    case COUNTER_NONE:
    case COUNTER_UNAUTHENTICATED:
        break;
    case COUNTER_GET:
        count_lookup(counts, result, &class->get_hits, &counts->get_misses);
        break;
    case COUNTER_TOUCH:
    case COUNTER_GAT:
        count_lookup(counts, result, &class->touch_hits, &counts->touch_misses);
        break;
    case COUNTER_SET:
        count_storage(counts, result);
        break;
    case COUNTER_CAS:
        count_storage(counts, result);
        count_lookup(counts, result, &class->cas_hits, &counts->cas_misses);
        counter_add(&class->cas_badval, result->status == STATUS_EXISTS);
        break;
    case COUNTER_DELETE:
        count_lookup(counts, result, &class->delete_hits, &counts->delete_misses);
        counter_add(&counts->delete_misses,
                    result->status == STATUS_EXISTS || result->status == STATUS_NOT_STORED);
        break;
    case COUNTER_INCREMENT:
        if (!result->created)
            count_lookup(counts, result, &class->incr_hits, &counts->incr_misses);
        break;
    case COUNTER_DECREMENT:
        if (!result->created)
            count_lookup(counts, result, &class->decr_hits, &counts->decr_misses);
        break;
    case COUNTER_FLUSH:
        counter_add(&counts->cmd_flush, 1);
        break;
    case COUNTER_TOO_LARGE:
        counter_add(&counts->store_too_large, 1);
        break;
    case COUNTER_NO_MEMORY:
        counter_add(&counts->store_no_memory, 1);
        break;
    }
}

void counters_sum(struct counts *sum, const struct counts *counts)
{
    uint64_t *to = (uint64_t *)sum;
    const uint64_t *from = (const uint64_t *)counts;
    for (size_t index = 0; index < FIELD_COUNT; index++)
        to[index] += __atomic_load_n(&from[index], __ATOMIC_RELAXED);
}

void counters_subtract(struct counts *sum, const struct counts *counts)
{
    uint64_t *to = (uint64_t *)sum;
    const uint64_t *from = (const uint64_t *)counts;
    for (size_t index = 0; index < FIELD_COUNT; index++)
        to[index] -= from[index];
}
