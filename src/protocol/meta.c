/* The meta commands. They share one reading of the flags, and each keeps what it has a use for:
 * like memcached, it checks and then ignores a flag that belongs to another command. */
#include "protocol/base64.h"
#include "protocol/parser.h"

/* Counting the flag's letter. */
#define OPAQUE_MAX_LENGTH 32

#define FLAG(letter) (UINT64_C(1) << ((letter) - 'A'))

/* The flags that each command answers. */
#define ECHOED (FLAG('k') | FLAG('O'))
#define GET_RETURNS (ECHOED | FLAG('c') | FLAG('f') | FLAG('h') | FLAG('l') | FLAG('s') | FLAG('t'))
#define SET_RETURNS (ECHOED | FLAG('c') | FLAG('s'))
#define ARITHMETIC_RETURNS (ECHOED | FLAG('c') | FLAG('t'))

/* L and P are for proxies, and mean nothing here. */
#define WITHOUT_TOKEN                                                                              \
    ((GET_RETURNS & ~FLAG('O')) | FLAG('q') | FLAG('u') | FLAG('v') | FLAG('x') | FLAG('I') |      \
     FLAG('L') | FLAG('P'))

_Static_assert(__builtin_popcountll(GET_RETURNS) <= sizeof((struct request *)NULL)->returns,
               "a flag may come once, and each must have room");

struct flags {
    uint64_t seen;
    uint64_t before_ttl; /* those that came before `t` */
    size_t key_length;   /* of `key`, which is filled by `b` */
    int64_t create_ttl;  /* of N */
    uint32_t client_flags;
    bool late_recache; /* R came after T */
    char mode;
    char key[KEY_MAX_LENGTH];
};

static bool has(const struct flags *flags, char letter)
{
    return (flags->seen & FLAG(letter)) != 0;
}

static uint16_t option_if(const struct flags *flags, char letter, enum command_option option)
{
    return has(flags, letter) ? option : 0;
}

static enum fixed unless(bool valid, enum fixed error)
{
    return valid ? FIXED_NONE : error;
}

/* An item that mg or ma creates takes the TTL of N or of T, whichever comes last. */
static enum fixed read_token(struct word word, struct flags *flags, struct request *request)
{
    struct command *command = &request->command;
    struct word token = {word.bytes + 1, word.length - 1};

    switch (word.bytes[0]) {
    case 'T':
        if (!parse_signed32(token, &command->expiry))
            return FIXED_BAD_TOKEN;
        command->create_expiry = command->expiry;
        return FIXED_NONE;
    case 'N':
        if (!parse_signed32(token, &flags->create_ttl))
            return FIXED_BAD_TOKEN;
        command->create_expiry = flags->create_ttl;
        return FIXED_NONE;
    case 'R':
        flags->late_recache = has(flags, 'T');
        return unless(parse_signed32(token, &command->recache_expiry), FIXED_BAD_TOKEN);
    case 'C':
        return unless(parse_unsigned(token, &command->cas), FIXED_BAD_TOKEN);
    case 'E':
        return unless(parse_unsigned(token, &command->new_cas), FIXED_BAD_TOKEN);
    case 'F':
        return unless(parse_unsigned32(token, &flags->client_flags), FIXED_BAD_FORMAT);
    case 'D':
        return unless(parse_unsigned(token, &command->delta), FIXED_BAD_META_DELTA);
    case 'J':
        return unless(parse_unsigned(token, &command->initial), FIXED_BAD_INITIAL);
    case 'M':
        flags->mode = word.bytes[word.length - 1];
        return unless(token.length == 1, FIXED_BAD_MODE_LENGTH);
    case 'O':
        take_text(request, word);
        return FIXED_NONE;
    case 'b':
        flags->key_length =
            base64_decode_key((struct word){command->key, command->key_length}, flags->key);
        return unless(flags->key_length > 0, FIXED_BAD_BASE64);
    default:
        return FIXED_INVALID_FLAG;
    }
}

static void place_ttl(const struct flags *flags, struct request *request)
{
    char *ttl = memchr(request->returns, 't', sizeof request->returns);

    if (ttl == NULL || (flags->before_ttl & FLAG('T')))
        return;
    *ttl = flags->before_ttl & FLAG('N') ? RETURN_OLD_TTL_IF_FOUND : RETURN_OLD_TTL;
}

/* Of several errors memcached names an unknown or repeated flag, or else the last bad token. */
static inline enum fixed read_flags(const struct line *line, unsigned first, uint64_t answered,
                                    struct flags *flags, struct request *request)
{
    enum fixed error = FIXED_NONE;
    char *returns = request->returns;

