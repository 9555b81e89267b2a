/* Requests of the binary protocol. */
#include "base/memory.h"
#include "protocol/packet.h"
#include "protocol/parser.h"

/* As the expiry of an increment or decrement: do not create the counter. */
#define EXPIRY_NO_CREATE UINT32_MAX

/* A request whose extras and key are in the input. Its numbers are in host order. */
struct packet {
    const char *extras;
    char *next; /* after the key; a command that reads a value moves this past it */
    char *input_end;
    uint64_t cas;
    uint32_t value_length;
    uint8_t extras_length;
};

static uint32_t read32(const char *bytes)
{
    uint32_t number;

    memcpy(&number, bytes, sizeof number);
    return be32toh(number);
}

static uint64_t read64(const char *bytes)
{
    return (uint64_t)read32(bytes) << 32 | read32(bytes + 4);
}

/* A token of 0 means that there is none. */
static void take_cas(const struct packet *packet, struct command *command)
{
    command->cas = packet->cas;
    if (packet->cas != 0)
        command->options |= WITH_CAS;
}

static bool parse_get(struct parser *parser, struct packet *packet, struct request *request)
{
    (void)parser;
    request->command.options = request->counter == COUNTER_TOUCH ? 0 : WITH_VALUE;
    if (packet->extras_length > 0) {
        request->command.options |= WITH_TOUCH;
        request->command.expiry = read32(packet->extras);
    }
    return true;
}

static bool parse_store(struct parser *parser, struct packet *packet, struct request *request)
{
    struct command *command = &request->command;
    bool overwrites = command->operation == OPERATION_SET;

    take_cas(packet, command);
    if (packet->extras_length > 0) {
        command->flags = read32(packet->extras);
        command->expiry = read32(packet->extras + 4);
        /* With a token, set, add and replace all mean cas. */
        if (packet->cas != 0) {
            command->operation = OPERATION_SET;
            request->counter = COUNTER_CAS;
        }
    }
    command->value_length = packet->value_length;
    return receive_value(parser, &packet->next, packet->input_end, request, overwrites);
}

static bool parse_delete(struct parser *parser, struct packet *packet, struct request *request)
{
    (void)parser;
    take_cas(packet, &request->command);
    return true;
}

static bool parse_count(struct parser *parser, struct packet *packet, struct request *request)
{
    struct command *command = &request->command;

    (void)parser;
    take_cas(packet, command);
    command->delta = read64(packet->extras);
    command->initial = read64(packet->extras + 8);
    command->create_expiry = read32(packet->extras + 16);
    if (command->create_expiry != EXPIRY_NO_CREATE)
        command->options |= WITH_CREATE;
    return true;
}

static bool parse_flush(struct parser *parser, struct packet *packet, struct request *request)
{
    if (packet->extras_length > 0)
        request->command.expiry = read32(packet->extras);
    return finish_flush(parser, request);
}

static bool parse_stat(struct parser *parser, struct packet *packet, struct request *request)
{
    (void)parser;
    (void)packet;
    request->kind = REQUEST_STATS;
    take_text(request, (struct word){request->command.key, request->command.key_length});
    return true;
}

static bool parse_bare(struct parser *parser, struct packet *packet, struct request *request)
{
    (void)packet;
    if (request->opcode == OPCODE_NOOP)
        return answer(request, FIXED_OK);
    if (request->opcode == OPCODE_VERSION)
        return answer(request, FIXED_VERSION);
    return answer_and_close(parser, request, FIXED_OK);
}

static bool skip_value(struct parser *parser, const struct packet *packet, struct request *request,
                       enum fixed reason)
{
    parser->discard = packet->value_length;
    return answer(request, reason);
}

static bool parse_sasl(struct parser *parser, struct packet *packet, struct request *request)
{
    if (!parser->options->sasl)
        return skip_value(parser, packet, request, FIXED_UNKNOWN_COMMAND);
    if (packet->value_length > CREDENTIALS_MAX_LENGTH)
        return skip_value(parser, packet, request, FIXED_LONG_CREDENTIALS);
    if ((size_t)(packet->input_end - packet->next) < packet->value_length)
        return false;

    take_text(request, (struct word){packet->next, packet->value_length});
    packet->next += packet->value_length;
    if (request->opcode == OPCODE_SASL_LIST)
        request->kind = REQUEST_SASL_LIST;
    else
        request->kind =
            request->opcode == OPCODE_SASL_START ? REQUEST_SASL_START : REQUEST_SASL_STEP;
    return true;
}

