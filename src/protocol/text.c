/* The text protocol: finding a line, the table of its commands, and those that reach the store. */
#include "base/memory.h"
#include "protocol/parser.h"

/* ---- Retrieval ---- */

/* Whether any key of a multi-get is too long: that is, some KEY_MAX_LENGTH + 1 bytes have no space.
 */
static bool has_long_key(const char *keys, const char *stop)
{
    while (stop - keys > KEY_MAX_LENGTH) {
        const char *space = memrchr(keys, ' ', KEY_MAX_LENGTH + 1);
        if (space == NULL)
            return true;
        keys = space + 1;
    }
    return false;
}

/* The whole line is in the input and has been checked, and *cursor is at a key. */
static bool next_key(struct parser *parser, char **cursor, struct request *request)
{
    char *key = *cursor;
    char *stop = key + parser->get_keys_left;
    char *next = find_word_end(key, stop);

    fill_get(request, parser->get_style, parser->get_touches, parser->get_expiry);
    take_key(request, (struct word){key, (size_t)(next - key)});
    while (next < stop && *next == ' ')
        next++;
    parser->get_keys_left -= (uint32_t)(next - key);
    request->last = next == stop;
    *cursor = request->last ? key + parser->get_line_left : next;
    parser->get_line_left -= (uint32_t)(next - key);
    return true;
}

static bool start_many_keys(struct parser *parser, struct line *line, unsigned first,
                            struct request *request)
{
    char *keys = line->start + (line->words[first].bytes - line->start);

    if (has_long_key(keys, line->stop))
        return answer(request, FIXED_BAD_FORMAT);
    parser->get_style = request->style;
    parser->get_touches = request->counter == COUNTER_GAT;
    parser->get_expiry = (int32_t)request->command.expiry;
    parser->get_keys_left = (uint32_t)(line->stop - keys);
    parser->get_line_left = (uint32_t)(line->next - keys);
    line->next = keys;
    return next_key(parser, &line->next, request);
}

static bool parse_get(struct parser *parser, struct line *line, struct request *request)
{
    fill_get(request, request->style, false, 0);
    if (line->count > 2)
        return start_many_keys(parser, line, 1, request);
    request->last = true;
    return take_key(request, line->words[1]) || answer(request, FIXED_BAD_FORMAT);
}

static bool parse_gat(struct parser *parser, struct line *line, struct request *request)
{
    int64_t expiry;

    if (!parse_signed32(line->words[1], &expiry))
        return answer(request, FIXED_BAD_EXPIRY);
    if (line->count == 2)
        return answer(request, FIXED_END);
    fill_get(request, request->style, true, expiry);
    return start_many_keys(parser, line, 2, request);
}

/* ---- Changes ---- */

static bool parse_store(struct parser *parser, struct line *line, struct request *request)
{
    struct command *command = &request->command;
    bool compares = request->counter == COUNTER_CAS;

    take_noreply(request, line);
    if (!take_key(request, line->words[1]) || !parse_unsigned32(line->words[2], &command->flags) ||
        !parse_signed32(line->words[3], &command->expiry) ||
        !parse_value_length(line->words[4], &command->value_length) ||
        (compares && !parse_unsigned(line->words[5], &command->cas)))
        return answer(request, FIXED_BAD_FORMAT);
    command->options = compares ? WITH_CAS : 0;
    return receive_value(parser, &line->next, line->input_end, request,
                         command->operation == OPERATION_SET && !compares);
}

static bool parse_delete(struct parser *parser, struct line *line, struct request *request)
{
    (void)parser;
    if (line->count > 2) {
        /* Old clients send a hold time after the key. As in memcached, only 0 is accepted. */
        take_noreply(request, line);
        unsigned understood = 2U + word_is(line->words[2], "0") + request->quiet;
        if (understood != line->count)
            return answer(request, FIXED_DELETE_USAGE);
    }
    return take_key(request, line->words[1]) || answer(request, FIXED_BAD_FORMAT);
}

static bool parse_touch(struct parser *parser, struct line *line, struct request *request)
{
    (void)parser;
    take_noreply(request, line);
    if (!take_key(request, line->words[1]))
        return answer(request, FIXED_BAD_FORMAT);
    request->command.options = WITH_TOUCH;
    return parse_signed32(line->words[2], &request->command.expiry) ||
           answer(request, FIXED_BAD_EXPIRY);
}

static bool parse_arithmetic(struct parser *parser, struct line *line, struct request *request)
{
    (void)parser;
    take_noreply(request, line);
    if (!take_key(request, line->words[1]))
        return answer(request, FIXED_BAD_FORMAT);
    return parse_unsigned(line->words[2], &request->command.delta) ||
           answer(request, FIXED_BAD_DELTA);
}

static bool parse_flush(struct parser *parser, struct line *line, struct request *request)
{
    int64_t delay = 0;

    take_noreply(request, line);
    if (line->count > 1U + request->quiet && !parse_signed32(line->words[1], &delay) &&
        !parser->options->refuse_flush)
        return answer(request, FIXED_BAD_EXPIRY);
    request->command.expiry = LARGER(delay, 0);
    request->fixed = FIXED_OK;
    return finish_flush(parser, request);
}

