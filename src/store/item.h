/* An item, as it lies in its chunk:
 *
 *   | version | expiry | usage | value length | key length | bits | key | value | flags | token |
 *        8        4        4          2             1         1                    0|4     0|8
 *
 * Flags take room only when they are not 0, and the CAS token only when it is not the version.
 * A large item has a pointer to its blob in place of the value.
 *
 * The shard's lock guards an item. The eviction hand alone looks without it, holding the class's
 * lock instead, and only at the usage, the version and the key, which never changes while the
 * chunk is in use.
 */
#ifndef STORE_ITEM_H
#define STORE_ITEM_H

#include <stddef.h>
#include <string.h>

#include "store/store.h"

struct item {
    uint64_t version; /* in a free chunk, the link to the next one */
    uint32_t expiry;  /* in local seconds; 0 is never */
    _Atomic uint32_t usage;
    uint16_t inline_length;
    _Atomic uint8_t key_length; /* 0 until the key is written, and in a free chunk */
    uint8_t bits;
    char key[];
};

#define ITEM_HEADER_SIZE offsetof(struct item, key)
#define ITEM_TRAILER_MAX (sizeof(uint32_t) + sizeof(uint64_t))

enum item_bit {
    ITEM_HAS_FLAGS = 1 << 0,
    ITEM_HAS_CAS = 1 << 1,
    ITEM_HAS_BLOB = 1 << 2,
    ITEM_STALE = 1 << 3,
    ITEM_WON = 1 << 4,
    ITEM_BINARY_KEY = 1 << 5,
    ITEM_FROM_PEER = 1 << 6,
    ITEM_SUSPECT = 1 << 7,
};

/* The usage says how much and when an item was last used:
 *
 *   | second, 21 bits | epoch, 7 bits | 0 | fetched | heat, 2 bits |
 *   | second, 28 bits                 | 1 | fetched | heat, 2 bits |   long idle
 *
 * store_maintain changes the first form into the second before its seconds come round again. */
enum usage_field {
    USAGE_HEAT = 3, /* reads raise it; see policy.h */
    USAGE_FETCHED = 1 << 2,
    USAGE_LONG_IDLE = 1 << 3,
    USAGE_FLAG_BITS = 4,
    USAGE_EPOCH_BITS = 7,
    USAGE_EPOCHS = 1 << USAGE_EPOCH_BITS,
};

#define LONG_IDLE_SECONDS (1U << 18) /* three days */

static inline uint32_t item_usage(const struct item *item)
{
    return atomic_load_explicit(&item->usage, memory_order_relaxed);
}

static inline void item_set_usage(struct item *item, uint32_t usage)
{
    atomic_store_explicit(&item->usage, usage, memory_order_relaxed);
}

static inline uint32_t usage_at(uint32_t second, uint32_t epoch)
{
    return (second << USAGE_EPOCH_BITS | epoch % USAGE_EPOCHS) << USAGE_FLAG_BITS;
}

static inline uint32_t usage_epoch(uint32_t usage)
{
    return (usage >> USAGE_FLAG_BITS) % USAGE_EPOCHS;
}

static inline uint32_t usage_idle_seconds(uint32_t usage, uint32_t now)
{
    unsigned shift = USAGE_FLAG_BITS + (usage & USAGE_LONG_IDLE ? 0 : USAGE_EPOCH_BITS);
    uint32_t idle = (now - (usage >> shift)) << shift;
    /* Another thread may have seen the next second already. */
    return idle > INT32_MAX ? 0 : idle >> shift;
}

static inline void item_mark_if_long_idle(struct item *item, uint32_t now)
{
    uint32_t usage = item_usage(item);
    uint32_t idle = usage_idle_seconds(usage, now);
    if (idle >= LONG_IDLE_SECONDS)
        item_set_usage(item, (now - idle) << USAGE_FLAG_BITS | USAGE_LONG_IDLE |
                                 (usage & (USAGE_FETCHED | USAGE_HEAT)));
}

/* For the hand, which does not hold the shard's lock. */
static inline uint64_t item_version(const struct item *item)
{
    return __atomic_load_n(&item->version, __ATOMIC_RELAXED);
}

static inline uint8_t item_key_length(const struct item *item)
{
    return atomic_load_explicit(&item->key_length, memory_order_acquire);
}

static inline struct blob *item_blob(const struct item *item)
{
    void *blob = NULL;
    if (item->bits & ITEM_HAS_BLOB)
        memcpy(&blob, item->key + item_key_length(item), sizeof blob);
    return blob;
}

static inline uint32_t item_trailer_size(unsigned bits)
{
    return (bits & ITEM_HAS_FLAGS ? sizeof(uint32_t) : 0) +
           (bits & ITEM_HAS_CAS ? sizeof(uint64_t) : 0);
}

/* With its blob. */
static inline uint32_t item_size(const struct item *item)
{
    const struct blob *blob = item_blob(item);
    return ITEM_HEADER_SIZE + item_key_length(item) + item->inline_length +
           item_trailer_size(item->bits) + (blob ? blob->length : 0);
}

/* Everything but the expiry, which an entry counts on another clock. */
static inline void item_describe(const struct item *item, struct entry *entry)
{
    uint8_t key_length = item_key_length(item);
    struct blob *blob = item_blob(item);
    const char *trailer = item->key + key_length + item->inline_length;

    *entry = (struct entry){
        .key = item->key,
        .key_length = key_length,
        .blob = blob,
        .value = blob ? NULL : item->key + key_length,
        .value_length = blob ? blob->length : item->inline_length,
        .version = item->version,
        .cas = item->version,
        .heat = item_usage(item) & USAGE_HEAT,
        .has_cas = item->bits & ITEM_HAS_CAS,
        .stale = item->bits & ITEM_STALE,
        .won = item->bits & ITEM_WON,
        .binary_key = item->bits & ITEM_BINARY_KEY,
    };
    if (item->bits & ITEM_HAS_FLAGS) {
        memcpy(&entry->flags, trailer, sizeof entry->flags);
        trailer += sizeof entry->flags;
    }
    if (entry->has_cas)
        memcpy(&entry->cas, trailer, sizeof entry->cas);
}

#endif
