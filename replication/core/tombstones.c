#include "replication/core/tombstones.h"

#include <stdlib.h>
#include <xxhash.h>

#include "base/memory.h"

#define BYTES_PER_CHAIN 256
#define FILTER_MIN (64U << 10)

/* A record never wraps: one that starts near the end of the ring runs on into spare bytes. */
struct record {
    uint64_t version;
    uint64_t position;
    uint32_t previous; /* how many words back the next record of its chain lies, or 0 */
    uint8_t key_length;
    char key[];
};

#define WORD _Alignof(struct record)

static uint64_t record_size(unsigned key_length)
{
    return ROUND_UP(offsetof(struct record, key) + key_length, WORD);
}

static struct record *record_at(const struct removals *removals, uint64_t offset)
{
    return (void *)(removals->ring + offset % removals->capacity);
}

static bool is_for(const struct record *record, const struct entry *entry)
{
    return record->key_length == entry->key_length &&
           memcmp(record->key, entry->key, entry->key_length) == 0;
}

/* Two bits a key in three quarters of the budget: with the default 16 MB, one other key in 300
 * passes after 3 million removals, and one in 30 after 10 million. */
static uint32_t filter_length_for(uint64_t budget)
{
    uint64_t length = SMALLER(LARGER(budget / 4 * 3, FILTER_MIN), WIRE_FILTER_MAX);
    return (uint32_t)(length > WIRE_TAIL_MAX ? length - length % WIRE_TAIL_MAX : length);
}

void removals_init(struct removals *removals, uint64_t budget)
{
    uint64_t chain_count = 1;
    while (chain_count * 2 * BYTES_PER_CHAIN <= budget)
        chain_count *= 2;

    *removals = (struct removals){
        .capacity = budget / CACHE_LINE * CACHE_LINE,
        .chain_mask = chain_count - 1,
        .filter_length = filter_length_for(budget),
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
    if (horizon->floor != 0 && entry->version <= horizon->floor)
        return true;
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

void removals_lose(struct removals *removals, const struct entry *entry, uint64_t position)
{
    struct filter_bits bits = bits_of(entry->key, entry->key_length, removals->filter_length);

    for (size_t number = 0; number < COUNT_OF(bits.positions); number++) {
        uint32_t bit = bits.positions[number];
        ((uint8_t *)removals->filter)[bit / 8] |= 1U << bit % 8;
    }
    removals->lost_version = LARGER(removals->lost_version, entry->version);
    removals->lost_position = LARGER(removals->lost_position, position);
}

static void lose_oldest(struct removals *removals)
{
    const struct record *record = record_at(removals, removals->tail);

    removals_lose(removals,
                  &(struct entry){.key = record->key,
                                  .key_length = record->key_length,
                                  .version = record->version},
                  record->position);
    removals->tail += record_size(record->key_length);
}

void removals_lose_all(struct removals *removals, uint64_t version, uint64_t position)
{
    removals->lost_floor = LARGER(removals->lost_floor, version);
    removals->lost_position = LARGER(removals->lost_position, position);
}

struct horizon removals_horizon(const struct removals *removals)
{
    uint32_t length = removals->lost_version == 0 ? 0 : removals->filter_length;
    return (struct horizon){removals->lost_version, removals->filter, length, removals->lost_floor,
                            length};
}

/* A bit's place is a hash modulo the length, so a filter folds to any length that divides its own.
 */
struct horizon removals_narrow_horizon(const struct removals *removals, struct buffer *folded)
{
    struct horizon horizon = removals_horizon(removals);

    if (horizon.floor != 0)
        return (struct horizon){.version = LARGER(horizon.floor, horizon.version)};
    if (horizon.filter_length <= WIRE_TAIL_MAX)
        return horizon;
    uint8_t *bytes = memset(buffer_reserve(folded, WIRE_TAIL_MAX), 0, WIRE_TAIL_MAX);
    for (uint32_t index = 0; index < horizon.filter_length; index++)
        bytes[index % WIRE_TAIL_MAX] |= (uint8_t)horizon.filter[index];
    horizon.filter = (const char *)bytes;
    horizon.filter_length = WIRE_TAIL_MAX;
    return horizon;
}

/* ---- The ring ---- */

/* A chain ends at any offset before the tail. */
static uint64_t previous_offset(const struct removals *removals, uint64_t offset)
{
    uint64_t words = record_at(removals, offset)->previous;
    return words == 0 ? 0 : offset - words * WORD;
}

void removals_add(struct removals *removals, const struct change *removal, uint64_t position)
{
    const struct entry *entry = &removal->entry;
    uint64_t size = record_size(entry->key_length);
    uint64_t *chain = &removals->chains[removal->hash & removals->chain_mask];

    while (removals_bytes(removals) + size > removals->capacity)
        lose_oldest(removals);
    /* A lock that is taken and dropped all day must not make its chain long. */
    uint64_t previous = *chain;
    if (previous >= removals->tail && is_for(record_at(removals, previous), entry))
        previous = previous_offset(removals, previous);

    struct record *record = record_at(removals, removals->head);
    record->version = entry->version;
    record->position = position;
    record->previous =
        previous < removals->tail ? 0 : (uint32_t)((removals->head - previous) / WORD);
    record->key_length = entry->key_length;
    memcpy(record->key, entry->key, entry->key_length);
    *chain = removals->head;
    removals->head += size;
}

static const struct record *find(const struct removals *removals, const struct change *change)
{
    if (removals_bytes(removals) == 0)
        return NULL;
    uint64_t offset = removals->chains[change->hash & removals->chain_mask];
    for (; offset >= removals->tail; offset = previous_offset(removals, offset)) {
        if (is_for(record_at(removals, offset), &change->entry))
            return record_at(removals, offset);
    }
    return NULL;
}

uint64_t removals_find(const struct removals *removals, const struct change *change)
{
    const struct record *record = find(removals, change);
    return record != NULL ? record->version : 0;
}

uint64_t removals_position(const struct removals *removals, const struct change *change)
{
    const struct record *record = find(removals, change);
    return record != NULL ? record->position : removals->lost_position;
}

void removals_visit(const struct removals *removals, uint64_t since, change_visitor *visitor,
                    void *context)
{
    struct change removal = {.kind = CHANGE_REMOVE};

    for (uint64_t offset = removals->tail; offset < removals->head;) {
        const struct record *record = record_at(removals, offset);
        removal.entry.key = record->key;
        removal.entry.key_length = record->key_length;
        removal.entry.version = record->version;
        if (record->position > since)
            visitor(context, &removal);
        offset += record_size(record->key_length);
    }
}

void removals_trim(struct removals *removals, uint64_t acknowledged)
{
    while (removals_bytes(removals) > 0 &&
           record_at(removals, removals->tail)->position <= acknowledged)
        removals->tail += record_size(record_at(removals, removals->tail)->key_length);

    /* Starting over whenever it is empty, a healthy pair touches few of the ring's pages. */
    uint64_t offset = removals->head % removals->capacity;
    if (removals_bytes(removals) == 0 && offset != 0)
        removals->head = removals->tail = removals->head - offset + removals->capacity;

    if (removals->lost_position == 0 || removals->lost_position > acknowledged)
        return;
    if (removals->lost_version != 0) {
        free(removals->filter);
        removals->filter = memory_reserve(removals->filter_length);
    }
    removals->lost_position = removals->lost_version = removals->lost_floor = 0;
}
