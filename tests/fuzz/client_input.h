/* The body of the three fuzz targets for client protocols. Beside what the sanitizers find, a run
 * fails if the replies depend on the pieces in which the input arrives.
 *
 * The first byte of an input holds switches, and the second the size of a piece. In the rest,
 * STRETCH repeats the next byte, so that short inputs reach large values and long lines. */
#ifndef TESTS_FUZZ_CLIENT_INPUT_H
#define TESTS_FUZZ_CLIENT_INPUT_H

#include "conversation.h"

#define STRETCH '~'
#define STRETCH_LENGTH 4000
#define STRETCHED_MAX_LENGTH 50000
#define MAX_PIECES 256

enum input_switch {
    SWITCH_SINK = 1 << 0,
    SWITCH_REFUSE_FLUSH = 1 << 1,
    SWITCH_LOGIN = 1 << 2,
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static inline void append_stretched(struct buffer *input, const uint8_t *data, size_t size)
{
    for (size_t index = 0; index < size; index++) {
        bool stretches = data[index] == STRETCH && index + 1 < size &&
                         buffer_length(input) < STRETCHED_MAX_LENGTH;
        size_t length = stretches ? STRETCH_LENGTH : 1;
        index += stretches;
        memset(buffer_reserve(input, length), data[index], length);
        buffer_commit(input, length);
    }
}

/* The opening is sent first, to give the input some items to work on. */
static inline int fuzz_client(enum dialect dialect, const char *opening, const uint8_t *data,
                              size_t size)
{
    if (size < 2)
        return 0;

    bool login = (data[0] & SWITCH_LOGIN) != 0;
    struct protocol_options options = {.dialect = (uint8_t)dialect,
                                       .refuse_flush = (data[0] & SWITCH_REFUSE_FLUSH) != 0,
                                       .text_authentication = login && dialect != DIALECT_BINARY,
                                       .sasl = login && dialect == DIALECT_BINARY};
    struct buffer input = {0};
    buffer_append(&input, opening, strlen(opening));
    append_stretched(&input, data + 2, size - 2);

    size_t piece = 1 + data[1] % 32U + buffer_length(&input) / MAX_PIECES;
    struct buffer whole = converse(options, &input, IN_ONE_PIECE);
    struct buffer split =
        converse(options, &input, (struct delivery){piece, piece, (data[0] & SWITCH_SINK) != 0});
    if (!same_bytes(&whole, &split))
        abort();
    buffer_free(&input);
    buffer_free(&whole);
    buffer_free(&split);
    return 0;
}

#endif
