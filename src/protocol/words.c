#include "protocol/words.h"

static bool is_space(char byte)
{
    return byte == ' ' || (byte >= '\t' && byte <= '\r');
}

static bool parse_magnitude(struct word word, uint64_t *magnitude, bool *negative)
{
    const char *cursor = word.bytes;
    const char *end = word.bytes + word.length;

    while (cursor < end && is_space(*cursor))
        cursor++;
    *negative = cursor < end && *cursor == '-';
    if (cursor < end && (*cursor == '-' || *cursor == '+'))
        cursor++;

    const char *digits = cursor;
    for (*magnitude = 0; cursor < end && *cursor >= '0' && *cursor <= '9'; cursor++) {
        if (__builtin_mul_overflow(*magnitude, 10, magnitude) ||
            __builtin_add_overflow(*magnitude, *cursor - '0', magnitude))
            return false;
    }
    return cursor > digits && (cursor == end || is_space(*cursor));
}

bool parse_loose_unsigned(struct word word, uint64_t *number)
{
    uint64_t magnitude;
    bool negative;

    if (!parse_magnitude(word, &magnitude, &negative) || (negative && magnitude != 0))
        return false;
    *number = magnitude;
    return true;
}

bool parse_loose_signed(struct word word, int64_t *number)
{
    uint64_t magnitude;
    bool negative;

    if (!parse_magnitude(word, &magnitude, &negative) || magnitude > (uint64_t)INT64_MAX + negative)
        return false;
    *number = (int64_t)(negative ? 0 - magnitude : magnitude);
    return true;
}

bool word_to_unsigned(struct word word, uint64_t *number)
{
    return parse_unsigned(word, number);
}

struct word take_word(struct word *rest, char separator)
{
    size_t start = 0;
    while (start < rest->length && rest->bytes[start] == separator)
        start++;
    size_t stop = start;
    while (stop < rest->length && rest->bytes[stop] != separator)
        stop++;

    struct word word = {rest->bytes + start, stop - start};
    *rest = (struct word){rest->bytes + stop, rest->length - stop};
    return word;
}

struct word request_word(const struct request *request, unsigned index)
{
    struct word rest = {request->text_length > 0 ? request->text : "", request->text_length};
    struct word word = take_word(&rest, ' ');

    for (; index > 0 && word.length > 0; index--)
        word = take_word(&rest, ' ');
    return word;
}
