/* The keys and values of the benchmark. Both follow from a key's number, so that every byte of a
 * reply can be checked with no table of what was stored. Plain data, for any thread. */
#ifndef BENCH_ITEM_H
#define BENCH_ITEM_H

#include <stdint.h>
#include <string.h>

#define ITEM_KEY_PREFIX "application:"
#define ITEM_STAMP_LENGTH 8
#define ITEM_KEY_LENGTH (sizeof ITEM_KEY_PREFIX - 1 + ITEM_STAMP_LENGTH)
#define ITEM_VALUE_LIMIT 1000000

/* The key is the prefix and the stamp. The value is the stamp and as much filler as fits. */
struct item {
    char stamp[ITEM_STAMP_LENGTH];
    const char *filler;
    uint32_t value_length; /* from ITEM_STAMP_LENGTH to ITEM_VALUE_LIMIT */
};

/* The start of one fixed run of random letters. Give it back with free(). */
char *item_make_filler(uint32_t length);

/* SplitMix64. */
static inline uint64_t random_next(uint64_t *state)
{
    uint64_t bits = *state += 0x9e3779b97f4a7c15;
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
    return bits ^ bits >> 31;
}

static inline uint32_t random_below(uint64_t *state, uint32_t bound)
{
    return (uint32_t)((random_next(state) >> 32) * bound >> 32);
}

/* One letter from a to p for every four bits of the number. */
static inline void item_stamp(struct item *item, uint32_t number)
{
    uint64_t spread = number;
    spread = (spread | spread << 16) & 0x0000ffff0000ffff;
    spread = (spread | spread << 8) & 0x00ff00ff00ff00ff;
    spread = (spread | spread << 4) & 0x0f0f0f0f0f0f0f0f;
    spread += 0x6161616161616161;
    memcpy(item->stamp, &spread, sizeof spread);
}

/* Every `put` writes at `out` and returns the end of what it wrote. */
static inline char *put_bytes(char *out, const void *bytes, size_t length)
{
    memcpy(out, bytes, length);
    return out + length;
}

#define PUT_TEXT(out, literal) put_bytes(out, literal, sizeof(literal) - 1)

static inline char *put_number(char *out, uint32_t number)
{
    char *end = out + 1;
    for (uint32_t rest = number / 10; rest > 0; rest /= 10)
        end++;
    for (char *digit = end; digit > out; number /= 10)
        *--digit = (char)('0' + number % 10);
    return end;
}

static inline char *put_key(char *out, const struct item *item)
{
    return put_bytes(PUT_TEXT(out, ITEM_KEY_PREFIX), item->stamp, ITEM_STAMP_LENGTH);
}

static inline char *put_value(char *out, const struct item *item)
{
    out = put_bytes(out, item->stamp, ITEM_STAMP_LENGTH);
    return put_bytes(out, item->filler, item->value_length - ITEM_STAMP_LENGTH);
}

#endif