    memset(flags, 0, offsetof(struct flags, key));
    for (unsigned index = first; index < line->count; index++) {
        unsigned char letter = (unsigned char)line->words[index].bytes[0];
        if (letter < 'A' || letter > 'z')
            return FIXED_INVALID_FLAG;
        if (flags->seen & FLAG(letter))
            return FIXED_DUPLICATE_FLAG;
        if (!(FLAG(letter) & WITHOUT_TOKEN)) {
            enum fixed found = read_token(line->words[index], flags, request);
            if (found == FIXED_INVALID_FLAG)
                return found;
            if (found != FIXED_NONE && (found != FIXED_BAD_FORMAT || error == FIXED_NONE))
                error = found;
        }
        if (letter == 't')
            flags->before_ttl = flags->seen;
        if (FLAG(letter) & answered)
            *returns++ = (char)letter;
        flags->seen |= FLAG(letter);
    }
    if (has(flags, 't') && (has(flags, 'T') || has(flags, 'N')))
        place_ttl(flags, request);
    return error;
}

static enum fixed check_line(const struct line *line, struct request *request)
{
    if (!take_key(request, line->words[1]))
        return FIXED_BAD_FORMAT;
    if (line->count < LINE_MAX_WORDS)
        return FIXED_NONE;
    return request->style == STYLE_META_GET ? FIXED_TOO_MANY_GET_FLAGS : FIXED_TOO_MANY_FLAGS;
}

static enum fixed check_opaque(const struct request *request)
{
    return unless(request->text_length <= OPAQUE_MAX_LENGTH, FIXED_LONG_OPAQUE);
}

/* Overwrites the base64 key in the input with its bytes. This comes last, because a line whose
 * value is incomplete is parsed again. */
static void put_decoded_key(struct line *line, const char *key, size_t length,
                            struct command *command)
{
    memcpy(line->start + (command->key - line->start), key, length);
    command->key_length = (uint8_t)length;
    command->options |= WITH_BINARY_KEY;
}

/* An error is sent even with `q`, so the request turns quiet only here. */
static inline bool finish(struct line *line, const struct flags *flags, struct request *request)
{
    request->quiet = has(flags, 'q');
    if (request->command.new_cas != 0)
        request->command.options |= WITH_NEW_CAS;
    if (has(flags, 'b'))
        put_decoded_key(line, flags->key, flags->key_length, &request->command);
    return true;
}

bool parse_meta_get(struct parser *parser, struct line *line, struct request *request)
{
    struct flags flags;
    enum fixed error;

    (void)parser;
    if ((error = check_line(line, request)) != FIXED_NONE ||
        (error = read_flags(line, 2, GET_RETURNS, &flags, request)) != FIXED_NONE ||
        (error = check_opaque(request)) != FIXED_NONE)
        return answer(request, error);

    request->command.options =
        WITH_CLAIM | option_if(&flags, 'v', WITH_VALUE) | option_if(&flags, 'u', WITH_NO_BUMP) |
        option_if(&flags, 'T', WITH_TOUCH) | option_if(&flags, 'N', WITH_CREATE) |
        option_if(&flags, 'R', WITH_RECACHE);
    if (flags.late_recache)
        request->command.options |= WITH_LATE_RECACHE;
    if (has(&flags, 'T'))
        request->counter = COUNTER_GAT;
    return finish(line, &flags, request);
}

static enum fixed choose_set_mode(const struct flags *flags, struct command *command)
{
    uint16_t compare = option_if(flags, 'C', WITH_CAS | option_if(flags, 'I', WITH_INVALIDATE));

    switch (has(flags, 'M') ? flags->mode : 'S') {
    case 'S':
        command->options = compare;
        return FIXED_NONE;
    case 'R':
        command->operation = compare ? OPERATION_SET : OPERATION_REPLACE;
        command->options = compare;
        return FIXED_NONE;
    case 'E':
        command->operation = OPERATION_ADD;
        return FIXED_NONE;
    case 'A':
    case 'P':
        command->operation = flags->mode == 'A' ? OPERATION_APPEND : OPERATION_PREPEND;
        command->options = (command->cas != 0 ? WITH_CAS : 0) | option_if(flags, 'N', WITH_CREATE);
        command->create_expiry = flags->create_ttl;
        return FIXED_NONE;
    default:
        return FIXED_BAD_SET_MODE;
    }
}

