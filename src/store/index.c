#include "store/index.h"

#include <stdlib.h>
#include <sys/mman.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#define FIRST_LEVEL 1
#define LOAD_PERCENT 85
#define HUGE_LEVEL_BYTES (4U << 20)
#define VISIT_LOOKAHEAD 2
#define PREFETCH_GROUP 32
#define PREFETCH_LINES 3

_Static_assert(sizeof(struct bucket) == CACHE_LINE, "a lookup touches one line of the index");

uint64_t index_hash(const struct index *index, const char *key, size_t length)
{
    return XXH3_64bits_withSeed(key, length, index->seed);
}

static size_t level_bytes(const struct index *index, unsigned level)
{
    return ((size_t)index->shard_count << level) * sizeof(struct bucket);
}

/* Each shard takes a table of a level once, so the mapping never runs out. */
static struct bucket *take_table(struct index *index, unsigned number)
{
    struct level *level = &index->levels[number];
    struct bucket *table = NULL;

    lock_acquire(&index->levels_lock);
    if (level->tables == NULL) {
        size_t bytes = level_bytes(index, number);
        void *tables = mmap(NULL, bytes, PROT_READ | PROT_WRITE,
                            MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
        level->tables = tables == MAP_FAILED ? NULL : tables;
        if (level->tables != NULL && bytes >= HUGE_LEVEL_BYTES)
            madvise(tables, bytes, MADV_HUGEPAGE);
    }
    if (level->tables != NULL) {
        table = level->tables + ((size_t)level->handed_out++ << number);
        level->in_use++;
    }
    lock_release(&index->levels_lock);
    return table;
}

bool index_init(struct index *index, uint32_t shard_count, uint64_t seed, char *arena)
{
    index->shard_count = shard_count;
    index->seed = seed;
    index->arena = arena;
    index->shards = memory_allocate(shard_count * sizeof *index->shards);
    for (struct shard *shard = index->shards; shard < index->shards + shard_count; shard++) {
        shard->level = FIRST_LEVEL;
        shard->buckets = take_table(index, FIRST_LEVEL);
        if (shard->buckets == NULL) {
            index_destroy(index);
            return false;
        }
    }
    return true;
}

void index_destroy(struct index *index)
{
    for (unsigned level = 0; level < INDEX_LEVELS; level++) {
        if (index->levels[level].tables != NULL)
            munmap(index->levels[level].tables, level_bytes(index, level));
    }
    free(index->shards);
}

struct slot index_insert(struct index *index, struct shard *shard, uint64_t hash, struct item *item)
{
    for (uint64_t position = hash;; position++) {
        struct bucket *bucket = shard_bucket(shard, position);
        unsigned empty = bucket_match(bucket, 0);
        if (empty != 0) {
            struct slot slot = {bucket, (unsigned)__builtin_ctz(empty)};
            bucket->tags[slot.number] = hash_tag(hash);
            index_point(index, slot, item);
            shard->count++;
            return slot;
        }
        bucket->passed++;
    }
}

void index_remove(struct shard *shard, uint64_t hash, struct slot slot)
{
    for (uint64_t position = hash; shard_bucket(shard, position) != slot.bucket; position++)
        shard_bucket(shard, position)->passed--;
    slot.bucket->tags[slot.number] = 0;
    shard->count--;
}

/* The item that a hash probably leads to, or NULL. Good only for a prefetch. */
static const char *guess_item(struct index *index, uint64_t hash)
{
    struct shard *shard = index_shard(index, hash);
    if (!lock_try(&shard->lock))
        return NULL;
    struct probe probe = probe_start(shard, hash);
    const char *item = probe_next(&probe) ? (const char *)index_item(index, probe.slot) : NULL;
    lock_release(&shard->lock);
    return item;
}

/* Each kind of load has a loop of its own, with no lock inside, so that the cache misses and the
 * page table walks overlap. */
static void prefetch_group(struct index *index, const uint64_t *hashes, size_t count)
{
    const char *items[PREFETCH_GROUP];
    size_t found = 0;

    for (size_t number = 0; number < count; number++)
        __builtin_prefetch(shard_bucket(index_shard(index, hashes[number]), hashes[number]));
    for (size_t number = 0; number < count; number++) {
        items[found] = guess_item(index, hashes[number]);
        found += items[found] != NULL;
    }
    for (size_t line = 0; line < PREFETCH_LINES; line++) {
        for (size_t number = 0; number < found; number++)
            __builtin_prefetch(items[number] + line * CACHE_LINE);
    }
}

void index_prefetch(struct index *index, const uint64_t *hashes, size_t count)
{
    for (size_t start = 0; start < count; start += PREFETCH_GROUP)
        prefetch_group(index, hashes + start, SMALLER(count - start, PREFETCH_GROUP));
}

static unsigned occupied(const struct bucket *bucket)
{
    return ~bucket_match(bucket, 0) & ((1U << BUCKET_SLOTS) - 1);
}

static void prefetch_items(const struct index *index, struct bucket *bucket)
{
    for (unsigned rest = occupied(bucket); rest != 0; rest &= rest - 1) {
        char *item =
            (char *)index_item(index, (struct slot){bucket, (unsigned)__builtin_ctz(rest)});
        __builtin_prefetch(item);
        __builtin_prefetch(item + CACHE_LINE);
    }
}

static void visit_table(struct index *index, struct bucket *table, uint32_t size,
                        slot_visitor *visitor, void *context)
{
    for (uint32_t position = 0; position < size + VISIT_LOOKAHEAD; position++) {
        if (position < size)
            prefetch_items(index, &table[position]);
        if (position < VISIT_LOOKAHEAD)
            continue;
        struct bucket *bucket = &table[position - VISIT_LOOKAHEAD];
        for (unsigned rest = occupied(bucket); rest != 0; rest &= rest - 1) {
            struct slot slot = {bucket, (unsigned)__builtin_ctz(rest)};
            visitor(context, slot, index_item(index, slot));
        }
    }
}

void index_visit(struct index *index, struct shard *shard, slot_visitor *visitor, void *context)
{
    if (shard->count > 0)
        visit_table(index, shard->buckets, shard_mask(shard) + 1, visitor, context);
}

struct growth {
    struct index *index;
    struct shard *shard;
};

static void reinsert(void *context, struct slot slot, struct item *item)
{
    const struct growth *growth = context;
    (void)slot;
    index_insert(growth->index, growth->shard,
                 index_hash(growth->index, item->key, item_key_length(item)), item);
}

static bool grow(struct index *index, struct shard *shard)
{
    unsigned old_level = shard->level;
    struct bucket *old_table = shard->buckets;
    struct bucket *table = old_level + 1 < INDEX_LEVELS ? take_table(index, old_level + 1) : NULL;
    if (table == NULL)
        return false;

    /* In this order, so that a prefetch never points beyond a table. */
    shard->buckets = table;
    shard->level = (uint8_t)(old_level + 1);
    shard->count = 0;
    visit_table(index, old_table, 1U << old_level, reinsert, &(struct growth){index, shard});

    lock_acquire(&index->levels_lock);
    index->levels[old_level].in_use--;
    lock_release(&index->levels_lock);
    return true;
}

bool index_reserve(struct index *index, struct shard *shard)
{
    uint64_t slots = (uint64_t)BUCKET_SLOTS << shard->level;
    return shard->count * UINT64_C(100) < slots * LOAD_PERCENT || grow(index, shard) ||
           shard->count < slots;
}

/* Needs the levels' lock. */
static unsigned lowest_level(const struct index *index)
{
    unsigned level = FIRST_LEVEL;
    while (index->levels[level].tables == NULL)
        level++;
    return level;
}

static bool is_left_behind(const struct index *index, unsigned level)
{
    return index->levels[level].handed_out == index->shard_count &&
           index->levels[level].in_use <= index->shard_count / 4 * 3;
}

bool index_maintain(struct index *index)
{
    lock_acquire(&index->levels_lock);
    unsigned lowest = lowest_level(index);
    bool behind = is_left_behind(index, lowest);
    struct bucket *unused = NULL;
    if (behind && index->levels[lowest].in_use == 0) {
        unused = index->levels[lowest].tables;
        index->levels[lowest].tables = NULL;
    }
    lock_release(&index->levels_lock);

    if (unused != NULL)
        return munmap(unused, level_bytes(index, lowest)) == 0;
    for (uint32_t seen = 0; behind && seen < index->shard_count; seen++) {
        struct shard *shard = &index->shards[index->straggler++ & (index->shard_count - 1)];
        if (shard->level != lowest)
            continue;
        lock_acquire(&shard->lock);
        bool grown = shard->level != lowest || grow(index, shard);
        lock_release(&shard->lock);
        return grown;
    }
    return false;
}

void index_stats(struct index *index, struct store_stats *stats)
{
    stats->index_bytes = index->shard_count * sizeof *index->shards;
    lock_acquire(&index->levels_lock);
    for (unsigned number = 0; number < INDEX_LEVELS; number++) {
        const struct level *level = &index->levels[number];
        if (level->tables != NULL)
            stats->index_bytes += ((uint64_t)level->handed_out << number) * sizeof(struct bucket);
        stats->index_slots += ((uint64_t)level->in_use << number) * BUCKET_SLOTS;
    }
    stats->index_growing = is_left_behind(index, lowest_level(index));
    lock_release(&index->levels_lock);
}
