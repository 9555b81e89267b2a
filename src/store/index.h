/* The hash table, from a key's hash to its item. The hash's high bits pick a shard, and its low
 * bits a bucket in that shard's table. Eight bits between them are kept in the slot as a tag, so
 * that a lookup seldom reads the wrong item.
 *
 * A bucket is one cache line of ten slots. An item whose bucket is full goes to the next one with
 * room, and the buckets it passed count that. Each shard doubles its own small table, so no request
 * waits for the whole index. All tables of one size share a mapping, which can use huge pages.
 *
 * Functions that take a shard need its lock. */
#ifndef STORE_INDEX_H
#define STORE_INDEX_H

#include "base/lock.h"
#include "base/memory.h"
#include "store/item.h"

#ifdef __SSE2__
#include <emmintrin.h>
#endif

#define BUCKET_SLOTS 10
#define INDEX_LEVELS 24
#define REFERENCE_UNIT 8

struct bucket {
    uint8_t tags[BUCKET_SLOTS]; /* 0 is an empty slot */
    uint8_t high[BUCKET_SLOTS]; /* with `low`, the item's place in the arena */
    uint32_t passed;
    uint32_t low[BUCKET_SLOTS];
};

struct shard {
    _Alignas(CACHE_LINE) struct lock lock;
    _Atomic uint8_t level;            /* the table has 2^level buckets */
    _Atomic(struct bucket *) buckets; /* without the lock, good only for a prefetch */
    uint32_t count;
    _Atomic uint32_t next_death; /* no item here is dead before this local second */
    _Atomic uint64_t stored;
};

struct level {
    struct bucket *tables;
    uint32_t handed_out;
    uint32_t in_use;
};

struct index {
    struct shard *shards;
    uint32_t shard_count;
    uint64_t seed;
    char *arena;
    _Alignas(CACHE_LINE) struct lock levels_lock; /* after a shard's */
    struct level levels[INDEX_LEVELS];
    uint32_t straggler; /* index_maintain's cursor */
};

struct slot {
    struct bucket *bucket;
    unsigned number;
};

bool index_init(struct index *index, uint32_t shard_count, uint64_t seed, char *arena);
void index_destroy(struct index *index);
uint64_t index_hash(const struct index *index, const char *key, size_t length);

/* Grows the table if one more item would crowd it, which moves every slot. False when it is full
 * and cannot grow. */
bool index_reserve(struct index *index, struct shard *shard);
struct slot index_insert(struct index *index, struct shard *shard, uint64_t hash,
                         struct item *item);
void index_remove(struct shard *shard, uint64_t hash, struct slot slot);

/* Starts to load the buckets and items of these hashes. Call it holding no lock. */
void index_prefetch(struct index *index, const uint64_t *hashes, size_t count);

/* The visitor may remove the slot that it is given. */
typedef void slot_visitor(void *context, struct slot slot, struct item *item);
void index_visit(struct index *index, struct shard *shard, slot_visitor *visitor, void *context);

/* Grows a shard that most others have left behind, so that their old mapping can go. True if there
 * is more of that to do. One thread, holding no lock. */
bool index_maintain(struct index *index);
void index_stats(struct index *index, struct store_stats *stats);

static inline struct shard *index_shard(const struct index *index, uint64_t hash)
{
    return &index->shards[(hash >> 40) & (index->shard_count - 1)];
}

static inline uint8_t hash_tag(uint64_t hash)
{
    uint8_t tag = (uint8_t)(hash >> 32);
    return tag + (tag == 0);
}

static inline uint32_t shard_mask(const struct shard *shard)
{
    return (1U << atomic_load_explicit(&shard->level, memory_order_acquire)) - 1;
}

static inline struct bucket *shard_bucket(const struct shard *shard, uint64_t position)
{
    uint32_t mask = shard_mask(shard);
    return atomic_load_explicit(&shard->buckets, memory_order_relaxed) + (position & mask);
}

/* One bit for each slot with this tag. */
static inline unsigned bucket_match(const struct bucket *bucket, uint8_t tag)
{
#ifdef __SSE2__
    __m128i tags = _mm_load_si128((const __m128i *)(const void *)bucket);
    return (unsigned)_mm_movemask_epi8(_mm_cmpeq_epi8(tags, _mm_set1_epi8((char)tag))) &
           ((1U << BUCKET_SLOTS) - 1);
#else
    unsigned matches = 0;
    for (unsigned number = 0; number < BUCKET_SLOTS; number++)
        matches |= (unsigned)(bucket->tags[number] == tag) << number;
    return matches;
#endif
}

static inline struct item *index_item(const struct index *index, struct slot slot)
{
    uint64_t cursor =
        (uint64_t)slot.bucket->high[slot.number] << 32 | slot.bucket->low[slot.number];
    return (void *)(index->arena + cursor * REFERENCE_UNIT);
}

static inline void index_point(const struct index *index, struct slot slot, const struct item *item)
{
    uint64_t cursor = (uint64_t)((const char *)item - index->arena) / REFERENCE_UNIT;
    slot.bucket->high[slot.number] = (uint8_t)(cursor >> 32);
    slot.bucket->low[slot.number] = (uint32_t)cursor;
}

/* Walks the slots whose tag matches a hash. */
struct probe {
    const struct shard *shard;
    uint64_t hash;
    uint32_t distance;
    unsigned matches;
    struct slot slot;
};

static inline struct probe probe_start(const struct shard *shard, uint64_t hash)
{
    struct bucket *bucket = shard_bucket(shard, hash);
    return (struct probe){shard, hash, 0, bucket_match(bucket, hash_tag(hash)), {bucket, 0}};
}

static inline bool probe_next(struct probe *probe)
{
    while (probe->matches == 0) {
        if (probe->slot.bucket->passed == 0 || probe->distance == shard_mask(probe->shard))
            return false;
        probe->slot.bucket = shard_bucket(probe->shard, probe->hash + ++probe->distance);
        probe->matches = bucket_match(probe->slot.bucket, hash_tag(probe->hash));
    }
    probe->slot.number = (unsigned)__builtin_ctz(probe->matches);
    probe->matches &= probe->matches - 1;
    return true;
}

#endif
