#include "stats/dumps.h"

#include <ctype.h>
#include <inttypes.h>

#include "base/log.h"

static bool is_wanted(const struct report *report, const struct listing *item)
{
    return (report->classes >> item->slab_class & 1) != 0;
}

const char *dumps_encode_key(char text[ENCODED_KEY_SIZE], const char *bytes, uint8_t length)
{
    static const char digits[] = "0123456789ABCDEF";
    size_t used = 0;

    for (size_t index = 0; index < length; index++) {
        unsigned char byte = (unsigned char)bytes[index];
        if (isalnum(byte) || byte == '-' || byte == '.' || byte == '_' || byte == '~') {
            text[used++] = (char)byte;
        } else {
            text[used++] = '%';
            text[used++] = digits[byte / 16];
            text[used++] = digits[byte % 16];
        }
    }
    text[used] = '\0';
    return text;
}

static void write_metadump_line(struct report *report, const struct listing *item)
{
    char key[ENCODED_KEY_SIZE];

    if (!is_wanted(report, item))
        return;
    spool_print(report->output,
                "key=%s exp=%" PRId64 " la=%" PRId64 " cas=%" PRIu64 " fetch=%s cls=%u size=%u\n",
                dumps_encode_key(key, item->entry.key, item->entry.key_length), item->expires_at,
                item->used_at, item->entry.cas, item->fetched ? "yes" : "no", item->slab_class,
                item->size);
}

/* The binary protocol allows keys that would break a line of text. */
static bool is_one_word(const struct entry *entry)
{
    for (size_t index = 0; index < entry->key_length; index++) {
        if ((unsigned char)entry->key[index] <= ' ')
            return false;
    }
    return true;
}

static void write_mgdump_line(struct report *report, const struct listing *item)
{
    const struct entry *entry = &item->entry;
    if (is_wanted(report, item))
        reply_mgdump_key((struct word){entry->key, entry->key_length},
                         entry->binary_key || !is_one_word(entry), report->output);
}

static void write_cachedump_line(struct report *report, const struct listing *item)
{
    const struct entry *entry = &item->entry;
    struct word key = {entry->key, entry->key_length};
    char escaped[ESCAPED_KEY_SIZE];

    if (!is_wanted(report, item) || report->limit == 0)
        return;
    report->limit--;
    if (!is_one_word(entry)) {
        key.bytes = log_escape(escaped, sizeof escaped, key.bytes, key.length);
        key.length = strlen(escaped);
    }
    spool_print(report->output, "ITEM %.*s [%u b; %" PRId64 " s]\r\n", (int)key.length, key.bytes,
                entry->value_length, item->expires_at == TTL_NEVER ? 0 : item->expires_at);
}

static bool end_with(struct report *report, const char *line)
{
    reply_line(report->request, line, report->output);
    return true;
}

static bool step_metadump(struct report *report)
{
    return report_list(report, write_metadump_line) && end_with(report, "END");
}

static bool step_mgdump(struct report *report)
{
    return report_list(report, write_mgdump_line) && end_with(report, "EN");
}

static bool step_cachedump(struct report *report)
{
    return (report_list(report, write_cachedump_line) || report->limit == 0) &&
           end_with(report, "END");
}

void dumps_crawl(struct report *report)
{
    bool meta = report->request->kind == REQUEST_METADUMP;

    report->classes = (uint64_t)report->request->number;
    if (report->stats->settings->dumping_disabled)
        end_with(report, meta ? "ERROR metadump not allowed" : "ERROR key dump not allowed");
    else
        report->step = meta ? step_metadump : step_mgdump;
}

static const char *parse_cachedump(const struct request *request, uint64_t *class, uint64_t *limit)
{
    if (request_word(request, 2).length == 0)
        return "CLIENT_ERROR bad command line";
    if (!word_to_unsigned(request_word(request, 1), class) ||
        !word_to_unsigned(request_word(request, 2), limit))
        return "CLIENT_ERROR bad command line format";
    return *class >= STORE_CLASS_LIMIT ? "CLIENT_ERROR Illegal slab id" : NULL;
}

void dumps_cachedump(struct report *report)
{
    uint64_t class = 0;
    uint64_t limit = 0;
    const char *error = report->stats->settings->dumping_disabled
                            ? "CLIENT_ERROR stats cachedump not allowed"
                            : parse_cachedump(report->request, &class, &limit);

    if (request_is_binary(report->request)) {
        reply_stats_unknown(report->request, report->output);
    } else if (error != NULL) {
        reply_line(report->request, error, report->output);
    } else {
        report->step = step_cachedump;
        report->classes = UINT64_C(1) << class;
        report->limit = limit == 0 ? UINT64_MAX : limit;
    }
}
