/* The wording of every fixed reply, and the helpers that serve both text and binary clients. */
#include "protocol/output.h"

#define CLIENT "CLIENT_ERROR "

struct wording {
    const char *line;
    const char *message; /* the body of the binary response */
    enum packet_status status;
};

static const struct wording wordings[FIXED_COUNT] = {
    [FIXED_OK] = {"OK", "", PACKET_OK},
    [FIXED_END] = {"END", "", PACKET_OK},
    [FIXED_META_NOOP] = {.line = "MN"},
    [FIXED_VERSION] = {"VERSION " PROTOCOL_VERSION, PROTOCOL_VERSION, PACKET_OK},
    [FIXED_UNKNOWN_COMMAND] = {"ERROR", "Unknown command", PACKET_UNKNOWN_COMMAND},
    [FIXED_BAD_FORMAT] = {CLIENT "bad command line format", "Invalid arguments", PACKET_INVALID},
    [FIXED_BAD_CHUNK] = {.line = CLIENT "bad data chunk"},
    [FIXED_BAD_EXPIRY] = {.line = CLIENT "invalid exptime argument"},
    [FIXED_BAD_DELTA] = {.line = CLIENT "invalid numeric delta argument"},
    [FIXED_DELETE_USAGE] = {.line =
                                CLIENT "bad command line format.  Usage: delete <key> [noreply]"},
    [FIXED_LINE_TOO_LONG] = {.line = CLIENT "line too long"},
    [FIXED_FLUSH_REFUSED] = {CLIENT "flush_all not allowed", "Auth failure.",
                             PACKET_AUTHENTICATION_FAILED},
    [FIXED_BAD_CLASS] = {.line = "BADCLASS invalid class id"},
    [FIXED_SLEEP_TOO_LONG] = {.line = CLIENT "sleep must be one second or less"},

    [FIXED_UNAUTHENTICATED] = {CLIENT "unauthenticated", "Auth failure.",
                               PACKET_AUTHENTICATION_FAILED},
    [FIXED_BAD_CREDENTIALS] = {.line = CLIENT "bad authentication token format"},
    [FIXED_BAD_CREDENTIALS_ENDING] = {.line = CLIENT "bad command line termination"},
    [FIXED_LONG_CREDENTIALS] = {CLIENT "authentication token too long", "Too large.",
                                PACKET_TOO_LARGE},
    [FIXED_LOGIN_REFUSED] = {CLIENT "authentication failure", "Auth failure.",
                             PACKET_AUTHENTICATION_FAILED},

    [FIXED_INVALID_FLAG] = {.line = CLIENT "invalid flag"},
    [FIXED_DUPLICATE_FLAG] = {.line = CLIENT "duplicate flag"},
    [FIXED_INVALID_OR_DUPLICATE_FLAG] = {.line = CLIENT "invalid or duplicate flag"},
    [FIXED_TOO_MANY_FLAGS] = {.line = CLIENT "options flags too long"},
    [FIXED_TOO_MANY_GET_FLAGS] = {.line = CLIENT "options flags are too long"},
    [FIXED_BAD_TOKEN] = {.line = CLIENT "bad token in command line format"},
    [FIXED_BAD_BASE64] = {.line = CLIENT "error decoding key"},
    [FIXED_LONG_OPAQUE] = {.line = CLIENT "opaque token too long"},
    [FIXED_BAD_MODE_LENGTH] = {.line = CLIENT "incorrect length for M token"},
    [FIXED_BAD_SET_MODE] = {.line = CLIENT "invalid mode for ms M token"},
    [FIXED_BAD_ARITHMETIC_MODE] = {.line = CLIENT "invalid mode for ma M token"},
    [FIXED_BAD_META_DELTA] = {.line = CLIENT "invalid numeric delta value"},
    [FIXED_BAD_INITIAL] = {.line = CLIENT "invalid numeric initial value"},

    [FIXED_LOGIN_ACCEPTED] = {"STORED", "Authenticated", PACKET_OK},
    [FIXED_NOT_FOUND] = {"NOT_FOUND", "Not found", PACKET_NOT_FOUND},
    [FIXED_NOT_STORED] = {"NOT_STORED", "Not stored.", PACKET_NOT_STORED},
    [FIXED_EXISTS] = {"EXISTS", "Data exists for key.", PACKET_EXISTS},
    [FIXED_NOT_NUMERIC] = {CLIENT "cannot increment or decrement non-numeric value",
                           "Non-numeric server-side value for incr or decr", PACKET_NOT_NUMERIC},
    [FIXED_TOO_LARGE] = {"SERVER_ERROR object too large for cache", "Too large.", PACKET_TOO_LARGE},
    [FIXED_NO_MEMORY] = {"SERVER_ERROR out of memory storing object", "Out of memory",
                         PACKET_NO_MEMORY},
    [FIXED_DELETED] = {.line = "DELETED"},
    [FIXED_TOUCHED] = {.line = "TOUCHED"},
};

