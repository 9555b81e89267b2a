#include "replication/removals.h"

#include <stdlib.h>
#include <xxhash.h>

#include "base/memory.h"

#define BYTES_PER_CHAIN 256
#define FILTER_MIN (64U << 10)
#define FILTER_SHARE 16

/* A record never wraps: one that starts near the end of the ring runs on into spare bytes. */
struct record {
    uint64_t version;
    uint64_t previous; /* in its chain, which ends at any position before the tail */
    uint8_t key_length;
    char key[];
};

static uint64_t record_size(unsigned key_length)
{
    size_t alignment = _Alignof(struct record);
    return (offsetof(struct record, key) + key_length + alignment - 1) / alignment * alignment;
}

static struct record *record_at(const struct removals *removals, uint64_t position)
{
    return (void *)(removals->ring + position % removals->capacity);
}

static bool is_for(const struct record *record, const struct entry *entry)
{
    return record->key_length == entry->key_length &&
           memcmp(record->key, entry->key, entry->key_length) == 0;
}

void removals_init(struct removals *removals, uint64_t budget)
{
    uint64_t chain_count = 1;
    while (chain_count * 2 * BYTES_PER_CHAIN <= budget)
        chain_count *= 2;

    *removals = (struct removals){
        .capacity = budget / CACHE_LINE * CACHE_LINE,
        .chain_mask = chain_count - 1,
        .filter_length =
            (uint32_t)SMALLER(LARGER(budget / FILTER_SHARE, FILTER_MIN), WIRE_FILTER_MAX),
    };
    removals->head = removals->tail = removals->capacity;
    removals->ring = memory_reserve(removals->capacity + record_size(KEY_MAX_LENGTH));
    removals->chains = memory_reserve(chain_count * sizeof *removals->chains);
    removals->filter = memory_reserve(removals->filter_length);
}

void removals_destroy(struct removals *removals)
{
    free(removals->ring);
    free(removals->chains);
    free(removals->filter);
}

/* ---- The horizon ---- */

struct filter_bits {
    uint32_t positions[2];
};

static struct filter_bits bits_of(const char *key, uint8_t key_length, uint32_t filter_length)
{
    uint64_t hash = XXH3_64bits(key, key_length);
    uint32_t count = filter_length * 8;
    return (struct filter_bits){{(uint32_t)hash % count, (uint32_t)(hash >> 32) % count}};
}

bool horizon_covers(const struct horizon *horizon, const struct entry *entry)
{
    if (entry->version > horizon->version)
        return false;
    if (horizon->filter_length == 0)
        return true;
    struct filter_bits bits = bits_of(entry->key, entry->key_length, horizon->filter_length);
    for (size_t number = 0; number < COUNT_OF(bits.positions); number++) {
        uint32_t position = bits.positions[number];
        if (!((uint8_t)horizon->filter[position / 8] >> position % 8 & 1))
            return false;
    }
    return true;
}

void removals_lose(struct removals *removals, const struct entry *entry)
{
    struct filter_bits bits = bits_of(entry->key, entry->key_length, removals->filter_length);

    for (size_t number = 0; number < COUNT_OF(bits.positions); number++) {
        uint32_t position = bits.positions[number];
        ((uint8_t *)removals->filter)[position / 8] |= 1U << position % 8;
    }
    removals->lost = LARGER(removals->lost, entry->version);
}

static void lose_oldest(struct removals *removals)
{
    const struct record *record = record_at(removals, removals->tail);

    removals_lose(removals, &(struct entry){.key = record->key,
                                            .key_length = record->key_length,
                                            .version = record->version});
    removals->tail += record_size(record->key_length);
}

void removals_lose_all(struct removals *removals, uint64_t version)
{
    removals->lost = LARGER(removals->lost, version);
    removals->lost_any_key = true;
}

struct horizon removals_horizon(const struct removals *removals)
{
    return (struct horizon){
        removals->lost, removals->filter,
        removals->lost == 0 || removals->lost_any_key ? 0 : removals->filter_length};
}

/* ---- The ring ---- */

void removals_add(struct removals *removals, const struct change *removal)
{
    const struct entry *entry = &removal->entry;
    uint64_t size = record_size(entry->key_length);
    uint64_t *chain = &removals->chains[removal->hash & removals->chain_mask];

    while (removals_bytes(removals) + size > removals->capacity)
        lose_oldest(removals);
    /* A lock that is taken and dropped all day must not make its chain long. */
    uint64_t previous = *chain;
    if (previous >= removals->tail && is_for(record_at(removals, previous), entry))
        previous = record_at(removals, previous)->previous;

    struct record *record = record_at(removals, removals->head);
    record->version = entry->version;
    record->previous = previous;
    record->key_length = entry->key_length;
    memcpy(record->key, entry->key, entry->key_length);
    *chain = removals->head;
    removals->head += size;
}

uint64_t removals_find(const struct removals *removals, const struct change *change)
{
    if (removals_bytes(removals) == 0)
        return 0;
    uint64_t position = removals->chains[change->hash & removals->chain_mask];
    for (; position >= removals->tail; position = record_at(removals, position)->previous) {
        if (is_for(record_at(removals, position), &change->entry))
            return record_at(removals, position)->version;
    }
    return 0;
}

void removals_visit(const struct removals *removals, uint64_t since, change_visitor *visitor,
                    void *context)
{
    struct change removal = {.kind = CHANGE_REMOVE};

    for (uint64_t position = removals->tail; position < removals->head;) {
        const struct record *record = record_at(removals, position);
        removal.entry.key = record->key;
        removal.entry.key_length = record->key_length;
        removal.entry.version = record->version;
        if (record->version > since)
            visitor(context, &removal);
        position += record_size(record->key_length);
    }
}

void removals_trim(struct removals *removals, uint64_t acknowledged)
{
    while (removals_bytes(removals) > 0 &&
           record_at(removals, removals->tail)->version <= acknowledged)
        removals->tail += record_size(record_at(removals, removals->tail)->key_length);

    /* Starting over whenever it is empty, a healthy pair touches few of the ring's pages. */
    uint64_t offset = removals->head % removals->capacity;
    if (removals_bytes(removals) == 0 && offset != 0)
        removals->head = removals->tail = removals->head - offset + removals->capacity;

    if (removals->lost != 0 && removals->lost <= acknowledged) {
        removals->lost = 0;
        removals->lost_any_key = false;
        memset(removals->filter, 0, removals->filter_length);
    }
}