enum trait {
    KEY = 1 << 0,
    MAY_KEY = 1 << 1,
    VALUE = 1 << 2,
    MAY_LACK_EXTRAS = 1 << 3,
    QUIET = 1 << 4,
    BEFORE_LOGIN = 1 << 5,
};

struct verb {
    bool (*parse)(struct parser *parser, struct packet *packet, struct request *request);
    uint8_t extras_length;
    uint8_t traits;
    uint8_t operation;
    uint8_t counter;
};

static const struct verb verbs[] = {
    [OPCODE_GET] = {parse_get, 0, KEY, OPERATION_GET, COUNTER_GET},
    [OPCODE_GETQ] = {parse_get, 0, KEY | QUIET, OPERATION_GET, COUNTER_GET},
    [OPCODE_GETK] = {parse_get, 0, KEY, OPERATION_GET, COUNTER_GET},
    [OPCODE_GETKQ] = {parse_get, 0, KEY | QUIET, OPERATION_GET, COUNTER_GET},
    [OPCODE_GAT] = {parse_get, 4, KEY, OPERATION_GET, COUNTER_GAT},
    [OPCODE_GATQ] = {parse_get, 4, KEY | QUIET, OPERATION_GET, COUNTER_GAT},
    [OPCODE_GATK] = {parse_get, 4, KEY, OPERATION_GET, COUNTER_GAT},
    [OPCODE_GATKQ] = {parse_get, 4, KEY | QUIET, OPERATION_GET, COUNTER_GAT},
    [OPCODE_TOUCH] = {parse_get, 4, KEY, OPERATION_GET, COUNTER_TOUCH},
    [OPCODE_SET] = {parse_store, 8, KEY | VALUE, OPERATION_SET, COUNTER_SET},
    [OPCODE_SETQ] = {parse_store, 8, KEY | VALUE | QUIET, OPERATION_SET, COUNTER_SET},
    [OPCODE_ADD] = {parse_store, 8, KEY | VALUE, OPERATION_ADD, COUNTER_SET},
    [OPCODE_ADDQ] = {parse_store, 8, KEY | VALUE | QUIET, OPERATION_ADD, COUNTER_SET},
    [OPCODE_REPLACE] = {parse_store, 8, KEY | VALUE, OPERATION_REPLACE, COUNTER_SET},
    [OPCODE_REPLACEQ] = {parse_store, 8, KEY | VALUE | QUIET, OPERATION_REPLACE, COUNTER_SET},
    [OPCODE_APPEND] = {parse_store, 0, KEY | VALUE, OPERATION_APPEND, COUNTER_SET},
    [OPCODE_APPENDQ] = {parse_store, 0, KEY | VALUE | QUIET, OPERATION_APPEND, COUNTER_SET},
    [OPCODE_PREPEND] = {parse_store, 0, KEY | VALUE, OPERATION_PREPEND, COUNTER_SET},
    [OPCODE_PREPENDQ] = {parse_store, 0, KEY | VALUE | QUIET, OPERATION_PREPEND, COUNTER_SET},
    [OPCODE_DELETE] = {parse_delete, 0, KEY, OPERATION_DELETE, COUNTER_DELETE},
    [OPCODE_DELETEQ] = {parse_delete, 0, KEY | QUIET, OPERATION_DELETE, COUNTER_DELETE},
    [OPCODE_INCREMENT] = {parse_count, 20, KEY, OPERATION_INCREMENT, COUNTER_INCREMENT},
    [OPCODE_INCREMENTQ] = {parse_count, 20, KEY | QUIET, OPERATION_INCREMENT, COUNTER_INCREMENT},
    [OPCODE_DECREMENT] = {parse_count, 20, KEY, OPERATION_DECREMENT, COUNTER_DECREMENT},
    [OPCODE_DECREMENTQ] = {parse_count, 20, KEY | QUIET, OPERATION_DECREMENT, COUNTER_DECREMENT},
    [OPCODE_FLUSH] = {parse_flush, 4, MAY_LACK_EXTRAS, OPERATION_FLUSH, COUNTER_FLUSH},
    [OPCODE_FLUSHQ] = {parse_flush, 4, MAY_LACK_EXTRAS | QUIET, OPERATION_FLUSH, COUNTER_FLUSH},
    [OPCODE_STAT] = {parse_stat, 0, MAY_KEY, 0, COUNTER_NONE},
    [OPCODE_NOOP] = {parse_bare, 0, 0, 0, COUNTER_NONE},
    [OPCODE_VERSION] = {parse_bare, 0, BEFORE_LOGIN, 0, COUNTER_NONE},
    [OPCODE_QUIT] = {parse_bare, 0, 0, 0, COUNTER_NONE},
    [OPCODE_QUITQ] = {parse_bare, 0, QUIET, 0, COUNTER_NONE},
    [OPCODE_SASL_LIST] = {parse_sasl, 0, BEFORE_LOGIN, 0, COUNTER_NONE},
    [OPCODE_SASL_START] = {parse_sasl, 0, KEY | VALUE | BEFORE_LOGIN, 0, COUNTER_NONE},
    [OPCODE_SASL_STEP] = {parse_sasl, 0, KEY | VALUE | BEFORE_LOGIN, 0, COUNTER_NONE},
};

