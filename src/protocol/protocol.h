/* memcached's text, meta and binary protocols: bytes become requests, and results become bytes.
 * No sockets and no store: the caller reads, executes and writes. A parser and its requests belong
 * to one connection, and so to one thread at a time.
 *
 *   input --parser_next--> request --store--> result --reply_result--> spool
 */
#ifndef PROTOCOL_PROTOCOL_H
#define PROTOCOL_PROTOCOL_H

#include <stddef.h>

#include "base/spool.h"
#include "store/command.h"

/* What `version` answers: the memcached release whose behaviour clients can expect. */
#define PROTOCOL_VERSION "1.6.18"

/* A longer line, counted with its ending, gets an error that closes the connection. */
#define LINE_MAX_LENGTH 8192U
#define GET_LINE_MAX_LENGTH (1U << 30)
/* The limit of the credentials in one step of either kind of authentication. */
#define CREDENTIALS_MAX_LENGTH (BLOB_MIN_LENGTH - 1)

enum dialect {
    DIALECT_AUTO, /* decided by the first byte */
    DIALECT_TEXT, /* includes meta */
    DIALECT_BINARY,
};

struct protocol_options {
    uint32_t item_size_max;   /* -I */
    uint8_t dialect;          /* -B: enum dialect */
    bool refuse_flush;        /* -F */
    bool text_authentication; /* -Y */
    bool sasl;                /* -S */
};

/* ---- Requests ---- */

enum request_kind {
    REQUEST_COMMAND, /* execute `command`, and pass its result to reply_result */
    REQUEST_FIXED,   /* call reply_fixed: errors, version, no-op, quit, a refused flush */

    /* The caller answers the kinds below with the reply helpers, and does so before it parses any
     * further, since they may change how the next request is read. */
    REQUEST_VERBOSITY,      /* `number`. Answer reply_line "OK" */
    REQUEST_STATS,          /* `text` is what follows "stats", if anything: see request_word */
    REQUEST_CACHE_MEMLIMIT, /* `number` of megabytes, not checked for range */
    REQUEST_SLABS_REASSIGN, /* from class `number` to class `target`, not checked for range */
    REQUEST_SLABS_AUTOMOVE, /* `number` is 0, 1 or 2 */
    REQUEST_METADUMP,       /* `number` has bit N set if class N is wanted */
    REQUEST_MGDUMP,         /* the same */
    REQUEST_SHUTDOWN,       /* `number` is 1 if graceful, 0 if no mode is given, else -1 */
    REQUEST_PROMOTE,        /* `number` is 1 with `force`, 0 if no mode is given, else -1 */
    REQUEST_REFRESH_CERTS,  /* load the TLS certificates again */
    REQUEST_WATCH,          /* `text` is the topics, if any: see request_word */
    REQUEST_LOGIN,          /* -Y: the user is in `command.key`, the password in `text` */
    REQUEST_SASL_LIST,
    REQUEST_SASL_START, /* the mechanism is in `command.key`, the client's data in `text` */
    REQUEST_SASL_STEP,  /* the same */
};

/* Which of memcached's statistics a request counts toward. A REQUEST_FIXED can have one too. */
enum counter {
    COUNTER_NONE,
    COUNTER_GET,   /* get, gets, mg, and the binary gets */
    COUNTER_TOUCH, /* touch */
    COUNTER_GAT,   /* gat, gats, mg with T, and the binary forms */
    COUNTER_SET,   /* any storage command that has no token */
    COUNTER_CAS,   /* any storage command that has one */
    COUNTER_DELETE,
    COUNTER_INCREMENT,
    COUNTER_DECREMENT,
    COUNTER_FLUSH,
    COUNTER_TOO_LARGE,       /* a storage command refused unread; `command` may be a delete */
    COUNTER_NO_MEMORY,       /* the same, because there was no memory to receive its value in */
    COUNTER_UNAUTHENTICATED, /* refused because the client has not logged in */
};

/* `command.key`, `command.value` (unless there is a blob) and `text` point into the input, and
 * nothing else does. Executing or answering a request does not change it, and it may be copied. */
struct request {
    struct command command;
    const char *text; /* not terminated */
    union {
        int64_t number;
        char returns[8]; /* private: the meta flags to answer, in the order asked */
    };
    union {
        int32_t target;
        uint32_t opaque; /* private: of a binary request */
    };
    uint16_t text_length;
    uint8_t kind;    /* enum request_kind */
    uint8_t counter; /* enum counter */
    uint8_t style;   /* private: the form of the reply */
    uint8_t opcode;  /* private: of a binary request */
    uint8_t fixed;   /* private: the reply that does not depend on a result */
    bool quiet;      /* noreply, or a quiet form */
    bool meta;       /* counts toward cmd_meta, as only `me` does */
    bool last;       /* private: the last key of a get, whose reply ends with END */
    bool closes;     /* close the connection once the reply is sent; nothing more is parsed */
};

