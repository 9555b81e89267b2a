/* Making room. One hand goes round the arena, whatever the class of a page, so all items compete on
 * equal terms. It evicts the items that have not been read, and new items fill the holes behind it.
 *
 * It cools the items that have been read only as fast as it must to keep them to about HOT_PERCENT
 * of the store. The rest is then a short queue in which new items prove themselves, and which a
 * scan passes through without harm.
 *
 * When a class's holes add up to a page, one of its pages is emptied into them and freed. That is
 * how memory moves between classes, and between pages and blobs. */
#include "store/place.h"

#define HOT_PERCENT 65
#define AGEING_STEPS 8
/* Sparing an item spends patience and evicting one earns it, which bounds a request's wait. */
#define PATIENCE_MAX (1U << 18)
#define PATIENCE_PER_EVICTION 64
#define BATCH_BYTES 4096
#define BATCH_MAX 32
#define LAPS_MAX 64

void hand_init(struct hand *hand)
{
    hand->ageing = 1;
    hand->patience = PATIENCE_MAX;
}

static struct sighting sight(struct store *store, struct item *item)
{
    uint64_t hash = index_hash(&store->index, item->key, item_key_length(item));
    __builtin_prefetch(shard_bucket(index_shard(&store->index, hash), hash));
    return (struct sighting){item, hash, item_usage(item)};
}

/* ---- Emptying a page ---- */

static void relocate(struct place *place, unsigned slab_class, bool forced)
{
    struct store *store = place->store;
    struct item *old = place->item;
    struct item *item = slabs_allocate(&store->slabs, slab_class, ALLOW_HOLES);

    if (item == NULL) {
        if (forced)
            place_evict(place);
        return;
    }
    item->version = old->version;
    item->expiry = old->expiry;
    item->inline_length = old->inline_length;
    item->bits = old->bits;
    item_set_usage(item, item_usage(old) | (hand_is_near(store, item) ? USAGE_YOUNG : 0));
    memcpy(item->key, old->key,
           (size_t)place->key_length + old->inline_length + item_trailer_size(old->bits));
    atomic_store_explicit(&item->key_length, place->key_length, memory_order_release);
    index_point(&store->index, place->slot, item);
    slabs_free(&store->slabs, old);
}

static bool drain(struct store *store, unsigned slab_class, bool forced)
{
    struct slabs *slabs = &store->slabs;
    struct slab_class *class = &slabs->classes[slab_class];
    uint32_t page = slabs_begin_drain(slabs, slab_class, forced);
    if (page == NO_PAGE)
        return false;

    for (uint32_t chunk = 0; chunk < slabs->pages[page].carved;) {
        struct sighting batch[BATCH_MAX];
        unsigned count = 0;
        lock_acquire(&class->lock);
        for (; chunk < slabs->pages[page].carved && count < BATCH_MAX; chunk++) {
            struct item *item = slabs_chunk(slabs, page, class, chunk);
            if (item_key_length(item) != 0)
                batch[count++] = sight(store, item);
        }
        lock_release(&class->lock);

        for (unsigned number = 0; number < count; number++) {
            struct place place;
            if (place_enter_sighting(&place, store, batch[number])) {
                relocate(&place, slab_class, forced);
                place_leave(&place);
            }
        }
    }
    bool freed = slabs_end_drain(slabs, page);
    store->pages_moved += freed;
    return freed;
}

static bool compact(struct store *store)
{
    for (uint64_t loose = store->slabs.loose_classes; loose != 0; loose &= loose - 1) {
        if (drain(store, (unsigned)__builtin_ctzll(loose), false))
            return true;
    }
    return pieces_compact(store);
}

/* ---- The hand ---- */

static void next_page(struct store *store)
{
    struct hand *hand = &store->hand;

    hand->chunk = 0;
    if (++hand->page < store->slabs.page_count)
        return;
    if (hand->lap_hot * 100 > hand->lap_seen * HOT_PERCENT)
        hand->ageing = SMALLER(hand->ageing * 2, AGEING_STEPS);
    else
        hand->ageing = LARGER(hand->ageing - 1, 1);
    hand->page = 0;
    hand->lap++;
    hand->lap_seen = hand->lap_hot = 0;
}

static bool spares(struct hand *hand, struct item *item)
{
    uint32_t usage = item_usage(item);
    bool hot = usage & USAGE_HEAT;

    hand->lap_seen++;
    hand->lap_hot += hot;
    if (hand->patience == 0 || !(hot || (usage & USAGE_YOUNG))) {
        hand->patience = SMALLER(hand->patience + PATIENCE_PER_EVICTION, PATIENCE_MAX);
        return false;
    }
    hand->patience--;

    bool cools = hot && ((hand->page + hand->lap) % AGEING_STEPS < hand->ageing ||
                         hand->patience < PATIENCE_MAX / 2);
    uint32_t aged = (usage & ~(uint32_t)USAGE_YOUNG) - cools;
    /* If a reader got in between, its word stands. */
    if (aged != usage)
        atomic_compare_exchange_strong(&item->usage, &usage, aged);
    return true;
}