bool parse_meta_set(struct parser *parser, struct line *line, struct request *request)
{
    struct command *command = &request->command;
    struct flags flags;
    enum fixed error = check_line(line, request);

    if (error != FIXED_NONE)
        return answer(request, error);
    if (line->count < 3 || !parse_value_length(line->words[2], &command->value_length))
        return answer(request, FIXED_BAD_FORMAT);
    if ((error = read_flags(line, 3, SET_RETURNS, &flags, request)) != FIXED_NONE ||
        (error = choose_set_mode(&flags, command)) != FIXED_NONE ||
        (error = check_opaque(request)) != FIXED_NONE) {
        parser->discard = (uint64_t)command->value_length + 2;
        return answer(request, error);
    }
    command->flags = flags.client_flags;
    if (command->operation == OPERATION_SET && (command->options & WITH_CAS))
        request->counter = COUNTER_CAS;

    /* The limit of the value depends on the length of the key that is stored. */
    if (has(&flags, 'b'))
        command->key_length = (uint8_t)flags.key_length;
    if (!receive_value(parser, &line->next, line->input_end, request, true))
        return false;
    if (request->kind == REQUEST_FIXED)
        return true;
    finish(line, &flags, request);
    request->quiet = request->quiet && request->fixed == FIXED_NONE;
    return true;
}

/* md and ma have one message for whatever is wrong with a flag. */
static enum fixed read_line_tersely(const struct line *line, uint64_t answered, struct flags *flags,
                                    struct request *request)
{
    enum fixed error = check_line(line, request);

    if (error != FIXED_NONE)
        return error;
    return unless(read_flags(line, 2, answered, flags, request) == FIXED_NONE,
                  FIXED_INVALID_OR_DUPLICATE_FLAG);
}

/* `x` replaces the item by an empty one. It is put as a replace, because a master of wire version 1
 * keeps the flags and the TTL of an item that a delete empties. Only a delete can mark the item
 * stale, and WITH_TOUCH then makes such a master take the TTL at least. */
static void choose_emptying(const struct flags *flags, struct command *command)
{
    command->flags = flags->client_flags;
    if (has(flags, 'I')) {
        command->options |= WITH_EMPTYING | WITH_TOUCH;
    } else {
        command->operation = OPERATION_REPLACE;
        command->value = "";
    }
}

bool parse_meta_delete(struct parser *parser, struct line *line, struct request *request)
{
    struct flags flags;
    enum fixed error;

    (void)parser;
    if ((error = read_line_tersely(line, ECHOED, &flags, request)) != FIXED_NONE ||
        (error = check_opaque(request)) != FIXED_NONE)
        return answer(request, error);

    request->command.options =
        option_if(&flags, 'C', WITH_CAS) |
        option_if(&flags, 'I', WITH_INVALIDATE | option_if(&flags, 'T', WITH_TOUCH));
    if (has(&flags, 'x'))
        choose_emptying(&flags, &request->command);
    return finish(line, &flags, request);
}

static enum fixed choose_arithmetic_mode(const struct flags *flags, struct request *request)
{
    bool decrements = flags->mode == 'D' || flags->mode == '-';

    request->command.operation = decrements ? OPERATION_DECREMENT : OPERATION_INCREMENT;
    request->counter = decrements ? COUNTER_DECREMENT : COUNTER_INCREMENT;
    return unless(!has(flags, 'M') || decrements || flags->mode == 'I' || flags->mode == '+',
                  FIXED_BAD_ARITHMETIC_MODE);
}

bool parse_meta_arithmetic(struct parser *parser, struct line *line, struct request *request)
{
    struct command *command = &request->command;
    struct flags flags;
    enum fixed error;

    (void)parser;
    command->delta = 1;
    if ((error = read_line_tersely(line, ARITHMETIC_RETURNS, &flags, request)) != FIXED_NONE ||
        (error = choose_arithmetic_mode(&flags, request)) != FIXED_NONE ||
        (error = check_opaque(request)) != FIXED_NONE)
        return answer(request, error);

    command->options = (command->cas != 0 ? WITH_CAS : 0) | option_if(&flags, 'v', WITH_VALUE) |
                       option_if(&flags, 'T', WITH_TOUCH) | option_if(&flags, 'N', WITH_CREATE);
    return finish(line, &flags, request);
}

bool parse_meta_debug(struct parser *parser, struct line *line, struct request *request)
{
    (void)parser;
    if (line->count < 2 || !take_key(request, line->words[1]))
        return answer(request, FIXED_BAD_FORMAT);
    if (line->count > 2 && word_is(line->words[2], "b")) {
        char key[KEY_MAX_LENGTH];
        size_t length = base64_decode_key(line->words[1], key);
        if (length == 0)
            return answer(request, FIXED_BAD_FORMAT);
        put_decoded_key(line, key, length, &request->command);
    }
    request->command.options |= WITH_NO_BUMP;
    request->meta = true;
    return true;
}

bool parse_meta_noop(struct parser *parser, struct line *line, struct request *request)
{
    (void)parser;
    (void)line;
    return answer(request, FIXED_META_NOOP);
}
