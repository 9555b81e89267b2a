/* What the three parsers share. Private to this directory.
 *
 * Each parse function fills in a blank request. It returns false when the request's value has not
 * arrived in full; it has then changed nothing in the input, and is called again for the same
 * bytes when there are more. */
#ifndef PROTOCOL_PARSER_H
#define PROTOCOL_PARSER_H

#include "protocol/reply_kinds.h"
#include "protocol/words.h"

bool parse_text(struct parser *parser, char **cursor, char *end, struct request *request);
bool parse_binary(struct parser *parser, char **cursor, char *end, struct request *request);

/* For one command of the text protocol. The table in text.c has checked the number of words. */
typedef bool line_parser(struct parser *parser, struct line *line, struct request *request);

line_parser parse_meta_get, parse_meta_set, parse_meta_delete, parse_meta_arithmetic,
    parse_meta_debug, parse_meta_noop;
line_parser parse_version, parse_quit, parse_verbosity, parse_stats, parse_cache_memlimit,
    parse_slabs, parse_lru, parse_lru_crawler, parse_shutdown, parse_refresh_certs, parse_promote,
    parse_watch, parse_login;

/* Makes this a request that is answered without the store. Returns true, as a parser then does. */
static inline bool answer(struct request *request, enum fixed fixed)
{
    request->kind = REQUEST_FIXED;
    request->fixed = fixed;
    request->counter = COUNTER_NONE;
    return true;
}

static inline bool answer_and_close(struct parser *parser, struct request *request,
                                    enum fixed fixed)
{
    parser->closed = true;
    request->closes = true;
    return answer(request, fixed);
}

static inline bool needs_login(const struct parser *parser)
{
    return !parser->authenticated &&
           (parser->options->text_authentication || parser->options->sasl);
}

static inline bool take_key(struct request *request, struct word key)
{
    request->command.key = key.bytes;
    request->command.key_length = (uint8_t)key.length;
    return key.length <= KEY_MAX_LENGTH;
}

static inline void take_text(struct request *request, struct word text)
{
    request->text = text.bytes;
    request->text_length = (uint16_t)text.length;
}

static inline void take_noreply(struct request *request, const struct line *line)
{
    request->quiet = word_is(line->words[line->count - 1], "noreply");
}

static inline void fill_get(struct request *request, enum style style, bool touches, int64_t expiry)
{
    request->style = style;
    request->counter = touches ? COUNTER_GAT : COUNTER_GET;
    request->command.options = touches ? WITH_VALUE | WITH_TOUCH : WITH_VALUE;
    request->command.expiry = expiry;
}

/* Begins a get whose line is too long to hold. `line` has its words up to the first key at least,
 * and the caller goes on from that key with continue_wide_get. */
void start_wide_get(struct parser *parser, const struct line *line, enum style style, bool touches);
bool continue_wide_get(struct parser *parser, char **cursor, char *end, struct request *request);

/* Applies -F to a flush. */
bool finish_flush(const struct parser *parser, struct request *request);

/* Takes the `command.value_length` bytes at *cursor as the value, with the CR LF that follows them
 * in the text protocol, and moves *cursor past them. A value that cannot be stored is discarded as
 * it arrives. If `overwrites`, the request then becomes a delete: the client meant to replace the
 * old value, which must not be served any longer. */
bool receive_value(struct parser *parser, char **cursor, const char *end, struct request *request,
                   bool overwrites);

#endif
