/* A key's place in the store, held under its shard's lock. Every item is written and removed
 * through here, which is why no command can miss the journal. */
#ifndef STORE_CURSOR_H
#define STORE_CURSOR_H

#include "store/state.h"

struct place {
    struct store *store;
    struct shard *shard;
    uint64_t hash;
    const char *key;
    uint8_t key_length;
    struct item *item; /* NULL when the key is absent; it may be dead */
    struct slot slot;

    /* What the last failed write lacked, and whether making room has failed too. */
    unsigned wanted_class;
    uint32_t blob_length; /* of the blob that it had to make, or 0 */
    bool exhausted;
};

enum origin {
    ORIGIN_CLIENT,
    ORIGIN_ANSWERED, /* a client of the peer, which learns of the change from the answer */
    ORIGIN_IMPORT,
    ORIGIN_PEER, /* has its version already */
};

static inline struct place place_of(struct store *store, uint64_t hash, const char *key,
                                    uint8_t key_length)
{
    return (struct place){.store = store,
                          .shard = index_shard(&store->index, hash),
                          .hash = hash,
                          .key = key,
                          .key_length = key_length};
}

/* Locks the shard and finds the key. */
static inline void place_enter(struct place *place)
{
    lock_acquire(&place->shard->lock);
    struct probe probe = probe_start(place->shard, place->hash);
    while (probe_next(&probe)) {
        struct item *item = index_item(&place->store->index, probe.slot);
        if (item_key_length(item) == place->key_length &&
            memcmp(item->key, place->key, place->key_length) == 0) {
            place->item = item;
            place->slot = probe.slot;
            return;
        }
    }
    place->item = NULL;
}

static inline void place_leave(struct place *place)
{
    lock_release(&place->shard->lock);
}

/* The place of an item that a walk over a locked shard has met. */
struct place place_of_slot(struct store *store, struct slot slot);
/* Under the lock of the item's class. Starts to load the bucket that entering will need. */
struct sighting sighting_of(struct store *store, struct item *item);
/* Locks the shard. False, and unlocked again, if the item has left it since it was sighted. */
bool place_enter_sighting(struct place *place, struct store *store, struct sighting sighting);

/* Makes a put the key's item, whose old value it may point to. It keeps the item's usage.
 * False, with nothing changed, when memory is short: leave, call place_make_room and start again,
 * unless the place is exhausted. */
bool place_write(struct place *place, struct change *put, enum origin origin);
void place_make_room(struct place *place);
/* After a write that made a new value, rather than changing what is known about the old one. */
void place_count_new_value(struct place *place);

/* Removes the key on purpose, so on the peer too, whether or not it is here. */
void place_delete(struct place *place, enum origin origin);
/* Evicts the item, or reclaims it if it is dead. */
void place_evict(struct place *place);
/* Frees the item and tells nobody. */
void place_clear(struct place *place);

/* The item as a put, or else a removal of everything there has been. */
void place_describe(const struct place *place, struct change *state);
/* Counts a read. True if that told the store something new. */
bool place_use(struct place *place, unsigned usage_bits);

#endif
