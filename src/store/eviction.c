/* Making room. One hand goes round the arena, whatever the class of a page, so all items compete on
 * equal terms. It evicts those that the policy condemns, and new items fill the holes behind it.
 *
 * When a class's holes add up to a page, one of its pages is emptied into them and freed. That is
 * how memory moves between classes, and between pages and blobs. */
#include "store/cursor.h"

#define BATCH_BYTES 4096
#define BATCH_MAX 32
/* In items and pages passed. It bounds a request's wait where the victims lie far apart. */
#define FRUITLESS_MAX 16384
/* Each survey condemns a part of what is left, so far fewer than this empty the store. */
#define SURVEYS_MAX 256

/* ---- Emptying a page ---- */

static void relocate(struct cursor *cursor, unsigned slab_class, bool forced)
{
    struct store *store = cursor->store;
    struct item *old = cursor->item;
    struct item *item = slabs_allocate(&store->slabs, slab_class, ALLOW_HOLES);

    if (item == NULL) {
        if (forced)
            cursor_evict(cursor);
        return;
    }
    item->version = old->version;
    item->expiry = old->expiry;
    item->inline_length = old->inline_length;
    item->bits = old->bits;
    item_set_usage(item, item_usage(old));
    memcpy(item->key, old->key,
           (size_t)cursor->key_length + old->inline_length + item_trailer_size(old->bits));
    atomic_store_explicit(&item->key_length, cursor->key_length, memory_order_release);
    index_point(&store->index, cursor->slot, item);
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
        struct item_handle batch[BATCH_MAX];
        unsigned count = 0;
        lock_acquire(&class->lock);
        for (; chunk < slabs->pages[page].carved && count < BATCH_MAX; chunk++) {
            struct item *item = slabs_chunk(slabs, page, class, chunk);
            if (item_key_length(item) != 0)
                batch[count++] = handle_of(store, item);
        }
        lock_release(&class->lock);

        for (unsigned number = 0; number < count; number++) {
            struct cursor cursor;
            if (cursor_lock_handle(&cursor, store, batch[number])) {
                relocate(&cursor, slab_class, forced);
                cursor_unlock(&cursor);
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
    hand->fruitless++;
    if (++hand->page >= store->slabs.page_count)
        hand->page = 0;
}

/* Renews the cutoff in each epoch, and when it finds no more victims. The hand then jumps to one.
 */
static const struct cutoff *current_cutoff(struct store *store, unsigned only_class)
{
    struct hand *hand = &store->hand;
    struct cutoff *cutoff = &hand->cutoffs[only_class];
    bool lost = hand->fruitless > FRUITLESS_MAX;

    if (lost || cutoff->epoch != store->policy.epoch) {
        hand->surveys++;
        if (policy_survey(store, only_class, cutoff) && lost) {
            hand->page = cutoff->page;
            hand->chunk = hand->fruitless = 0;
        }
    }
    return cutoff;
}

/* Moves the hand over the next few items of its page, and returns those that are condemned. */
static unsigned pick_victims(struct store *store, const struct cutoff *cutoff, unsigned slab_class,
                             struct item_handle *victims)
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
        hand->fruitless++;
        if (item_key_length(item) == 0)
            continue;
        uint32_t usage = item_usage(item);
        if (policy_condemns(&store->policy, cutoff, item, usage)) {
            victims[count] = handle_of(store, item);
            victims[count++].usage = usage;
        }
    }
    lock_release(&class->lock);

    if (hand->chunk >= end)
        next_page(store);
    return count;
}

/* With `only_class` 0, any class. */
static void sweep(struct store *store, unsigned only_class)
{
    const struct cutoff *cutoff = current_cutoff(store, only_class);
    unsigned slab_class = slabs_page_class(&store->slabs, store->hand.page);
    if (slab_class == 0 || (only_class != 0 && slab_class != only_class)) {
        next_page(store);
        return;
    }

    struct item_handle victims[BATCH_MAX];
    unsigned count = pick_victims(store, cutoff, slab_class, victims);
    for (unsigned number = 0; number < count; number++) {
        struct cursor cursor;
        if (cursor_lock_handle(&cursor, store, victims[number])) {
            /* Unless it has been read or written since. */
            if (item_usage(cursor.item) == victims[number].usage) {
                policy_evict(&cursor);
                store->hand.fruitless = 0;
            }
            cursor_unlock(&cursor);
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
    uint32_t first_survey = store->hand.surveys;
    bool room = slabs_have_room(&store->slabs, slab_class, blob_bytes);
    while (!room && store->hand.surveys - first_survey < SURVEYS_MAX &&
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