/* Every request that parser_next yields must come here once, after its last execution. */
static inline void request_release(struct request *request)
{
    if (request->command.blob != NULL)
        blob_release(request->command.blob);
}

struct word {
    const char *bytes;
    size_t length;
};

/* The words of `text`, from 0. Past the last one the length is 0. */
struct word request_word(const struct request *request, unsigned index);

static inline bool word_is(struct word word, const char *text)
{
    return word.length == strlen(text) && memcmp(word.bytes, text, word.length) == 0;
}

/* A decimal number, as memcached reads one. */
bool word_to_unsigned(struct word word, uint64_t *number);

/* ---- Parsing ---- */

/* A large value that has not come in full. */
struct awaited_value {
    uint32_t length;  /* 0 if there is none */
    uint32_t present; /* this much of it is at the end of the input */
};

struct parser {
    const struct protocol_options *options;
    uint8_t dialect;    /* enum dialect; the caller may read it */
    bool authenticated; /* the caller sets it to the outcome of each login or SASL step */
    /* After parser_next has returned false; the caller may read it. */
    struct awaited_value awaited;
    struct blob *blob; /* delivered, and not yet in a request; the caller may read it */

    /* The rest is private. */
    bool closed;
    uint8_t get_style;
    bool get_touches;
    int32_t get_expiry;
    uint32_t get_keys_left;  /* bytes from the next key of a get to the end of its last */
    uint32_t get_line_left;  /* and to the start of the next line */
    uint32_t wide_get_room;  /* bytes that the line of a wide get may still have; 0 outside one */
    uint8_t wide_get_ending; /* if set, the rest of that line is skipped, and this is the reply */
    uint32_t searched;       /* this much of the input is known to hold no line ending */
    uint64_t discard;        /* bytes of a refused value that are still to come */
    uint32_t taken;          /* bytes of the awaited value that the caller has taken out */
    bool delivered;
};

/* The options must outlive the parser. */
void parser_init(struct parser *parser, const struct protocol_options *options);
void parser_free(struct parser *parser);

/* Reads one request from the bytes between *cursor and end, and moves *cursor past what it has no
 * more need of, which it may have overwritten. False means that more input is needed, or that a
 * request that `closes` came before; *cursor may have moved even so. The next call must start with
 * the bytes left over, at any address. When it returns false, fewer than LINE_MAX_LENGTH bytes
 * are left over, not counting a large value that the caller lets gather there. */
bool parser_next(struct parser *parser, char **cursor, char *end, struct request *request);

/* Whether some keys of a get have become requests while the rest of its line is still to come. */
static inline bool parser_is_in_wide_get(const struct parser *parser)
{
    return parser->wide_get_room > 0;
}

/* The caller may receive an awaited value itself: it takes what is present off the input, reads the
 * rest, and passes its reference to the full blob here before it parses again. With NULL, the value
 * is refused for want of memory, and all but the `taken` bytes of it are discarded from the input.
 */
void parser_deliver(struct parser *parser, struct blob *blob, uint32_t taken);

/* ---- Replies. Each honours noreply and the quiet forms, so it may write nothing. ---- */

/* For a REQUEST_COMMAND. Quick enough for a result_handler. */
void reply_result(const struct request *request, const struct result *result, struct spool *spool);
/* For a REQUEST_FIXED. */
void reply_fixed(const struct request *request, struct spool *spool);

/* For a REQUEST_COMMAND that this node does not serve: "SERVER_ERROR reason", or the binary error.
 * A multi-get has one such reply, at its last key: false means that the next request is a further
 * key, which must be refused too, or the REQUEST_FIXED that ends the line, which must be as well.
 */
bool reply_refusal(const struct request *request, const char *reason, struct spool *spool);

/* One line, given without its ending. A binary client gets an empty success instead. */
void reply_line(const struct request *request, const char *line, struct spool *spool);
/* "STAT name value", or the binary packet. */
void reply_stat(const struct request *request, const char *name, const char *value,
                struct spool *spool);
void reply_stat_number(const struct request *request, const char *name, uint64_t value,
                       struct spool *spool);
/* "END", or the empty packet. Also right for a binary `stats reset` and `stats detail on`. */
void reply_stats_end(const struct request *request, struct spool *spool);
/* "ERROR", or the binary "Not found". */
void reply_stats_unknown(const struct request *request, struct spool *spool);

static inline bool request_is_binary(const struct request *request)
{
    return request->style == 0;
}

enum login_outcome {
    LOGIN_ACCEPTED,
    LOGIN_REFUSED,
    LOGIN_CONTINUES, /* SASL needs another step */
};

/* For REQUEST_LOGIN and the SASL kinds. `data` is the challenge with LOGIN_CONTINUES, or the
 * mechanisms for REQUEST_SASL_LIST with LOGIN_ACCEPTED. Otherwise it is not used. */
void reply_login(const struct request *request, enum login_outcome outcome, struct word data,
                 struct spool *spool);

/* One line of `lru_crawler mgdump`. */
void reply_mgdump_key(struct word key, bool binary_key, struct spool *spool);

#endif
