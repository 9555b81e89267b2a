#include "replication/core/tombstones.h"

#include <stdlib.h>
#include <xxhash.h>

#include "base/memory.h"

#define BYTES_PER_CHAIN 256
/* In bytes. It bounds the work of a search to a millisecond or so. */
#define UNCHAINED_MAX (2U << 20)
#define FILTER_MIN (64U << 10)

/* A record never wraps: one that starts near the end of the ring runs on into spare bytes. */
struct record {
    uint64_t version;
    uint64_t position;
    union {
        uint32_t hash;     /* until it is chained */
        uint32_t previous; /* how many words back the next record of its chain lies, or 0 */
    };
    uint8_t key_length;
    char key[];
};

#define WORD _Alignof(struct record)

static uint64_t record_size(unsigned key_length)
{
    return ROUND_UP(offsetof(struct record, key) + key_length, WORD);
}

static struct record *record_at(const struct tombstones *tombstones, uint64_t offset)
{
    return (void *)(tombstones->ring + offset % tombstones->capacity);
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

void tombstones_init(struct tombstones *tombstones, uint64_t budget)
{
    uint64_t chain_count = 1;
    while (chain_count * 2 * BYTES_PER_CHAIN <= budget)
        chain_count *= 2;

    *tombstones = (struct tombstones){
        .capacity = budget / CACHE_LINE * CACHE_LINE,
        .chain_mask = chain_count - 1,
        .filter_length = filter_length_for(budget),
    };
    tombstones->head = tombstones->tail = tombstones->capacity;
    tombstones->ring = memory_reserve(tombstones->capacity + record_size(KEY_MAX_LENGTH));
    tombstones->chains = memory_reserve(chain_count * sizeof *tombstones->chains);
    tombstones->filter = memory_reserve(tombstones->filter_length);
}

void tombstones_destroy(struct tombstones *tombstones)
{
    free(tombstones->ring);
    free(tombstones->chains);
    free(tombstones->filter);
}

/* ---- The filter ---- */

struct filter_bits {
    uint32_t positions[2];
};

static struct filter_bits bits_of(const char *key, uint8_t key_length, uint32_t filter_length)
{
    uint64_t hash = XXH3_64bits(key, key_length);
    uint32_t count = filter_length * 8;
    return (struct filter_bits){{(uint32_t)hash % count, (uint32_t)(hash >> 32) % count}};
}

bool lost_tombstones_cover(const struct lost_tombstones *lost, const struct entry *entry)
{
    if (lost->floor != 0 && entry->version <= lost->floor)
        return true;
    if (entry->version > lost->version)
        return false;
    if (lost->filter_length == 0)
        return true;
    struct filter_bits bits = bits_of(entry->key, entry->key_length, lost->filter_length);
    for (size_t number = 0; number < COUNT_OF(bits.positions); number++) {
        uint32_t position = bits.positions[number];
        if (!((uint8_t)lost->filter[position / 8] >> position % 8 & 1))
            return false;
    }
    return true;
}

void tombstones_lose(struct tombstones *tombstones, const struct entry *entry, uint64_t position)
{
    struct filter_bits bits = bits_of(entry->key, entry->key_length, tombstones->filter_length);

    for (size_t number = 0; number < COUNT_OF(bits.positions); number++) {
        uint32_t bit = bits.positions[number];
        ((uint8_t *)tombstones->filter)[bit / 8] |= 1U << bit % 8;
    }
    tombstones->lost_version = LARGER(tombstones->lost_version, entry->version);
    tombstones->lost_position = LARGER(tombstones->lost_position, position);
}

static void lose_oldest(struct tombstones *tombstones)
{
    const struct record *record = record_at(tombstones, tombstones->tail);

    tombstones_lose(tombstones,
                    &(struct entry){.key = record->key,
                                    .key_length = record->key_length,
                                    .version = record->version},
                    record->position);
    tombstones->tail += record_size(record->key_length);
}

void tombstones_lose_all(struct tombstones *tombstones, uint64_t version, uint64_t position)
{
    tombstones->lost_floor = LARGER(tombstones->lost_floor, version);
    tombstones->lost_position = LARGER(tombstones->lost_position, position);
}

void tombstones_restore_lost(struct tombstones *tombstones, const struct lost_tombstones *piece,
                             uint32_t offset, uint64_t position)
{
    tombstones_lose_all(tombstones, piece->floor, position);
    if (piece->whole_length != tombstones->filter_length ||
        (uint64_t)offset + piece->filter_length > tombstones->filter_length) {
        tombstones_lose_all(tombstones, piece->version, position);
        return;
    }
    tombstones->lost_version = LARGER(tombstones->lost_version, piece->version);
    for (uint32_t index = 0; index < piece->filter_length; index++)
        ((uint8_t *)tombstones->filter)[offset + index] |= (uint8_t)piece->filter[index];
}

struct lost_tombstones tombstones_lost(const struct tombstones *tombstones)
{
    uint32_t length = tombstones->lost_version == 0 ? 0 : tombstones->filter_length;
    return (struct lost_tombstones){tombstones->lost_version, tombstones->filter, length,
                                    tombstones->lost_floor, length};
}

/* A bit's place is a hash modulo the length, so a filter folds to any length that divides its own.
 */
struct lost_tombstones tombstones_lost_for_version_1(const struct tombstones *tombstones,
                                                     struct buffer *folded)
{
    struct lost_tombstones lost = tombstones_lost(tombstones);

