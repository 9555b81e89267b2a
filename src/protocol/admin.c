/* The text commands that are about the server and not about items, and logging in. */
#include "protocol/parser.h"
#include "store/store.h"

#define CRAWLER_MAX_SLEEP_MICROSECONDS 1000000U

_Static_assert(STORE_CLASS_LIMIT <= 64, "a set of classes is kept in 64 bits");

static bool ask_server(struct request *request, enum request_kind kind, int64_t number)
{
    request->kind = kind;
    request->number = number;
    return true;
}

bool parse_version(struct parser *parser, struct line *line, struct request *request)
{
    (void)parser;
    (void)line;
    return answer(request, FIXED_VERSION);
}

bool parse_quit(struct parser *parser, struct line *line, struct request *request)
{
    (void)line;
    return answer_and_close(parser, request, FIXED_SILENCE);
}

bool parse_verbosity(struct parser *parser, struct line *line, struct request *request)
{
    uint32_t level;

    (void)parser;
    take_noreply(request, line);
    if (!parse_unsigned32(line->words[1], &level))
        return answer(request, FIXED_BAD_FORMAT);
    return ask_server(request, REQUEST_VERBOSITY, level);
}

bool parse_stats(struct parser *parser, struct line *line, struct request *request)
{
    (void)parser;
    if (line->count > 1) {
        const char *first = line->words[1].bytes;
        take_text(request, (struct word){first, (size_t)(line->stop - first)});
    }
    return ask_server(request, REQUEST_STATS, 0);
}

bool parse_watch(struct parser *parser, struct line *line, struct request *request)
{
    parse_stats(parser, line, request);
    return ask_server(request, REQUEST_WATCH, 0);
}

bool parse_cache_memlimit(struct parser *parser, struct line *line, struct request *request)
{
    uint32_t megabytes;

    (void)parser;
    take_noreply(request, line);
    if (!parse_unsigned32(line->words[1], &megabytes))
        return answer(request, FIXED_UNKNOWN_COMMAND);
    return ask_server(request, REQUEST_CACHE_MEMLIMIT, megabytes);
}

bool parse_shutdown(struct parser *parser, struct line *line, struct request *request)
{
    (void)parser;
    if (line->count == 1)
        return ask_server(request, REQUEST_SHUTDOWN, 0);
    bool graceful = line->count == 2 && word_is(line->words[1], "graceful");
    return ask_server(request, REQUEST_SHUTDOWN, graceful ? 1 : -1);
}

bool parse_promote(struct parser *parser, struct line *line, struct request *request)
{
    (void)parser;
    if (line->count == 1)
        return ask_server(request, REQUEST_PROMOTE, 0);
    return ask_server(request, REQUEST_PROMOTE, word_is(line->words[1], "force") ? 1 : -1);
}

bool parse_refresh_certs(struct parser *parser, struct line *line, struct request *request)
{
    (void)parser;
    take_noreply(request, line);
    return ask_server(request, REQUEST_REFRESH_CERTS, 0);
}

static bool parse_reassign(const struct line *line, struct request *request)
{
    int64_t source;
    int64_t target;

    if (!parse_signed32(line->words[2], &source) || !parse_signed32(line->words[3], &target))
        return answer(request, FIXED_BAD_FORMAT);
    request->target = (int32_t)target;
    return ask_server(request, REQUEST_SLABS_REASSIGN, source);
}

static bool parse_automove(const struct line *line, struct request *request)
{
    uint32_t level;

    take_noreply(request, line);
    if (word_is(line->words[2], "ratio"))
        return answer(request, line->count == 4 ? FIXED_OK : FIXED_UNKNOWN_COMMAND);
    if (!parse_unsigned32(line->words[2], &level))
        return answer(request, FIXED_BAD_FORMAT);
    if (level > 2)
        return answer(request, FIXED_UNKNOWN_COMMAND);
    return ask_server(request, REQUEST_SLABS_AUTOMOVE, level);
}

bool parse_slabs(struct parser *parser, struct line *line, struct request *request)
{
    (void)parser;
    if (word_is(line->words[1], "reassign") && line->count == 4)
        return parse_reassign(line, request);
    if (word_is(line->words[1], "automove"))
        return parse_automove(line, request);
    return answer(request, FIXED_UNKNOWN_COMMAND);
}

