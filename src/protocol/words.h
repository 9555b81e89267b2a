/* Splitting a command line into words, and reading numbers from them. No state. */
#ifndef PROTOCOL_WORDS_H
#define PROTOCOL_WORDS_H

#include <endian.h>

#include "protocol/protocol.h"

/* One more than the longest command has, so that a line with too many can be told. */
#define LINE_MAX_WORDS 20

/* A command line in the input. It ends at LF, CR LF or, as in memcached, a NUL before them. */
struct line {
    char *start;
    char *stop; /* the end of its text */
    char *next; /* after the line ending; a command that reads a value moves this past it */
    char *input_end;
    unsigned count;
    struct word words[LINE_MAX_WORDS];
};

static inline bool ends_word(char byte)
{
    return byte == ' ' || byte == '\n' || byte == '\0';
}

/* The first space, LF or NUL, or else `end`. Looks at eight bytes at a time. */
static inline char *find_word_end(char *cursor, const char *end)
{
    const uint64_t ones = UINT64_MAX / 0xff;

    while (end - cursor >= 8) {
        uint64_t bytes;
        memcpy(&bytes, cursor, sizeof bytes);
        bytes = le64toh(bytes);
        /* The lowest bit set marks the first byte that is a space or below. */
        uint64_t low = (bytes - ones * (' ' + 1)) & ~bytes & ones * 0x80;
        if (low == 0) {
            cursor += 8;
            continue;
        }
        cursor += (unsigned)__builtin_ctzll(low) / 8;
        if (ends_word(*cursor))
            return cursor;
        if (++cursor < end && *cursor == '\n')
            return cursor;
    }
    while (cursor < end && !ends_word(*cursor))
        cursor++;
    return cursor;
}

/* These take what strtoull and strtoll take, and white space after it. */
bool parse_loose_unsigned(struct word word, uint64_t *number);
bool parse_loose_signed(struct word word, int64_t *number);

/* The usual case: digits only, and too few of them to overflow. */
static inline bool parse_digits(struct word word, uint64_t *number)
{
    uint64_t sum = 0;

    if (word.length == 0 || word.length > 18)
        return false;
    for (size_t index = 0; index < word.length; index++) {
        unsigned digit = (unsigned char)word.bytes[index] - (unsigned)'0';
        if (digit > 9)
            return false;
        sum = sum * 10 + digit;
    }
    *number = sum;
    return true;
}

static inline bool parse_unsigned(struct word word, uint64_t *number)
{
    return parse_digits(word, number) || parse_loose_unsigned(word, number);
}

/* memcached reads its 32-bit fields as 64 bits and drops the upper half, and so do these. */
static inline bool parse_unsigned32(struct word word, uint32_t *number)
{
    uint64_t wide;

    if (!parse_unsigned(word, &wide))
        return false;
    *number = (uint32_t)wide;
    return true;
}

static inline bool parse_signed32(struct word word, int64_t *number)
{
    uint64_t digits;
    int64_t wide;

    if (parse_digits(word, &digits))
        wide = (int64_t)digits;
    else if (!parse_loose_signed(word, &wide))
        return false;
    *number = (int32_t)(uint32_t)wide;
    return true;
}

/* The declared length of a value. With its line ending it must fit an int. */
static inline bool parse_value_length(struct word word, uint32_t *length)
{
    int64_t number;

    if (!parse_signed32(word, &number) || number < 0 || number > INT32_MAX - 2)
        return false;
    *length = (uint32_t)number;
    return true;
}

/* Takes the text up to the next separator off the front of `rest`. Empty at the end. */
struct word take_word(struct word *rest, char separator);

#endif
