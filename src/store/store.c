/* Creates and destroys a store, and reads its statistics. */
#include <stdlib.h>

#include "store/state.h"

#define BYTES_PER_SHARD (1U << 20)
#define SHARDS_MIN 64
#define SHARDS_MAX 65536

static uint32_t shard_count_for(uint64_t memory_limit)
{
    uint32_t count = SHARDS_MIN;
    while (count < SHARDS_MAX && (uint64_t)count * BYTES_PER_SHARD < memory_limit)
        count *= 2;
    return count;
}

struct store *store_create(const struct store_options *options, struct moment now)
{
    struct store *store = memory_allocate(sizeof *store);

    store->options = *options;
    store->automove = true;
    store->memory_limit = options->memory_limit;
    timeline_init(&store->timeline, now);
    policy_init(&store->policy);
    if (slabs_init(&store->slabs, options)) {
        if (index_init(&store->index, shard_count_for(options->memory_limit), options->seed,
                       store->slabs.arena))
            return store;
        slabs_destroy(&store->slabs);
    }
    free(store);
    return NULL;
}

void store_destroy(struct store *store)
{
    if (store == NULL)
        return;
    index_destroy(&store->index);
    slabs_destroy(&store->slabs);
    free(store);
}

const struct store_options *store_options(const struct store *store)
{
    return &store->options;
}

void store_set_journal(struct store *store, const struct journal *journal)
{
    store->journal = journal ? *journal : (struct journal){0};
}

uint64_t store_memory_limit(const struct store *store)
{
    return store->memory_limit;
}

bool store_set_memory_limit(struct store *store, uint64_t bytes)
{
    lock_acquire(&store->hand.lock);
    bool possible = slabs_set_limit(&store->slabs, bytes + store->headroom);
    if (possible)
        store->memory_limit = bytes;
    lock_release(&store->hand.lock);
    return possible;
}

void store_set_headroom(struct store *store, uint64_t bytes)
{
    lock_acquire(&store->hand.lock);
    if (bytes != store->headroom && slabs_set_limit(&store->slabs, store->memory_limit + bytes))
        store->headroom = bytes;
    lock_release(&store->hand.lock);
}

unsigned store_class_count(const struct store *store)
{
    return store->slabs.blob_class;
}

void store_class_stats(struct store *store, unsigned slab_class, struct class_stats *stats)
{
    const struct class_counters *counters = &store->counters[slab_class];

    *stats = (struct class_stats){
        .evicted = counters->evicted,
        .evicted_nonzero = counters->evicted_nonzero,
        .evicted_unfetched = counters->evicted_unfetched,
        .evicted_time = counters->evicted_time,
        .reclaimed = counters->reclaimed,
        .expired_unfetched = counters->expired_unfetched,
        .out_of_memory = counters->out_of_memory,
    };
    slabs_class_stats(&store->slabs, slab_class, stats);
}

static struct class_stats sum_classes(struct store *store)
{
    struct class_stats total = {0};

    for (unsigned number = 1; number <= store_class_count(store); number++) {
        struct class_stats one;
        store_class_stats(store, number, &one);
        total.pages += one.pages;
        total.used_chunks += one.used_chunks;
        total.free_chunks += one.free_chunks;
        total.free_chunks_end += one.free_chunks_end;
        total.items += one.items;
        total.requested_bytes += one.requested_bytes;
        total.evicted += one.evicted;
        total.evicted_nonzero += one.evicted_nonzero;
        total.evicted_unfetched += one.evicted_unfetched;
        total.reclaimed += one.reclaimed;
        total.expired_unfetched += one.expired_unfetched;
        total.out_of_memory += one.out_of_memory;
    }
    return total;
}

uint64_t store_item_count(struct store *store)
{
    return sum_classes(store).items;
}

void store_stats(struct store *store, struct store_stats *stats)
{
    struct timeline *timeline = &store->timeline;

    *stats = (struct store_stats){
        .total = sum_classes(store),
        .memory_limit = store->memory_limit,
        .allocated_bytes = store->slabs.used_bytes,
        .blob_bytes = store->blob_bytes,
        .pages_moved = store->pages_moved,
        .automove = store->automove,
    };
    uint64_t pages = store->slabs.page_count;
    stats->free_pages = pages - SMALLER(pages, stats->allocated_bytes / STORE_PAGE_SIZE);
    for (uint32_t number = 0; number < store->index.shard_count; number++)
        stats->total.stored += store->index.shards[number].stored;
    index_stats(&store->index, stats);

    lock_acquire(&timeline->lock);
    uint32_t flush = timeline->flush_due != 0 ? timeline->flush_due : timeline->flushed_at;
    stats->flushed_at = flush == 0 ? 0 : (uint64_t)(flush + timeline->wall_lead);
    lock_release(&timeline->lock);
}

void store_reset_stats(struct store *store)
{
    for (unsigned number = 1; number <= store_class_count(store); number++) {
        struct class_counters *counters = &store->counters[number];
        counters->evicted = 0;
        counters->evicted_nonzero = 0;
        counters->evicted_unfetched = 0;
        counters->evicted_time = 0;
        counters->reclaimed = 0;
        counters->expired_unfetched = 0;
        counters->out_of_memory = 0;
    }
    for (uint32_t number = 0; number < store->index.shard_count; number++) {
        struct shard *shard = &store->index.shards[number];
        lock_acquire(&shard->lock);
        shard->stored = 0;
        lock_release(&shard->lock);
    }
    store->pages_moved = 0;
}