static const struct verb *find_verb(uint8_t opcode)
{
    return opcode < COUNT_OF(verbs) && verbs[opcode].parse != NULL ? &verbs[opcode] : NULL;
}

static bool has_right_parts(const struct verb *verb, const struct packet *packet, size_t key_length)
{
    bool extras = packet->extras_length == verb->extras_length ||
                  (packet->extras_length == 0 && (verb->traits & MAY_LACK_EXTRAS));
    bool key = key_length > 0 ? verb->traits & (KEY | MAY_KEY) : !(verb->traits & KEY);

    return extras && key && (packet->value_length == 0 || (verb->traits & VALUE));
}

/* After a malformed header the framing cannot be trusted, so these errors close the connection. */
static bool parse_packet(struct parser *parser, struct packet *packet, size_t key_length,
                         struct request *request)
{
    const struct verb *verb = find_verb(request->opcode);

    if (needs_login(parser) && (verb == NULL || !(verb->traits & BEFORE_LOGIN))) {
        answer_and_close(parser, request, FIXED_UNAUTHENTICATED);
        request->counter = COUNTER_UNAUTHENTICATED;
        return true;
    }
    if (key_length > KEY_MAX_LENGTH || (verb != NULL && !has_right_parts(verb, packet, key_length)))
        return answer_and_close(parser, request, FIXED_BAD_FORMAT);
    if ((size_t)(packet->input_end - packet->next) < packet->extras_length + key_length)
        return false;
    take_key(request, (struct word){packet->extras + packet->extras_length, key_length});
    packet->next += packet->extras_length + key_length;
    if (verb == NULL)
        return skip_value(parser, packet, request, FIXED_UNKNOWN_COMMAND);

    request->quiet = (verb->traits & QUIET) != 0;
    request->counter = verb->counter;
    request->command.operation = verb->operation;
    return verb->parse(parser, packet, request);
}

bool parse_binary(struct parser *parser, char **cursor, char *end, struct request *request)
{
    struct packet_header header;

    if ((uint8_t) * *cursor != MAGIC_REQUEST)
        return answer_and_close(parser, request, FIXED_SILENCE);
    if ((size_t)(end - *cursor) < sizeof header)
        return false;
    memcpy(&header, *cursor, sizeof header);
    request->opcode = header.opcode;
    request->opaque = header.opaque;

    uint32_t key_length = be16toh(header.key_length);
    uint32_t body_length = be32toh(header.body_length);
    if (body_length < key_length + header.extras_length)
        return answer_and_close(parser, request, FIXED_UNKNOWN_COMMAND);

    struct packet packet = {
        .extras = *cursor + sizeof header,
        .next = *cursor + sizeof header,
        .input_end = end,
        .cas = be64toh(header.cas),
        .value_length = body_length - key_length - header.extras_length,
        .extras_length = header.extras_length,
    };
    if (!parse_packet(parser, &packet, key_length, request))
        return false;
    *cursor = packet.next;
    return true;
}
