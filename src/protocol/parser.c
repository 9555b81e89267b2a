/* Choosing a connection's protocol, and receiving values, which works the same in all of them. */
#include "protocol/parser.h"

#include "base/memory.h"
#include "protocol/packet.h"
#include "store/store.h"

void parser_init(struct parser *parser, const struct protocol_options *options)
{
    *parser = (struct parser){.options = options, .dialect = options->dialect};
    /* A client can log in through one protocol only, unless both ways are on. */
    if (parser->dialect == DIALECT_AUTO && options->text_authentication != options->sasl)
        parser->dialect = options->sasl ? DIALECT_BINARY : DIALECT_TEXT;
}

void parser_free(struct parser *parser)
{
    blob_release(parser->blob);
    parser->blob = NULL;
}

/* In halves, because gcc clears the whole with a call or a string instruction, which are slower. */
static void clear_request(struct request *request)
{
    const size_t half = sizeof *request / 2;

    memset(request, 0, half);
    memset((char *)request + half, 0, sizeof *request - half);
}

bool parser_next(struct parser *parser, char **cursor, char *end, struct request *request)
{
    if (*cursor == end || parser->closed)
        return false;
    if (parser->discard > 0) {
        size_t length = SMALLER(parser->discard, (size_t)(end - *cursor));
        parser->discard -= length;
        *cursor += length;
        if (*cursor == end)
            return false;
    }
    if (parser->dialect == DIALECT_AUTO)
        parser->dialect = (uint8_t) * *cursor == MAGIC_REQUEST ? DIALECT_BINARY : DIALECT_TEXT;

    clear_request(request);
    parser->awaited.length = 0;
    if (parser->dialect == DIALECT_BINARY)
        return parse_binary(parser, cursor, end, request);
    return parse_text(parser, cursor, end, request);
}

bool finish_flush(const struct parser *parser, struct request *request)
{
    if (parser->options->refuse_flush)
        answer(request, FIXED_FLUSH_REFUSED);
    request->counter = COUNTER_FLUSH;
    return true;
}

void parser_deliver(struct parser *parser, struct blob *blob, uint32_t taken)
{
    parser->awaited.length = 0;
    parser->delivered = true;
    blob_release(parser->blob);
    parser->blob = blob;
    parser->taken = taken;
}

static size_t ending_length(const struct parser *parser)
{
    return parser->dialect == DIALECT_TEXT ? 2 : 0;
}

static bool refuse_value(struct parser *parser, struct request *request, enum fixed reason,
                         bool overwrites)
{
    struct command *command = &request->command;

    parser->discard = (uint64_t)command->value_length - parser->taken + ending_length(parser);
    parser->delivered = false;
    parser->taken = 0;
    answer(request, reason);
    request->counter = reason == FIXED_TOO_LARGE ? COUNTER_TOO_LARGE : COUNTER_NO_MEMORY;
    *command = (struct command){
        .operation = OPERATION_DELETE,
        .key = command->key,
        .key_length = command->key_length,
    };
    if (overwrites)
        request->kind = REQUEST_COMMAND;
    return true;
}

static bool receive_ending(const struct parser *parser, char **cursor, struct request *request)
{
    if (ending_length(parser) == 0)
        return true;
    if (memcmp(*cursor, "\r\n", 2) != 0) {
        request_release(request);
        request->command = (struct command){0};
        answer(request, FIXED_BAD_CHUNK);
    }
    *cursor += 2;
    return true;
}

/* The header of a large value stays in the input until the request is whole. So a waiting request
 * needs no copy of its key or flags: it is simply parsed again. */
bool receive_value(struct parser *parser, char **cursor, const char *end, struct request *request,
                   bool overwrites)
{
    struct command *command = &request->command;
    size_t available = (size_t)(end - *cursor);
    uint32_t length = command->value_length;

    if (length > store_value_limit(parser->options->item_size_max, command->key_length))
        return refuse_value(parser, request, FIXED_TOO_LARGE, overwrites);
    if (parser->delivered && parser->blob == NULL)
        return refuse_value(parser, request, FIXED_NO_MEMORY, overwrites);
    if (available < length - parser->taken + ending_length(parser)) {
        if (!parser->delivered && length >= BLOB_MIN_LENGTH && available < length)
            parser->awaited = (struct awaited_value){length, (uint32_t)available};
        return false;
    }
    command->value = parser->delivered ? NULL : *cursor;
    command->blob = parser->blob;
    *cursor += length - parser->taken;
    parser->blob = NULL;
    parser->delivered = false;
    parser->taken = 0;
    return receive_ending(parser, cursor, request);
}
