/* Results in the classic text protocol. */
#include "protocol/output.h"

#define GET_REPLY_ROOM (sizeof "VALUE    \r\n\r\nEND\r\n" + (size_t)3 * DECIMAL_MAX_LENGTH)

static void reply_get(const struct request *request, const struct result *result,
                      struct spool *spool)
{
    if (result->status != STATUS_OK) {
        if (request->last)
            spool_append(spool, "END\r\n", 5);
        return;
    }

    const struct command *command = &request->command;
    char *out = spool_reserve(spool, GET_REPLY_ROOM + command->key_length + value_room(result));
    out = put_request_key(put_text(out, "VALUE "), request);
    out = put_decimal(put_text(out, " "), result->flags);
    out = put_decimal(put_text(out, " "), result->value_length);
    if (request->style == STYLE_GETS)
        out = put_decimal(put_text(out, " "), result->cas);
    out = put_value(put_text(out, "\r\n"), result, spool);
    commit_up_to(spool, request->last ? put_text(out, "\r\nEND\r\n") : put_text(out, "\r\n"));
}

static void reply_success(const struct request *request, const struct result *result,
                          struct spool *spool)
{
    if (request->style == STYLE_STORE) {
        spool_append(spool, "STORED\r\n", 8);
    } else if (request->style == STYLE_ARITHMETIC) {
        char *out = spool_reserve(spool, DECIMAL_MAX_LENGTH + 2);
        commit_up_to(spool, put_text(put_decimal(out, result->number), "\r\n"));
    } else {
        write_fixed(request, request->style == STYLE_TOUCH ? FIXED_TOUCHED : FIXED_DELETED, spool);
    }
}

void reply_text_result(const struct request *request, const struct result *result,
                       struct spool *spool)
{
    if (request->quiet)
        return;
    if (request->style == STYLE_GET || request->style == STYLE_GETS)
        reply_get(request, result, spool);
    else if (result->status == STATUS_OK)
        reply_success(request, result, spool);
    else
        write_fixed(request, status_reply(result), spool);
}
