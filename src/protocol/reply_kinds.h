/* The kinds of reply, which a parser notes in a request for the reply writers. A style is the
 * format of a reply that depends on a result. A fixed reply, such as an error, depends on none.
 * Private to this folder. */
#ifndef PROTOCOL_REPLY_KINDS_H
#define PROTOCOL_REPLY_KINDS_H

enum style {
    STYLE_BINARY, /* request_is_binary counts on this being 0 */
    STYLE_LINE,
    STYLE_GET,
    STYLE_GETS,
    STYLE_STORE,
    STYLE_DELETE,
    STYLE_TOUCH,
    STYLE_ARITHMETIC,
    STYLE_META_GET,
    STYLE_META_SET,
    STYLE_META_DELETE,
    STYLE_META_ARITHMETIC,
    STYLE_META_DEBUG,
};

/* In `returns`, beside the letters of the meta flags. memcached acts on the flags from left to
 * right, so a `t` that comes before a flag that sets the TTL answers with the earlier one. */
enum {
    RETURN_OLD_TTL = 1,
    RETURN_OLD_TTL_IF_FOUND, /* the `t` came after N but before T */
};

/* The wording is in the table of reply.c. */
enum fixed {
    FIXED_NONE,
    FIXED_SILENCE,
    FIXED_OK,
    FIXED_END,
    FIXED_META_NOOP,
    FIXED_VERSION,
    FIXED_UNKNOWN_COMMAND,
    FIXED_BAD_FORMAT,
    FIXED_BAD_CHUNK,
    FIXED_BAD_EXPIRY,
    FIXED_BAD_DELTA,
    FIXED_DELETE_USAGE,
    FIXED_LINE_TOO_LONG,
    FIXED_FLUSH_REFUSED,
    FIXED_BAD_CLASS,
    FIXED_SLEEP_TOO_LONG,

    FIXED_UNAUTHENTICATED,
    FIXED_BAD_CREDENTIALS,
    FIXED_BAD_CREDENTIALS_ENDING,
    FIXED_LONG_CREDENTIALS,
    FIXED_LOGIN_REFUSED,

    FIXED_INVALID_FLAG,
    FIXED_DUPLICATE_FLAG,
    FIXED_INVALID_OR_DUPLICATE_FLAG,
    FIXED_TOO_MANY_FLAGS,
    FIXED_TOO_MANY_GET_FLAGS,
    FIXED_BAD_TOKEN,
    FIXED_BAD_BASE64,
    FIXED_LONG_OPAQUE,
    FIXED_BAD_MODE_LENGTH,
    FIXED_BAD_SET_MODE,
    FIXED_BAD_ARITHMETIC_MODE,
    FIXED_BAD_META_DELTA,
    FIXED_BAD_INITIAL,

    FIXED_LOGIN_ACCEPTED,
    FIXED_NOT_FOUND,
    FIXED_NOT_STORED,
    FIXED_EXISTS,
    FIXED_NOT_NUMERIC,
    FIXED_TOO_LARGE,
    FIXED_NO_MEMORY,
    FIXED_DELETED,
    FIXED_TOUCHED,
    FIXED_COUNT,
};

#endif
