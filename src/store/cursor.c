#include "store/cursor.h"

struct cursor cursor_at_slot(struct store *store, struct slot slot)
{
    struct item *item = index_item(&store->index, slot);
    uint8_t key_length = item_key_length(item);
    struct cursor cursor = cursor_for_key(store, index_hash(&store->index, item->key, key_length),
                                          item->key, key_length);
    cursor.item = item;
    cursor.slot = slot;
    return cursor;
}

struct item_handle handle_of(struct store *store, struct item *item)
{
    uint64_t hash = index_hash(&store->index, item->key, item_key_length(item));
    __builtin_prefetch(shard_bucket(index_shard(&store->index, hash), hash));
    return (struct item_handle){item, hash, item_usage(item)};
}

bool cursor_lock_handle(struct cursor *cursor, struct store *store, struct item_handle handle)
{
    struct shard *shard = index_shard(&store->index, handle.hash);

    lock_acquire(&shard->lock);
    struct probe probe = probe_start(shard, handle.hash);
    while (probe_next(&probe)) {
        /* The chunk may hold another key by now, so the hash is computed again from the item. */
        if (index_item(&store->index, probe.slot) == handle.item) {
            *cursor = cursor_at_slot(store, probe.slot);
            return true;
        }
    }
    lock_release(&shard->lock);
    return false;
}

/* ---- Writing ---- */

static void count_requested(struct slabs *slabs, unsigned slab_class, int64_t bytes)
{
    if (bytes != 0)
        atomic_fetch_add_explicit(&slabs->classes[slab_class].requested_bytes, (uint64_t)bytes,
                                  memory_order_relaxed);
}

static uint8_t bits_for(const struct entry *entry, enum origin origin)
{
    return (entry->flags != 0 ? ITEM_HAS_FLAGS : 0) | (entry->has_cas ? ITEM_HAS_CAS : 0) |
           (entry->blob ? ITEM_HAS_BLOB : 0) | (entry->stale ? ITEM_STALE : 0) |
           (entry->won ? ITEM_WON : 0) | (entry->binary_key ? ITEM_BINARY_KEY : 0) |
           (origin == ORIGIN_PEER ? ITEM_FROM_PEER : 0);
}

static void fill(struct item *item, const struct entry *entry, uint8_t bits)
{
    char *at = item->key + entry->key_length;

    __atomic_store_n(&item->version, entry->version, __ATOMIC_RELAXED);
    item->bits = bits;
    if (entry->blob != NULL) {
        const void *blob = blob_retain(entry->blob);
        item->inline_length = sizeof blob;
        memcpy(at, &blob, sizeof blob);
    } else {
        item->inline_length = (uint16_t)entry->value_length;
        if (entry->value != at && entry->value_length > 0)
            memcpy(at, entry->value, entry->value_length);
    }
    at += item->inline_length;
    if (bits & ITEM_HAS_FLAGS) {
        memcpy(at, &entry->flags, sizeof entry->flags);
        at += sizeof entry->flags;
    }
    if (bits & ITEM_HAS_CAS)
        memcpy(at, &entry->cas, sizeof entry->cas);
}

/* Gets the memory for a new item. The old chunk is reused if the class is the same. */
static struct item *claim_memory(struct cursor *cursor, unsigned slab_class)
{
    struct slabs *slabs = &cursor->store->slabs;
    bool in_place = cursor->item != NULL && slabs_class_of(slabs, cursor->item) == slab_class;

    cursor->wanted_class = in_place ? 0 : slab_class;
    if (cursor->item == NULL && !index_reserve(&cursor->store->index, cursor->shard)) {
        cursor->exhausted = true;
        return NULL;
    }
    return in_place ? cursor->item : slabs_allocate(slabs, slab_class, ALLOW_PAGE);
}

static void link_chunk(struct cursor *cursor, struct item *item)
{
    struct store *store = cursor->store;

    memcpy(item->key, cursor->key, cursor->key_length);
    atomic_store_explicit(&item->key_length, cursor->key_length, memory_order_release);
    if (cursor->item != NULL) {
        index_point(&store->index, cursor->slot, item);
        slabs_free(&store->slabs, cursor->item);
    } else {
        cursor->slot = index_insert(&store->index, cursor->shard, cursor->hash, item);
    }
    cursor->item = item;
}

static void stamp(struct cursor *cursor, struct change *change, enum origin origin)
{
    change->hash = cursor->hash;
    change->entry.key = cursor->key;
    change->entry.key_length = cursor->key_length;
    if (origin == ORIGIN_IMPORT)
        change->entry.version = ++cursor->store->timeline.import_version;
    else if (origin != ORIGIN_PEER && origin != ORIGIN_SAVED)
        timeline_record(cursor->store, change, origin == ORIGIN_ANSWERED);
}

static bool write_item(struct cursor *cursor, struct change *put, enum origin origin)
{
    struct store *store = cursor->store;
    struct slabs *slabs = &store->slabs;
    const struct entry *entry = &put->entry;
    struct item *old = cursor->item;
    struct blob *old_blob = old ? item_blob(old) : NULL;

    uint8_t bits = bits_for(entry, origin);
    uint32_t size = ITEM_HEADER_SIZE + cursor->key_length + entry->value_length +
                    item_trailer_size(bits) + (entry->blob ? sizeof(void *) : 0);
    unsigned slab_class = slabs_class_for(slabs, size, bits);

    struct item *item = claim_memory(cursor, slab_class);
    if (item == NULL) {
        if (cursor->exhausted)
            store->counters[slab_class].out_of_memory++;
        if (old != NULL)
            cursor_use(cursor, 0);
        return false;
    }
    if (old != NULL && old != item)
        count_requested(slabs, slabs_class_of(slabs, old), -(int64_t)item_size(old));
    count_requested(slabs, slab_class, (int64_t)size - (old == item ? item_size(old) : 0));

    stamp(cursor, put, origin);
    item_set_usage(item, old != NULL ? policy_rewrite(cursor, entry->heat, size)
                                     : policy_admit(cursor, entry->heat, size));
    fill(item, entry, bits);
    item->expiry = timeline_to_local(store, entry->expiry);
    if (item != old)
        link_chunk(cursor, item);
    if (entry->blob != NULL && entry->blob != old_blob)
        pieces_label(entry->blob, cursor->hash);
    blob_release(old_blob);

    if (item->expiry != 0 && item->expiry < cursor->shard->next_death)
        atomic_store_explicit(&cursor->shard->next_death, item->expiry, memory_order_relaxed);
    return true;
}

