/* A key's place in the store, held under its shard's lock. Every item is written and removed
 * through here, which is why no command can miss the journal. */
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

/* The place of an item that a walk over a locked shard has met. */
struct cursor cursor_at_slot(struct store *store, struct slot slot);
/* Under the lock of the item's class. Starts to load the bucket that entering will need. */
struct item_handle handle_of(struct store *store, struct item *item);
/* Locks the shard. False, and unlocked again, if the item has left it since it was sighted. */
bool cursor_lock_handle(struct cursor *cursor, struct store *store, struct item_handle handle);

/* Makes a put the key's item, whose old value it may point to. It keeps the item's usage.
 * False, with nothing changed, when memory is short: leave, call cursor_make_room and start again,
 * unless the place is exhausted. */
bool cursor_write(struct cursor *cursor, struct change *put, enum origin origin);
void cursor_make_room(struct cursor *cursor);
/* After a write that made a new value, rather than changing what is known about the old one. */
void cursor_count_new_value(struct cursor *cursor);

/* Removes the key on purpose, so on the peer too, whether or not it is here. */
void cursor_delete(struct cursor *cursor, enum origin origin);
/* Evicts the item, or reclaims it if it is dead. */
void cursor_evict(struct cursor *cursor);
/* Frees the item and tells nobody. */
void cursor_clear(struct cursor *cursor);

/* The item as a put, or else a removal of everything there has been. */
void cursor_describe(const struct cursor *cursor, struct change *state);
/* Counts a read. True if that told the store something new. */
bool cursor_use(struct cursor *cursor, unsigned usage_bits);

#endif
