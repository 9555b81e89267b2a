/* Walks over the items, one shard to a slice. */
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "store/cursor.h"

uint32_t store_slice_count(const struct store *store)
{
    return store->index.shard_count;
}

static void walk(struct store *store, uint32_t slice, slot_visitor *visitor, void *context)
{
    struct shard *shard = &store->index.shards[slice];
    lock_acquire(&shard->lock);
    index_visit(&store->index, shard, visitor, context);
    lock_release(&shard->lock);
}

/* ---- Listing ---- */

struct list {
    struct store *store;
    listing_visitor *visitor;
    void *context;
};

static void list_item(void *context, struct slot slot, struct item *item)
{
    const struct list *list = context;
    const struct store *store = list->store;
    (void)slot;
    if (item_is_dead(store, item))
        return;

    int64_t lead = store->timeline.wall_lead;
    uint32_t now = timeline_now(store);
    struct listing listing = {
        .expires_at = item->expiry == 0 ? TTL_NEVER : item->expiry + lead,
        .used_at = now + lead - usage_idle_seconds(item_usage(item), now),
        .size = item_size(item),
        .slab_class = (uint8_t)slabs_class_of(&store->slabs, item),
        .fetched = item_usage(item) & USAGE_FETCHED,
    };
    item_describe(item, &listing.entry);
    listing.entry.expiry = timeline_to_shared(store, item->expiry);
    list->visitor(list->context, &listing);
}

void store_list_slice(struct store *store, uint32_t slice, listing_visitor *visitor, void *context)
{
    walk(store, slice, list_item, &(struct list){store, visitor, context});
}

/* The same for a blob as for its bytes in one run. */
static uint64_t hash_value(const struct entry *entry, uint64_t seed)
{
    XXH3_state_t state;

    if (entry->blob == NULL)
        return XXH3_64bits_withSeed(entry->value, entry->value_length, seed);
    XXH3_INITSTATE(&state);
    XXH3_64bits_reset_withSeed(&state, seed);
    for (struct piece *piece = &entry->blob->first; piece != NULL; piece = piece->next)
        XXH3_64bits_update(&state, piece_bytes(piece), piece->length);
    return XXH3_64bits_digest(&state);
}

static void digest_item(void *context, const struct listing *listing)
{
    struct digest *digest = context;
    const struct entry *entry = &listing->entry;

    /* Numbers go in as seeds, not as bytes, so that byte order does not matter. */
    uint64_t sum = XXH3_64bits_withSeed(entry->key, entry->key_length, entry->cas);
    sum = XXH3_64bits_withSeed("", 0, sum ^ ((uint64_t)entry->flags << 32 | entry->expiry));
    digest->sum += hash_value(entry, sum ^ (unsigned)(entry->stale << 1 | entry->won));
    digest->items++;
}

void store_digest_slice(struct store *store, uint32_t slice, struct digest *digest)
{
    store_list_slice(store, slice, digest_item, digest);
}

/* ---- Catching the peer up ---- */

struct scan {
    struct store *store;
    uint64_t since;
    change_visitor *visitor;
    void *context;
};

static void scan_item(void *context, struct slot slot, struct item *item)
{
    const struct scan *scan = context;
    (void)slot;
    if (scan->since > 0 && (item->version <= scan->since || (item->bits & ITEM_FROM_PEER)))
        return;
    if (item_is_flushed(scan->store, item))
        return;

    struct change change;
    change.kind = is_over(scan->store, item->expiry) ? CHANGE_REMOVE : CHANGE_PUT;
    change.hash = 0;
    item_describe(item, &change.entry);
    change.entry.expiry = timeline_to_shared(scan->store, item->expiry);
    scan->visitor(scan->context, &change);
}

void store_scan_slice(struct store *store, uint32_t slice, uint64_t since, change_visitor *visitor,
                      void *context)
{
    walk(store, slice, scan_item, &(struct scan){store, since, visitor, context});
}

struct suspicion {
    entry_test *suspects;
    void *context;
};

static void suspect_item(void *context, struct slot slot, struct item *item)
{
    const struct suspicion *suspicion = context;
    struct entry entry;
    (void)slot;
    item_describe(item, &entry);
    item->bits &= (uint8_t)~ITEM_SUSPECT;
    if (suspicion->suspects(suspicion->context, &entry))
        item->bits |= ITEM_SUSPECT;
}

void store_suspect_slice(struct store *store, uint32_t slice, entry_test *suspects, void *context)
{
    walk(store, slice, suspect_item, &(struct suspicion){suspects, context});
}

struct drop {
    struct store *store;
    uint64_t count;
};

static void drop_item(void *context, struct slot slot, struct item *item)
{
    struct drop *drop = context;
    if (item->bits & ITEM_SUSPECT) {
        struct cursor cursor = cursor_at_slot(drop->store, slot);
        cursor_clear(&cursor);
        drop->count++;
    }
}

uint64_t store_drop_suspects_slice(struct store *store, uint32_t slice)
{
    struct drop drop = {store, 0};
    walk(store, slice, drop_item, &drop);
    return drop.count;
}

static void clear_item(void *store, struct slot slot, struct item *item)
{
    struct cursor cursor = cursor_at_slot(store, slot);
    (void)item;
    cursor_clear(&cursor);
}

void store_clear_slice(struct store *store, uint32_t slice)
{
    walk(store, slice, clear_item, store);
}
