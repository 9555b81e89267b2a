#include "store/cursor.h"

struct place place_of_slot(struct store *store, struct slot slot)
{
    struct item *item = index_item(&store->index, slot);
    uint8_t key_length = item_key_length(item);
    struct place place =
        place_of(store, index_hash(&store->index, item->key, key_length), item->key, key_length);
    place.item = item;
    place.slot = slot;
    return place;
}

struct sighting sighting_of(struct store *store, struct item *item)
{
    uint64_t hash = index_hash(&store->index, item->key, item_key_length(item));
    __builtin_prefetch(shard_bucket(index_shard(&store->index, hash), hash));
    return (struct sighting){item, hash, item_usage(item)};
}

bool place_enter_sighting(struct place *place, struct store *store, struct sighting sighting)
{
    struct shard *shard = index_shard(&store->index, sighting.hash);

    lock_acquire(&shard->lock);
    struct probe probe = probe_start(shard, sighting.hash);
    while (probe_next(&probe)) {
        /* Another key may have the chunk by now, so its own hash is taken afresh. */
        if (index_item(&store->index, probe.slot) == sighting.item) {
            *place = place_of_slot(store, probe.slot);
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
    char *cursor = item->key + entry->key_length;

    __atomic_store_n(&item->version, entry->version, __ATOMIC_RELAXED);
    item->bits = bits;
    if (entry->blob != NULL) {
        const void *blob = blob_retain(entry->blob);
        item->inline_length = sizeof blob;
        memcpy(cursor, &blob, sizeof blob);
    } else {
        item->inline_length = (uint16_t)entry->value_length;
        if (entry->value != cursor && entry->value_length > 0)
            memcpy(cursor, entry->value, entry->value_length);
    }
    cursor += item->inline_length;
    if (bits & ITEM_HAS_FLAGS) {
        memcpy(cursor, &entry->flags, sizeof entry->flags);
        cursor += sizeof entry->flags;
    }
    if (bits & ITEM_HAS_CAS)
        memcpy(cursor, &entry->cas, sizeof entry->cas);
}

/* A chunk for the new item, which is the old one's if the class is the same. */
static struct item *claim_memory(struct place *place, unsigned slab_class)
{
    struct slabs *slabs = &place->store->slabs;
    bool in_place = place->item != NULL && slabs_class_of(slabs, place->item) == slab_class;

    place->wanted_class = in_place ? 0 : slab_class;
    if (place->item == NULL && !index_reserve(&place->store->index, place->shard)) {
        place->exhausted = true;
        return NULL;
    }
    return in_place ? place->item : slabs_allocate(slabs, slab_class, ALLOW_PAGE);
}

static void link_chunk(struct place *place, struct item *item)
{
    struct store *store = place->store;

    memcpy(item->key, place->key, place->key_length);
    atomic_store_explicit(&item->key_length, place->key_length, memory_order_release);
    if (place->item != NULL) {
        index_point(&store->index, place->slot, item);
        slabs_free(&store->slabs, place->item);
    } else {
        place->slot = index_insert(&store->index, place->shard, place->hash, item);
    }
    place->item = item;
}

static void stamp(struct place *place, struct change *change, enum origin origin)
{
    change->hash = place->hash;
    change->entry.key = place->key;
    change->entry.key_length = place->key_length;
    if (origin == ORIGIN_IMPORT)
        change->entry.version = ++place->store->timeline.import_version;
    else if (origin != ORIGIN_PEER)
        timeline_record(place->store, change, origin == ORIGIN_ANSWERED);
}

static bool write_item(struct place *place, struct change *put, enum origin origin)
{
    struct store *store = place->store;
    struct slabs *slabs = &store->slabs;
    const struct entry *entry = &put->entry;
    struct item *old = place->item;
    struct blob *old_blob = old ? item_blob(old) : NULL;

    uint8_t bits = bits_for(entry, origin);
    uint32_t size = ITEM_HEADER_SIZE + place->key_length + entry->value_length +
                    item_trailer_size(bits) + (entry->blob ? sizeof(void *) : 0);
    unsigned slab_class = slabs_class_for(slabs, size, bits);

    struct item *item = claim_memory(place, slab_class);
    if (item == NULL) {
        if (place->exhausted)
            store->counters[slab_class].out_of_memory++;
        if (old != NULL)
            place_use(place, 0);
        return false;
    }
    if (old != NULL && old != item)
        count_requested(slabs, slabs_class_of(slabs, old), -(int64_t)item_size(old));
    count_requested(slabs, slab_class, (int64_t)size - (old == item ? item_size(old) : 0));

    stamp(place, put, origin);
    item_set_usage(item, old != NULL ? policy_rewrite(place, entry->heat, size)
                                     : policy_admit(place, entry->heat, size));
    fill(item, entry, bits);
    item->expiry = timeline_to_local(store, entry->expiry);
    if (item != old)
        link_chunk(place, item);
    if (entry->blob != NULL && entry->blob != old_blob)
        pieces_label(entry->blob, place->hash);
    blob_release(old_blob);

    if (item->expiry != 0 && item->expiry < place->shard->next_death)
        atomic_store_explicit(&place->shard->next_death, item->expiry, memory_order_relaxed);
    return true;
}

bool place_write(struct place *place, struct change *put, enum origin origin)
{
    struct entry *entry = &put->entry;

    if (entry->value_length < BLOB_MIN_LENGTH)
        entry->blob = NULL;
    if (entry->value_length < BLOB_MIN_LENGTH || entry->blob != NULL)
        return write_item(place, put, origin);

    bool written = false;
    place->wanted_class = 0;
    place->blob_length = entry->value_length;
    entry->blob = pieces_create(place->store, entry->value_length, false);
    if (entry->blob != NULL && pieces_grow(place->store, entry->blob, entry->value_length, false)) {
        blob_append(entry->blob, entry->value, entry->value_length);
        written = write_item(place, put, origin);
    }
    blob_release(entry->blob);
    entry->blob = NULL;
    return written;
}

void place_make_room(struct place *place)
{
    struct blob *blob = NULL;

    /* Room for a blob is made by taking it and giving it back. Room for its item comes second, or
     * the two would take the same page in turn. */
    if (place->blob_length > 0) {
        blob = store_create_blob(place->store, place->blob_length);
        place->exhausted = blob == NULL || !store_grow_blob(place->store, blob, blob->length);
    }
    if (!place->exhausted)
        place->exhausted = !eviction_make_room(place->store, place->wanted_class, 0);
    blob_release(blob);
}

void place_count_new_value(struct place *place)
{
    item_set_usage(place->item, item_usage(place->item) & ~(uint32_t)USAGE_FETCHED);
    atomic_store_explicit(&place->shard->stored, place->shard->stored + 1, memory_order_relaxed);
}

/* ---- Removing ---- */

void place_clear(struct place *place)
{
    struct slabs *slabs = &place->store->slabs;
    struct item *item = place->item;
    if (item == NULL)
        return;
    struct blob *blob = item_blob(item);

    count_requested(slabs, slabs_class_of(slabs, item), -(int64_t)item_size(item));
    index_remove(place->shard, place->hash, place->slot);
    slabs_free(slabs, item);
    blob_release(blob);
    place->item = NULL;
}

void place_delete(struct place *place, enum origin origin)
{
    if (origin != ORIGIN_IMPORT)
        stamp(place, &(struct change){.kind = CHANGE_REMOVE}, origin);
    place_clear(place);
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

void place_evict(struct place *place)
{
    struct store *store = place->store;
    const struct item *item = place->item;

    count_departure(store, item);
    if (store->journal.forget != NULL && !item_is_flushed(store, item)) {
        struct change removal = {
            .kind = CHANGE_REMOVE,
            .hash = place->hash,
            .entry = {.key = place->key, .key_length = place->key_length, .version = item->version},
        };
        store->journal.forget(store->journal.context, &removal, !is_over(store, item->expiry),
                              item->bits & ITEM_FROM_PEER);
    }
    place_clear(place);
}

/* ---- Reading ---- */

void place_describe(const struct place *place, struct change *state)
{
    state->hash = place->hash;
    if (place->item != NULL) {
        state->kind = CHANGE_PUT;
        item_describe(place->item, &state->entry);
        state->entry.expiry = timeline_to_shared(place->store, place->item->expiry);
    } else {
        state->kind = CHANGE_REMOVE;
        state->entry = (struct entry){.key = place->key,
                                      .key_length = place->key_length,
                                      .version = store_version(place->store) + 1};
    }
}

bool place_use(struct place *place, unsigned usage_bits)
{
    uint32_t old = item_usage(place->item);
    uint32_t usage = policy_hit(place, old) | usage_bits;
    if (usage == old)
        return false;
    item_set_usage(place->item, usage);
    return true;
}