/* ---- The commands ---- */

struct verb {
    struct word name;
    line_parser *parse;
    uint8_t min_words; /* the name included */
    uint8_t max_words;
    uint8_t style;
    uint8_t operation;
    uint8_t counter;
};

#define ANY LINE_MAX_WORDS
// clang-format off
#define NAME(text) {text, sizeof(text) - 1}
// clang-format on

/* Searched from the top, so the most frequent come first. */
static const struct verb verbs[] = {
    {NAME("get"), parse_get, 2, ANY, STYLE_GET, OPERATION_GET, COUNTER_GET},
    {NAME("mg"), parse_meta_get, 2, ANY, STYLE_META_GET, OPERATION_GET, COUNTER_GET},
    {NAME("set"), parse_store, 5, 6, STYLE_STORE, OPERATION_SET, COUNTER_SET},
    {NAME("ms"), parse_meta_set, 2, ANY, STYLE_META_SET, OPERATION_SET, COUNTER_SET},
    {NAME("gets"), parse_get, 2, ANY, STYLE_GETS, OPERATION_GET, COUNTER_GET},
    {NAME("delete"), parse_delete, 2, 4, STYLE_DELETE, OPERATION_DELETE, COUNTER_DELETE},
    {NAME("add"), parse_store, 5, 6, STYLE_STORE, OPERATION_ADD, COUNTER_SET},
    {NAME("incr"), parse_arithmetic, 3, 4, STYLE_ARITHMETIC, OPERATION_INCREMENT,
     COUNTER_INCREMENT},
    {NAME("decr"), parse_arithmetic, 3, 4, STYLE_ARITHMETIC, OPERATION_DECREMENT,
     COUNTER_DECREMENT},
    {NAME("touch"), parse_touch, 3, 4, STYLE_TOUCH, OPERATION_GET, COUNTER_TOUCH},
    {NAME("cas"), parse_store, 6, 7, STYLE_STORE, OPERATION_SET, COUNTER_CAS},
    {NAME("mn"), parse_meta_noop, 1, ANY, STYLE_LINE, 0, COUNTER_NONE},
    {NAME("md"), parse_meta_delete, 2, ANY, STYLE_META_DELETE, OPERATION_DELETE, COUNTER_DELETE},
    {NAME("ma"), parse_meta_arithmetic, 2, ANY, STYLE_META_ARITHMETIC, 0, COUNTER_NONE},
    {NAME("gat"), parse_gat, 2, ANY, STYLE_GET, OPERATION_GET, COUNTER_GAT},
    {NAME("gats"), parse_gat, 2, ANY, STYLE_GETS, OPERATION_GET, COUNTER_GAT},
    {NAME("replace"), parse_store, 5, 6, STYLE_STORE, OPERATION_REPLACE, COUNTER_SET},
    {NAME("append"), parse_store, 5, 6, STYLE_STORE, OPERATION_APPEND, COUNTER_SET},
    {NAME("prepend"), parse_store, 5, 6, STYLE_STORE, OPERATION_PREPEND, COUNTER_SET},
    {NAME("me"), parse_meta_debug, 1, ANY, STYLE_META_DEBUG, OPERATION_GET, COUNTER_NONE},
    {NAME("flush_all"), parse_flush, 1, 3, STYLE_LINE, OPERATION_FLUSH, COUNTER_FLUSH},
    {NAME("version"), parse_version, 1, ANY, STYLE_LINE, 0, COUNTER_NONE},
    {NAME("quit"), parse_quit, 1, ANY, STYLE_LINE, 0, COUNTER_NONE},
    {NAME("stats"), parse_stats, 1, ANY, STYLE_LINE, 0, COUNTER_NONE},
    {NAME("verbosity"), parse_verbosity, 2, 3, STYLE_LINE, 0, COUNTER_NONE},
    {NAME("cache_memlimit"), parse_cache_memlimit, 2, 3, STYLE_LINE, 0, COUNTER_NONE},
    {NAME("slabs"), parse_slabs, 3, 4, STYLE_LINE, 0, COUNTER_NONE},
    {NAME("lru"), parse_lru, 3, ANY, STYLE_LINE, 0, COUNTER_NONE},
    {NAME("lru_crawler"), parse_lru_crawler, 2, 3, STYLE_LINE, 0, COUNTER_NONE},
    {NAME("promote"), parse_promote, 1, 2, STYLE_LINE, 0, COUNTER_NONE},
    {NAME("refresh_certs"), parse_refresh_certs, 1, ANY, STYLE_LINE, 0, COUNTER_NONE},
    {NAME("watch"), parse_watch, 1, ANY, STYLE_LINE, 0, COUNTER_NONE},
    {NAME("shutdown"), parse_shutdown, 1, ANY, STYLE_LINE, 0, COUNTER_NONE},
};

/* Names are so short that calling memcmp would cost more than comparing them. */
static bool same_name(struct word one, struct word other)
{
    if (one.length != other.length)
        return false;
    for (size_t index = 0; index < one.length; index++) {
        if (one.bytes[index] != other.bytes[index])
            return false;
    }
    return true;
}