/* These tune memcached's LRU lists, which the store does not have. They succeed with no effect, so
 * that scripts which send them keep working. */
bool parse_lru(struct parser *parser, struct line *line, struct request *request)
{
    struct word setting = line->words[1];
    struct word value = line->words[2];
    int64_t number;

    (void)parser;
    take_noreply(request, line);
    bool valid =
        (word_is(setting, "tune") && line->count >= 6 && parse_signed32(value, &number)) ||
        (word_is(setting, "mode") && (word_is(value, "flat") || word_is(value, "segmented"))) ||
        (word_is(setting, "temp_ttl") && parse_signed32(value, &number));
    return answer(request, valid ? FIXED_OK : FIXED_UNKNOWN_COMMAND);
}

/* A bit for each class in a list such as "1,3". 0 if it is not one. */
static uint64_t parse_classes(struct word list)
{
    uint64_t classes = 0;
    struct word word;

    if (word_is(list, "all") || word_is(list, "hash"))
        return UINT64_MAX;
    while ((word = take_word(&list, ',')).length > 0) {
        uint32_t slab_class;
        if (!parse_unsigned32(word, &slab_class) || slab_class < 1 ||
            slab_class >= STORE_CLASS_LIMIT)
            return 0;
        classes |= UINT64_C(1) << slab_class;
    }
    return classes;
}

static enum fixed check_crawler_setting(struct word setting, struct word value)
{
    bool sleep = word_is(setting, "sleep");
    uint32_t number;

    if (word_is(setting, "crawl"))
        return parse_classes(value) != 0 ? FIXED_OK : FIXED_BAD_CLASS;
    if (!sleep && !word_is(setting, "tocrawl"))
        return FIXED_UNKNOWN_COMMAND;
    if (!parse_unsigned32(value, &number))
        return FIXED_BAD_FORMAT;
    return sleep && number > CRAWLER_MAX_SLEEP_MICROSECONDS ? FIXED_SLEEP_TOO_LONG : FIXED_OK;
}

/* The store always reclaims expired items by itself, so only the dumps have an effect. */
bool parse_lru_crawler(struct parser *parser, struct line *line, struct request *request)
{
    struct word action = line->words[1];
    bool metadump = word_is(action, "metadump");

    (void)parser;
    if (line->count == 2) {
        bool valid = word_is(action, "enable") || word_is(action, "disable");
        return answer(request, valid ? FIXED_OK : FIXED_UNKNOWN_COMMAND);
    }
    if (!metadump && !word_is(action, "mgdump"))
        return answer(request, check_crawler_setting(action, line->words[2]));

    uint64_t classes = parse_classes(line->words[2]);
    if (classes == 0)
        return answer(request, FIXED_BAD_CLASS);
    return ask_server(request, metadump ? REQUEST_METADUMP : REQUEST_MGDUMP, (int64_t)classes);
}

/* Every line comes here until the client has logged in, which it does by a `set` of any key to
 * "USER PASSWORD". */
bool parse_login(struct parser *parser, struct line *line, struct request *request)
{
    uint32_t length;

    if (!parser->options->text_authentication || line->count < 5 ||
        !word_is(line->words[0], "set") || !parse_value_length(line->words[4], &length)) {
        answer(request, FIXED_UNAUTHENTICATED);
        request->counter = COUNTER_UNAUTHENTICATED;
        return true;
    }
    if (length > CREDENTIALS_MAX_LENGTH) {
        parser->discard = (uint64_t)length + 2;
        return answer(request, FIXED_LONG_CREDENTIALS);
    }
    if ((size_t)(line->input_end - line->next) < length + 2)
        return false;

    struct word credentials = {line->next, length};
    line->next += length + 2;
    if (memcmp(credentials.bytes + length, "\r\n", 2) != 0)
        return answer(request, FIXED_BAD_CREDENTIALS_ENDING);
    bool has_user = take_key(request, take_word(&credentials, ' '));
    take_text(request, take_word(&credentials, ' '));
    if (!has_user || request->text_length == 0)
        return answer(request, FIXED_BAD_CREDENTIALS);
    return ask_server(request, REQUEST_LOGIN, 0);
}