    if (lost.floor != 0)
        return (struct lost_tombstones){.version = LARGER(lost.floor, lost.version)};
    if (lost.filter_length <= WIRE_TAIL_MAX)
        return lost;
    uint8_t *bytes = memset(buffer_reserve(folded, WIRE_TAIL_MAX), 0, WIRE_TAIL_MAX);
    for (uint32_t index = 0; index < lost.filter_length; index++)
        bytes[index % WIRE_TAIL_MAX] |= (uint8_t)lost.filter[index];
    lost.filter = (const char *)bytes;
    lost.filter_length = WIRE_TAIL_MAX;
    return lost;
}

/* ---- The ring ---- */

/* A chain ends at any offset before the tail. */
static uint64_t previous_offset(const struct tombstones *tombstones, uint64_t offset)
{
    uint64_t words = record_at(tombstones, offset)->previous;
    return words == 0 ? 0 : offset - words * WORD;
}

/* Left until a search needs it, because a healthy pair trims most tombstones without one. */
static void chain_the_rest(struct tombstones *tombstones)
{
    uint64_t offset = LARGER(tombstones->chained, tombstones->tail);

    while (offset < tombstones->head) {
        struct record *record = record_at(tombstones, offset);
        uint64_t *chain = &tombstones->chains[record->hash & tombstones->chain_mask];
        uint64_t previous = *chain;

        /* A lock that is taken and dropped all day must not make its chain long. */
        if (previous >= tombstones->tail &&
            is_for(record_at(tombstones, previous),
                   &(struct entry){.key = record->key, .key_length = record->key_length}))
            previous = previous_offset(tombstones, previous);
        record->previous = previous < tombstones->tail ? 0 : (uint32_t)((offset - previous) / WORD);
        *chain = offset;
        offset += record_size(record->key_length);
    }
    tombstones->chained = offset;
}

void tombstones_add(struct tombstones *tombstones, const struct change *removal, uint64_t position)
{
    const struct entry *entry = &removal->entry;
    uint64_t size = record_size(entry->key_length);

    while (tombstones_bytes(tombstones) + size > tombstones->capacity)
        lose_oldest(tombstones);

    struct record *record = record_at(tombstones, tombstones->head);
    record->version = entry->version;
    record->position = position;
    record->hash = (uint32_t)removal->hash;
    record->key_length = entry->key_length;
    memcpy(record->key, entry->key, entry->key_length);
    tombstones->head += size;
    if (tombstones->head - LARGER(tombstones->chained, tombstones->tail) > UNCHAINED_MAX)
        chain_the_rest(tombstones);
}

static const struct record *find(struct tombstones *tombstones, const struct change *change)
{
    if (tombstones_bytes(tombstones) == 0)
        return NULL;
    chain_the_rest(tombstones);
    uint64_t offset = tombstones->chains[change->hash & tombstones->chain_mask];
    for (; offset >= tombstones->tail; offset = previous_offset(tombstones, offset)) {
        if (is_for(record_at(tombstones, offset), &change->entry))
            return record_at(tombstones, offset);
    }
    return NULL;
}

uint64_t tombstones_find(struct tombstones *tombstones, const struct change *change)
{
    const struct record *record = find(tombstones, change);
    return record != NULL ? record->version : 0;
}

uint64_t tombstones_position(struct tombstones *tombstones, const struct change *change)
{
    const struct record *record = find(tombstones, change);
    return record != NULL ? record->position : tombstones->lost_position;
}

void tombstones_visit(const struct tombstones *tombstones, uint64_t since, change_visitor *visitor,
                      void *context)
{
    struct change removal = {.kind = CHANGE_REMOVE};

    for (uint64_t offset = tombstones->tail; offset < tombstones->head;) {
        const struct record *record = record_at(tombstones, offset);
        removal.entry.key = record->key;
        removal.entry.key_length = record->key_length;
        removal.entry.version = record->version;
        if (record->position > since)
            visitor(context, &removal);
        offset += record_size(record->key_length);
    }
}

void tombstones_trim(struct tombstones *tombstones, uint64_t acknowledged)
{
    while (tombstones_bytes(tombstones) > 0 &&
           record_at(tombstones, tombstones->tail)->position <= acknowledged)
        tombstones->tail += record_size(record_at(tombstones, tombstones->tail)->key_length);

    /* Starting over whenever it is empty, a healthy pair touches few of the ring's pages. */
    uint64_t offset = tombstones->head % tombstones->capacity;
    if (tombstones_bytes(tombstones) == 0 && offset != 0)
        tombstones->head = tombstones->tail = tombstones->head - offset + tombstones->capacity;

    if (tombstones->lost_position == 0 || tombstones->lost_position > acknowledged)
        return;
    if (tombstones->lost_version != 0) {
        free(tombstones->filter);
        tombstones->filter = memory_reserve(tombstones->filter_length);
    }
    tombstones->lost_position = tombstones->lost_version = tombstones->lost_floor = 0;
}
