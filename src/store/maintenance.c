/* Background work. Each shard knows when its first item dies, so a store in which nothing expires
 * is walked only once in LONG_IDLE_SECONDS. */
#include "store/cursor.h"

/* About a millisecond of work. */
#define ITEMS_PER_CALL 20000
#define SHRINK_STEPS_PER_TIDY 64
#define MUCH_PERCENT 10

struct purge {
    struct store *store;
    uint32_t next_death;
};

static void purge_item(void *context, struct slot slot, struct item *item)
{
    struct purge *purge = context;

    if (item_is_dead(purge->store, item)) {
        struct cursor cursor = cursor_at_slot(purge->store, slot);
        cursor_evict(&cursor);
        return;
    }
    item_mark_if_long_idle(item, timeline_now(purge->store));
    if (item->expiry != 0)
        purge->next_death = SMALLER(purge->next_death, item->expiry);
}

uint32_t purge_next_shard(struct store *store)
{
    struct index *index = &store->index;
    uint32_t first = store->purge_cursor;

    for (uint32_t number = first; number - first < index->shard_count; number++) {
        struct shard *shard = &index->shards[number & (index->shard_count - 1)];
        if (atomic_load_explicit(&shard->next_death, memory_order_relaxed) > timeline_now(store))
            continue;

        struct purge purge = {store, timeline_now(store) + LONG_IDLE_SECONDS};
        lock_acquire(&shard->lock);
        uint32_t before = shard->count;
        index_visit(index, shard, purge_item, &purge);
        uint64_t removed = before - shard->count;
        shard->next_death = purge.next_death;
        lock_release(&shard->lock);

        store->purge_cursor = number + 1;
        store->much_is_dead = removed * 100 >= (uint64_t)before * MUCH_PERCENT;
        return LARGER(before, 1);
    }
    store->much_is_dead = false;
    return 0;
}

bool store_maintain(struct store *store)
{
    uint32_t looked_at = 0;
    for (uint32_t items = 1; items > 0 && looked_at < ITEMS_PER_CALL; looked_at += items)
        items = purge_next_shard(store);

    unsigned steps = 0;
    while (steps < SHRINK_STEPS_PER_TIDY && eviction_shrink(store))
        steps++;

    bool more = store->much_is_dead || steps == SHRINK_STEPS_PER_TIDY;
    more |= index_maintain(&store->index);
    more |= slabs_trim(&store->slabs);
    return more;
}
