/* Results of the meta commands. Flags come back in the order of the request, because some clients
 * read them by position. */
#include "protocol/base64.h"
#include "protocol/output.h"

/* Enough for any line: a key, and fewer than 12 fields of which the longest is the opaque token. */
#define LINE_ROOM (BASE64_KEY_SIZE + 12 * 34)

static char *put_ttl(char *out, int64_t ttl)
{
    return ttl < 0 ? put_text(out, "-1") : put_decimal(out, (uint64_t)ttl);
}

static char *put_marked_key(char *out, struct word key, bool binary)
{
    out = put_key(out, key, binary);
    return binary ? put_text(out, " b") : out;
}

static char *put_item_flag(char *out, char flag, const struct result *result)
{
    switch (flag) {
    case 'c':
        return put_decimal(put_text(out, " c"), result->cas);
    case 'f':
        return put_decimal(put_text(out, " f"), result->flags);
    case 'h':
        return put_decimal(put_text(out, " h"), result->fetched);
    case 'l':
        return put_decimal(put_text(out, " l"), result->idle_seconds);
    case 's':
        return put_decimal(put_text(out, " s"), result->value_length);
    default: {
        bool old = flag == RETURN_OLD_TTL || (flag == RETURN_OLD_TTL_IF_FOUND && !result->created);
        return put_ttl(put_text(out, " t"), old ? result->old_ttl : result->ttl);
    }
    }
}

/* With no item to describe, only the key and the opaque token come back. */
static char *put_flags(char *out, const struct request *request, const struct result *item)
{
    bool binary_key = item != NULL && request->style == STYLE_META_GET
                          ? item->binary_key
                          : (request->command.options & WITH_BINARY_KEY) != 0;

    for (size_t index = 0; index < sizeof request->returns && request->returns[index]; index++) {
        char flag = request->returns[index];
        if (flag == 'O')
            out = put_bytes(put_text(out, " "), request->text, request->text_length);
        else if (flag == 'k')
            out = put_marked_key(put_text(out, " k"), request_key(request), binary_key);
        else if (item != NULL)
            out = put_item_flag(out, flag, item);
    }
    return out;
}

static void reply_code(const struct request *request, const char code[2], const struct result *item,
                       struct spool *spool)
{
    char *out = put_bytes(spool_reserve(spool, LINE_ROOM), code, 2);

    commit_up_to(spool, put_text(put_flags(out, request, item), "\r\n"));
}

static void reply_get_hit(const struct request *request, const struct result *result,
                          struct spool *spool)
{
    const struct command *command = &request->command;
    bool client_has_it = command->cas != 0 && command->cas == result->cas;
    bool with_value = (command->options & WITH_VALUE) && !client_has_it;
    char *out = spool_reserve(spool, LINE_ROOM + (with_value ? value_room(result) : 0));

    out =
        with_value ? put_decimal(put_text(out, "VA "), result->value_length) : put_text(out, "HD");
    out = put_flags(out, request, result);
    if (result->already_won)
        out = put_text(out, " Z");
    if (result->stale)
        out = put_text(out, " X");
    if (result->won)
        out = put_text(out, " W");
    if (with_value)
        out = put_value(put_text(out, "\r\n"), result, spool);
    commit_up_to(spool, put_text(out, "\r\n"));
}

static void reply_number(const struct request *request, const struct result *result,
                         struct spool *spool)
{
    char *out = put_text(spool_reserve(spool, LINE_ROOM), "VA ");

    out = put_flags(put_decimal(out, decimal_length(result->number)), request, result);
    out = put_decimal(put_text(out, "\r\n"), result->number);
    commit_up_to(spool, put_text(out, "\r\n"));
}

static void reply_debug(const struct request *request, const struct result *result,
                        struct spool *spool)
{
    char *out = put_text(spool_reserve(spool, LINE_ROOM), "ME ");

    out = put_key(out, request_key(request), result->binary_key);
    out = put_ttl(put_text(out, " exp="), result->ttl);
    out = put_decimal(put_text(out, " la="), result->idle_seconds);
    out = put_decimal(put_text(out, " cas="), result->cas);
    out = put_text(out, result->fetched ? " fetch=yes" : " fetch=no");
    out = put_decimal(put_text(out, " cls="), result->slab_class);
    out = put_decimal(put_text(out, " size="), result->size);
    commit_up_to(spool, put_text(out, "\r\n"));
}

static void reply_failure(const struct request *request, const struct result *result,
                          struct spool *spool)
{
    /* A failed ms still answers `c` and `s`, with zeros. */
    static const struct result nothing;
    const struct result *item = request->style == STYLE_META_SET ? &nothing : NULL;

    if (request->style == STYLE_META_GET || request->style == STYLE_META_DEBUG) {
        if (!request->quiet)
            reply_code(request, "EN", NULL, spool);
    } else if (result->status == STATUS_NOT_FOUND) {
        reply_code(request, "NF", item, spool);
    } else if (result->status == STATUS_NOT_STORED) {
        reply_code(request, request->style == STYLE_META_DELETE ? "NF" : "NS", item, spool);
    } else if (result->status == STATUS_EXISTS) {
        reply_code(request, "EX", item, spool);
    } else {
        write_fixed(request, status_reply(result), spool);
    }
}

/* `q` hides a miss of mg, and the success of the others unless ma had to create the counter. */
void reply_meta_result(const struct request *request, const struct result *result,
                       struct spool *spool)
{
    bool arithmetic = request->style == STYLE_META_ARITHMETIC;

    if (result->status != STATUS_OK)
        reply_failure(request, result, spool);
    else if (request->style == STYLE_META_GET)
        reply_get_hit(request, result, spool);
    else if (request->style == STYLE_META_DEBUG)
        reply_debug(request, result, spool);
    else if (request->quiet && !(arithmetic && result->created))
        return;
    else if (arithmetic && (request->command.options & WITH_VALUE))
        reply_number(request, result, spool);
    else
        reply_code(request, "HD", result, spool);
}

void reply_mgdump_key(struct word key, bool binary_key, struct spool *spool)
{
    /* A key stored through the binary protocol can hold bytes that would break the line. */
    for (size_t index = 0; index < key.length; index++)
        binary_key = binary_key || (unsigned char)key.bytes[index] <= ' ';

    char *out = put_text(spool_reserve(spool, LINE_ROOM), "mg ");
    commit_up_to(spool, put_text(put_marked_key(out, key, binary_key), "\r\n"));
}