/* Moves the hand over the next few items of its page, and returns those that it does not spare. */
static unsigned pick_victims(struct store *store, unsigned slab_class, struct sighting *victims)
{
    struct hand *hand = &store->hand;
    struct slabs *slabs = &store->slabs;
    struct slab_class *class = &slabs->classes[slab_class];
    unsigned wanted = slab_class == slabs->blob_class ? 1 : BATCH_BYTES / class->chunk_size + 1;
    unsigned count = 0;

    lock_acquire(&class->lock);
    bool same_class = slabs_page_class(slabs, hand->page) == slab_class;
    uint32_t end = same_class ? slabs->pages[hand->page].carved : 0;
    for (; hand->chunk < end && count < SMALLER(wanted, BATCH_MAX); hand->chunk++) {
        struct item *item = slabs_chunk(slabs, hand->page, class, hand->chunk);
        if (item_key_length(item) != 0 && !spares(hand, item))
            victims[count++] = sight(store, item);
    }
    lock_release(&class->lock);

    if (hand->chunk >= end)
        next_page(store);
    atomic_store_explicit(&hand->offset,
                          slabs_offset(slabs, slabs_chunk(slabs, hand->page, class, hand->chunk)),
                          memory_order_relaxed);
    return count;
}

/* With `only_class` 0, any class. */
static void sweep(struct store *store, unsigned only_class)
{
    unsigned slab_class = slabs_page_class(&store->slabs, store->hand.page);
    if (slab_class == 0 || (only_class != 0 && slab_class != only_class)) {
        next_page(store);
        return;
    }

    struct sighting victims[BATCH_MAX];
    unsigned count = pick_victims(store, slab_class, victims);
    for (unsigned number = 0; number < count; number++) {
        struct place place;
        if (place_enter_sighting(&place, store, victims[number])) {
            /* Unless it has been read or written since. */
            if (item_usage(place.item) == victims[number].usage)
                place_evict(&place);
            place_leave(&place);
        }
    }
}

static unsigned class_to_sweep(struct store *store, unsigned slab_class)
{
    struct class_stats stats;
    if (store->automove)
        return 0;
    slab_class = slab_class != 0 ? slab_class : store->slabs.blob_class;
    slabs_class_stats(&store->slabs, slab_class, &stats);
    return stats.items > 0 ? slab_class : 0;
}

/* The cheapest thing that frees memory. False when there is nothing left to try. */
static bool free_something(struct store *store, unsigned only_class)
{
    bool refuses = store->options.refuse_when_full;

    if ((refuses || store->much_is_dead) && purge_next_shard(store) > 0)
        return true;
    if (only_class == 0 && compact(store))
        return true;
    if (!refuses)
        sweep(store, only_class);
    return !refuses;
}

bool eviction_make_room(struct store *store, unsigned slab_class, uint64_t blob_bytes)
{
    if (blob_bytes + STORE_PAGE_SIZE > store->slabs.target)
        return false;

    lock_acquire(&store->hand.lock);
    uint32_t first_lap = store->hand.lap;
    bool room = slabs_have_room(&store->slabs, slab_class, blob_bytes);
    while (!room && store->hand.lap - first_lap < LAPS_MAX &&
           free_something(store, class_to_sweep(store, slab_class)))
        room = slabs_have_room(&store->slabs, slab_class, blob_bytes);
    lock_release(&store->hand.lock);
    return room;
}

bool eviction_shrink(struct store *store)
{
    if (store->slabs.limit == store->slabs.target && slabs_have_room(&store->slabs, 0, 0))
        return false;
    lock_acquire(&store->hand.lock);
    slabs_lower_limit(&store->slabs);
    bool more = !slabs_have_room(&store->slabs, 0, 0) && free_something(store, 0);
    lock_release(&store->hand.lock);
    return more;
}

/* ---- On the operator's word ---- */

void store_set_automove(struct store *store, bool automove)
{
    store->automove = automove;
}

static int largest_class(struct store *store, int except)
{
    int largest = except == 1 ? 2 : 1;
    uint64_t most = 0;
    for (int number = 1; number <= (int)store->slabs.blob_class; number++) {
        struct class_stats stats;
        slabs_class_stats(&store->slabs, (unsigned)number, &stats);
        if (number != except && stats.pages > most) {
            most = stats.pages;
            largest = number;
        }
    }
    return largest;
}

/* No class keeps an empty page, so the target takes it from the pool when it next needs one. */
enum reassignment store_reassign(struct store *store, int source, int target)
{
    int count = (int)store->slabs.blob_class;

    if (source == target)
        return REASSIGN_SAME_CLASS;
    if (source < -1 || source == 0 || source > count || target < 0 || target > count)
        return REASSIGN_BAD_CLASS;
    if (source == -1)
        source = largest_class(store, target);

    lock_acquire(&store->hand.lock);
    bool moved = drain(store, (unsigned)source, true);
    lock_release(&store->hand.lock);
    return moved ? REASSIGNED : REASSIGN_NO_SPARE;
}