static const struct verb *find_verb(struct word name)
{
    for (size_t index = 0; index < COUNT_OF(verbs); index++) {
        if (same_name(verbs[index].name, name))
            return &verbs[index];
    }
    return NULL;
}

/* Recognises an HTTP request line, which closes the connection. Otherwise a web page could make a
 * browser post commands to the cache. */
static bool is_http(const struct line *line)
{
    struct word last = line->words[line->count - 1];

    return last.length >= 5 && memcmp(last.bytes, "HTTP/", 5) == 0;
}

static bool parse_command(struct parser *parser, struct line *line, struct request *request)
{
    if (needs_login(parser))
        return parse_login(parser, line, request);
    if (line->count == 0)
        return answer(request, FIXED_UNKNOWN_COMMAND);

    const struct verb *verb = find_verb(line->words[0]);
    if (verb == NULL && is_http(line))
        return answer_and_close(parser, request, FIXED_SILENCE);
    if (verb == NULL || line->count < verb->min_words || line->count > verb->max_words)
        return answer(request, FIXED_UNKNOWN_COMMAND);
    request->style = verb->style;
    request->counter = verb->counter;
    request->command.operation = verb->operation;
    return verb->parse(parser, line, request);
}

/* ---- Lines ---- */

/* Returns where it stopped: at LF, at NUL, at `end`, or with no room for another word. */
static inline char *split_words(struct line *line, const char *end)
{
    char *cursor = line->start;
    unsigned count = 0;

    while (cursor < end && count < LINE_MAX_WORDS) {
        char *stop = find_word_end(cursor, end);
        line->words[count] = (struct word){cursor, (size_t)(stop - cursor)};
        count += stop > cursor;
        cursor = stop;
        if (cursor == end || *cursor != ' ')
            break;
        cursor++;
    }
    line->count = count;
    return cursor;
}

/* Nearly every line is short and whole, and is found and split in one pass. */
static bool read_plain_line(struct line *line)
{
    char *end = line->start + SMALLER((size_t)(line->input_end - line->start), LINE_MAX_LENGTH);
    char *stop = split_words(line, end);

    if (stop == end || *stop != '\n')
        return false;
    line->next = stop + 1;
    if (stop > line->start && stop[-1] == '\r') {
        stop--;
        if (--line->words[line->count - 1].length == 0)
            line->count--;
    }
    line->stop = stop;
    return true;
}

/* Only a get may be longer than LINE_MAX_LENGTH, and its first key must begin within that. */
static bool parse_long_line(struct parser *parser, struct line *line, char **cursor,
                            struct request *request)
{
    memset(line->words, 0, sizeof line->words);
    split_words(line, line->start + LINE_MAX_LENGTH);
    const struct verb *verb = line->count > 0 ? find_verb(line->words[0]) : NULL;
    bool is_get = verb != NULL && (verb->style == STYLE_GET || verb->style == STYLE_GETS);
    bool touches = is_get && verb->counter == COUNTER_GAT;

    if (!is_get || line->count <= 1U + touches || needs_login(parser))
        return answer_and_close(parser, request, FIXED_LINE_TOO_LONG);
    start_wide_get(parser, line, verb->style, touches);
    *cursor += line->words[1 + touches].bytes - line->start;
    return continue_wide_get(parser, cursor, line->input_end, request);
}

enum line_state {
    LINE_WHOLE,
    LINE_PARTIAL,
    LINE_TOO_LONG,
};

static enum line_state read_any_line(struct parser *parser, struct line *line)
{
    size_t length = SMALLER((size_t)(line->input_end - line->start), LINE_MAX_LENGTH);
    char *stop = memchr(line->start + parser->searched, '\n', length - parser->searched);

    if (stop == NULL) {
        parser->searched = (uint32_t)length;
        return length == LINE_MAX_LENGTH ? LINE_TOO_LONG : LINE_PARTIAL;
    }
    parser->searched = 0;
    line->next = stop + 1;
    if (stop > line->start && stop[-1] == '\r')
        stop--;
    line->stop = line->start + strnlen(line->start, (size_t)(stop - line->start));
    split_words(line, line->stop);
    return LINE_WHOLE;
}

bool parse_text(struct parser *parser, char **cursor, char *end, struct request *request)
{
    if (parser->get_keys_left > 0)
        return next_key(parser, cursor, request);
    if (parser_is_in_wide_get(parser))
        return continue_wide_get(parser, cursor, end, request);

    struct line line;
    line.start = *cursor;
    line.input_end = end;
    request->style = STYLE_LINE;
    if (parser->searched > 0 || !read_plain_line(&line)) {
        enum line_state state = read_any_line(parser, &line);
        if (state == LINE_PARTIAL)
            return false;
        if (state == LINE_TOO_LONG)
            return parse_long_line(parser, &line, cursor, request);
    }
    if (!parse_command(parser, &line, request))
        return false;
    *cursor = line.next;
    return true;
}