bool cursor_write(struct cursor *cursor, struct change *put, enum origin origin)
{
    struct entry *entry = &put->entry;

    if (entry->value_length < BLOB_MIN_LENGTH)
        entry->blob = NULL;
    if (entry->value_length < BLOB_MIN_LENGTH || entry->blob != NULL)
        return write_item(cursor, put, origin);

    bool written = false;
    cursor->wanted_class = 0;
    cursor->blob_length = entry->value_length;
    entry->blob = pieces_create(cursor->store, entry->value_length, false);
    if (entry->blob != NULL &&
        pieces_grow(cursor->store, entry->blob, entry->value_length, false)) {
        blob_append(entry->blob, entry->value, entry->value_length);
        written = write_item(cursor, put, origin);
    }
    blob_release(entry->blob);
    entry->blob = NULL;
    return written;
}

void cursor_make_room(struct cursor *cursor)
{
    struct blob *blob = NULL;

    /* Room for a blob is made by taking it and giving it back. Room for its item comes second, or
     * the two would take the same page in turn. */
    if (cursor->blob_length > 0) {
        blob = store_create_blob(cursor->store, cursor->blob_length);
        cursor->exhausted = blob == NULL || !store_grow_blob(cursor->store, blob, blob->length);
    }
    if (!cursor->exhausted)
        cursor->exhausted = !eviction_make_room(cursor->store, cursor->wanted_class, 0);
    blob_release(blob);
}

void cursor_count_new_value(struct cursor *cursor)
{
    item_set_usage(cursor->item, item_usage(cursor->item) & ~(uint32_t)USAGE_FETCHED);
    atomic_store_explicit(&cursor->shard->stored, cursor->shard->stored + 1, memory_order_relaxed);
}

/* ---- Removing ---- */

void cursor_clear(struct cursor *cursor)
{
    struct slabs *slabs = &cursor->store->slabs;
    struct item *item = cursor->item;
    if (item == NULL)
        return;
    struct blob *blob = item_blob(item);

    count_requested(slabs, slabs_class_of(slabs, item), -(int64_t)item_size(item));
    index_remove(cursor->shard, cursor->hash, cursor->slot);
    slabs_free(slabs, item);
    blob_release(blob);
    cursor->item = NULL;
}

void cursor_delete(struct cursor *cursor, enum origin origin)
{
    if (origin != ORIGIN_IMPORT)
        stamp(cursor, &(struct change){.kind = CHANGE_REMOVE}, origin);
    cursor_clear(cursor);
}

static void count_departure(struct store *store, const struct item *item)
{
    struct class_counters *counters = &store->counters[slabs_class_of(&store->slabs, item)];
    bool unfetched = !(item_usage(item) & USAGE_FETCHED);

    if (item_is_dead(store, item)) {
        counters->reclaimed++;
        if (unfetched && !item_is_flushed(store, item))
            counters->expired_unfetched++;
        return;
    }
    counters->evicted++;
    if (item->expiry != 0)
        counters->evicted_nonzero++;
    if (unfetched)
        counters->evicted_unfetched++;
    atomic_store_explicit(&counters->evicted_time,
                          usage_idle_seconds(item_usage(item), timeline_now(store)),
                          memory_order_relaxed);
}

void cursor_evict(struct cursor *cursor)
{
    struct store *store = cursor->store;
    const struct item *item = cursor->item;

    count_departure(store, item);
    cursor_announce(cursor, ITEM_EVENT_EVICTED);
    if (store->journal.forget != NULL && !item_is_flushed(store, item)) {
        struct change removal = {
            .kind = CHANGE_REMOVE,
            .hash = cursor->hash,
            .entry = {.key = cursor->key,
                      .key_length = cursor->key_length,
                      .version = item->version},
        };
        store->journal.forget(store->journal.context, &removal, !is_over(store, item->expiry),
                              item->bits & ITEM_FROM_PEER);
    }
    cursor_clear(cursor);
}

/* ---- Reading ---- */

void cursor_describe(const struct cursor *cursor, struct change *state)
{
    state->hash = cursor->hash;
    if (cursor->item != NULL) {
        state->kind = CHANGE_PUT;
        item_describe(cursor->item, &state->entry);
        state->entry.expiry = timeline_to_shared(cursor->store, cursor->item->expiry);
    } else {
        state->kind = CHANGE_REMOVE;
        state->entry = (struct entry){.key = cursor->key,
                                      .key_length = cursor->key_length,
                                      .version = store_version(cursor->store) + 1};
    }
}

bool cursor_use(struct cursor *cursor, unsigned usage_bits)
{
    uint32_t old = item_usage(cursor->item);
    uint32_t usage = policy_hit(cursor, old) | usage_bits;
    if (usage == old)
        return false;
    item_set_usage(cursor->item, usage);
    return true;
}
