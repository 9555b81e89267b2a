/* A cursor points at one key of the store, whether or not the key has an item, and holds the lock
 * of its shard. Every item is written and removed through a cursor, which reports the change to the
 * journal. That is why no command can miss replication. */
#ifndef STORE_CURSOR_H
#define STORE_CURSOR_H

#include "store/state.h"

struct cursor {
    struct store *store;
    struct shard *shard;
    uint64_t hash;
    const char *key;
    uint8_t key_length;
    struct item *item; /* NULL when the key is absent; it may be dead */
    struct slot slot;

    /* After a write that failed for lack of memory: what it needed, and whether eviction has failed
     * too. */
    unsigned wanted_class;
    uint32_t blob_length; /* of the blob that it had to make, or 0 */
    bool exhausted;
};

enum origin {
    ORIGIN_CLIENT,
    ORIGIN_ANSWERED, /* a client of the peer, which learns of the change from the answer */
    ORIGIN_IMPORT,
    ORIGIN_PEER, /* this and the next have their versions already */
    ORIGIN_SAVED,
};

static inline struct cursor cursor_for_key(struct store *store, uint64_t hash, const char *key,
                                           uint8_t key_length)
{
    return (struct cursor){.store = store,
                           .shard = index_shard(&store->index, hash),
                           .hash = hash,
                           .key = key,
                           .key_length = key_length};
}

/* Locks the shard and finds the key. */
static inline void cursor_lock(struct cursor *cursor)
{
    lock_acquire(&cursor->shard->lock);
    struct probe probe = probe_start(cursor->shard, cursor->hash);
    while (probe_next(&probe)) {
        struct item *item = index_item(&cursor->store->index, probe.slot);
        if (item_key_length(item) == cursor->key_length &&
            memcmp(item->key, cursor->key, cursor->key_length) == 0) {
            cursor->item = item;
            cursor->slot = probe.slot;
            return;
        }
    }
    cursor->item = NULL;
}

static inline void cursor_unlock(struct cursor *cursor)
{
    lock_release(&cursor->shard->lock);
}

/* A cursor at an item that was met in a walk over a locked shard. */
struct cursor cursor_at_slot(struct store *store, struct slot slot);
/* Call it under the lock of the item's class. It also prefetches the bucket for cursor_lock_handle.
 */
struct item_handle handle_of(struct store *store, struct item *item);
/* Locks the shard of the handle's item. False, and unlocked again, if the item has gone since the
 * handle was taken. */
bool cursor_lock_handle(struct cursor *cursor, struct store *store, struct item_handle handle);

/* Stores the put as the key's item, which keeps its usage. The put may point into the old value.
 * False, with nothing changed, when memory is short. Unless the cursor is `exhausted`, the caller
 * then unlocks, calls cursor_make_room and starts again. */
bool cursor_write(struct cursor *cursor, struct change *put, enum origin origin);
void cursor_make_room(struct cursor *cursor);
/* After a write that made a new value, rather than changing what is known about the old one. */
void cursor_count_new_value(struct cursor *cursor);

/* Deletes the key and journals that, even if it is absent here, because the peer may have it. */
void cursor_delete(struct cursor *cursor, enum origin origin);
/* Evicts the item, or reclaims it if it is dead. */
void cursor_evict(struct cursor *cursor);
/* Frees the item and tells nobody. */
void cursor_clear(struct cursor *cursor);

/* The key's state as a change: a put of its item, or a removal if it has none. */
void cursor_describe(const struct cursor *cursor, struct change *state);
/* Counts a read. True if that changed the usage, in which case the peer should hear of it. */
bool cursor_use(struct cursor *cursor, unsigned usage_bits);

/* ---- observer.c ---- */

struct observed_item cursor_observe(const struct cursor *cursor);
/* Tells the store's observer, if there is one and the cursor has a live item. */
void cursor_announce(const struct cursor *cursor, enum item_event event);

#endif