static const struct word no_key;

static struct word word_of(const char *text)
{
    return (struct word){text, strlen(text)};
}

static void write_line(const char *line, struct spool *spool)
{
    size_t length = strlen(line);
    char *out = spool_reserve(spool, length + 2);

    commit_up_to(spool, put_text(put_bytes(out, line, length), "\r\n"));
}

void write_fixed(const struct request *request, enum fixed fixed, struct spool *spool)
{
    const struct wording *wording = &wordings[fixed];

    if (fixed == FIXED_SILENCE)
        return;
    if (request_is_binary(request))
        write_packet(request, wording->status, no_key, word_of(wording->message), spool);
    else
        write_line(wording->line, spool);
}

enum fixed status_reply(const struct result *result)
{
    static const uint8_t replies[STATUS_COUNT] = {
        [STATUS_OK] = FIXED_OK,
        [STATUS_NOT_FOUND] = FIXED_NOT_FOUND,
        [STATUS_NOT_STORED] = FIXED_NOT_STORED,
        [STATUS_EXISTS] = FIXED_EXISTS,
        [STATUS_NOT_NUMERIC] = FIXED_NOT_NUMERIC,
        [STATUS_TOO_LARGE] = FIXED_TOO_LARGE,
        [STATUS_NO_MEMORY] = FIXED_NO_MEMORY,
    };

    return replies[result->status];
}

/* noreply hides even an error, but a quiet binary request does not. */
void reply_fixed(const struct request *request, struct spool *spool)
{
    bool binary_error = request_is_binary(request) && wordings[request->fixed].status != PACKET_OK;

    if (!request->quiet || binary_error)
        write_fixed(request, request->fixed, spool);
}

void reply_result(const struct request *request, const struct result *result, struct spool *spool)
{
    if (request->fixed != FIXED_NONE)
        reply_fixed(request, spool);
    else if (request_is_binary(request))
        reply_binary_result(request, result, spool);
    else if (request->style >= STYLE_META_GET)
        reply_meta_result(request, result, spool);
    else
        reply_text_result(request, result, spool);
}

bool reply_refusal(const struct request *request, const char *reason, struct spool *spool)
{
    if ((request->style == STYLE_GET || request->style == STYLE_GETS) && !request->last)
        return false;
    if (request_is_binary(request))
        write_packet(request, PACKET_TEMPORARY_FAILURE, no_key, word_of(reason), spool);
    else if (!request->quiet || request->style >= STYLE_META_GET)
        spool_print(spool, "SERVER_ERROR %s\r\n", reason);
    return true;
}

void reply_line(const struct request *request, const char *line, struct spool *spool)
{
    if (request->quiet)
        return;
    if (request_is_binary(request))
        write_fixed(request, FIXED_OK, spool);
    else
        write_line(line, spool);
}

void reply_stat(const struct request *request, const char *name, const char *value,
                struct spool *spool)
{
    if (request_is_binary(request))
        write_packet(request, PACKET_OK, word_of(name), word_of(value), spool);
    else
        spool_print(spool, "STAT %s %s\r\n", name, value);
}

void reply_stat_number(const struct request *request, const char *name, uint64_t value,
                       struct spool *spool)
{
    char digits[DECIMAL_MAX_LENGTH + 1];

    *put_decimal(digits, value) = '\0';
    reply_stat(request, name, digits, spool);
}

void reply_stats_end(const struct request *request, struct spool *spool)
{
    write_fixed(request, FIXED_END, spool);
}

void reply_stats_unknown(const struct request *request, struct spool *spool)
{
    write_fixed(request, request_is_binary(request) ? FIXED_NOT_FOUND : FIXED_UNKNOWN_COMMAND,
                spool);
}

void reply_login(const struct request *request, enum login_outcome outcome, struct word data,
                 struct spool *spool)
{
    if (outcome == LOGIN_REFUSED)
        write_fixed(request, FIXED_LOGIN_REFUSED, spool);
    else if (outcome == LOGIN_CONTINUES)
        write_packet(request, PACKET_AUTHENTICATION_CONTINUES, no_key, data, spool);
    else if (request->kind == REQUEST_SASL_LIST)
        write_packet(request, PACKET_OK, no_key, data, spool);
    else
        write_fixed(request, FIXED_LOGIN_ACCEPTED, spool);
}
