/* A ghost is the trace of an evicted key: 24 bits of its hash, and the epoch of the eviction. It
 * tells the policy of a key that comes back. Ghosts lie in the empty slots of the index, so they
 * take no memory and no cache miss, and a table forgets them when it grows. What other removals
 * leave in a slot passes for the ghost of some random key.
 *
 * All of these need the shard's lock. */
#ifndef STORE_GHOSTS_H
#define STORE_GHOSTS_H

#include "store/index.h"

#define GHOST_EPOCH_MASK 0xffU
#define NO_GHOST UINT32_MAX /* as an age */

/* In the slot that the key has just left. */
static inline void ghost_leave(struct slot slot, uint64_t hash, uint32_t epoch)
{
    slot.bucket->low[slot.number] =
        ((uint32_t)hash & ~GHOST_EPOCH_MASK) | (epoch & GHOST_EPOCH_MASK);
}

static inline void ghost_erase(struct slot slot)
{
    slot.bucket->low[slot.number] = 0;
}

static inline uint32_t ghost_age(uint32_t ghost, uint32_t epoch)
{
    return ghost == 0 ? NO_GHOST : (epoch - ghost) & GHOST_EPOCH_MASK;
}

static inline bool ghost_is_of(uint32_t ghost, uint64_t hash)
{
    return (ghost ^ (uint32_t)hash) <= GHOST_EPOCH_MASK;
}

/* How many epochs ago the key was evicted. */
static inline uint32_t ghost_find(const struct shard *shard, uint64_t hash, uint32_t epoch)
{
    const struct bucket *bucket = shard_bucket(shard, hash);

    for (unsigned empty = bucket_match(bucket, 0); empty != 0; empty &= empty - 1) {
        uint32_t ghost = bucket->low[__builtin_ctz(empty)];
        if (ghost_is_of(ghost, hash))
            return ghost_age(ghost, epoch);
    }
    return NO_GHOST;
}

/* Like ghost_find, for a key that is about to take the first empty slot of its bucket. The ghost in
 * that slot moves over the key's own, or else over the oldest. */
static inline uint32_t ghost_take(const struct shard *shard, uint64_t hash, uint32_t epoch)
{
    struct bucket *bucket = shard_bucket(shard, hash);
    unsigned empty = bucket_match(bucket, 0);
    if (empty == 0)
        return NO_GHOST;
    uint32_t first = bucket->low[__builtin_ctz(empty)];
    uint64_t oldest = 0; /* its age, then its slot */

    for (; empty != 0; empty &= empty - 1) {
        unsigned number = (unsigned)__builtin_ctz(empty);
        uint32_t age = ghost_age(bucket->low[number], epoch);
        if (ghost_is_of(bucket->low[number], hash)) {
            bucket->low[number] = first;
            return age;
        }
        oldest = LARGER(oldest, (uint64_t)age << 32 | number);
    }
    bucket->low[(uint32_t)oldest] = first;
    return NO_GHOST;
}

#endif
