/* What every protocol asks of the store, and what it gets back. Plain data. */
#ifndef STORE_COMMAND_H
#define STORE_COMMAND_H

#include <stdbool.h>
#include <stdint.h>

#include "base/blob.h"

#define KEY_MAX_LENGTH 250
/* Room for any key after log_escape. */
#define ESCAPED_KEY_SIZE (4 * KEY_MAX_LENGTH + 8)

/* The numbers of these three enums travel between the nodes. Never reuse one. */
enum operation {
    OPERATION_GET, /* also touch and gat, with WITH_TOUCH */
    OPERATION_SET, /* also cas, with WITH_CAS */
    OPERATION_ADD,
    OPERATION_REPLACE,
    OPERATION_APPEND,
    OPERATION_PREPEND,
    OPERATION_DELETE,
    OPERATION_INCREMENT,
    OPERATION_DECREMENT,
    OPERATION_FLUSH, /* no key; `expiry` is when, 0 for now */
    OPERATION_COUNT,
};

enum command_option {
    WITH_VALUE = 1 << 0,       /* get: the result must carry the value */
    WITH_TOUCH = 1 << 1,       /* get, arithmetic, invalidating delete: set `expiry` on a hit */
    WITH_CAS = 1 << 2,         /* act only if the item's token is `cas` */
    WITH_NEW_CAS = 1 << 3,     /* if the item changes, its token becomes `new_cas` */
    WITH_CREATE = 1 << 4,      /* get, append, prepend, arithmetic: a miss makes the item, with
                                  `create_expiry`; arithmetic stores `initial` */
    WITH_RECACHE = 1 << 5,     /* get: win the recache if the TTL is below `recache_expiry` */
    WITH_CLAIM = 1 << 6,       /* get: win the recache of a stale item, as every mg does */
    WITH_INVALIDATE = 1 << 7,  /* delete: mark stale instead; set: an older `cas` stores as stale */
    WITH_EMPTYING = 1 << 8,    /* delete: leave an empty item with `flags` and `expiry` */
    WITH_NO_BUMP = 1 << 9,     /* get: do not count this as a use */
    WITH_BINARY_KEY = 1 << 10, /* the key was sent in base64 */
    WITH_IMPORTED = 1 << 11,   /* set: loses to any write that either node has ever taken */
    WITH_RELATIVE = 1 << 12,   /* expiries are seconds from now, however large */
    WITH_LATE_RECACHE = 1 << 13, /* WITH_RECACHE looks at the TTL that WITH_TOUCH sets */
    WITH_WHOLE_ITEM = 1 << 14,   /* forwarded by a slave that lacks the item: a patch will not do */
};

enum status {
    STATUS_OK,
    STATUS_NOT_FOUND,   /* a miss, also for WITH_CAS on a set or replace */
    STATUS_NOT_STORED,  /* add on a hit; replace, append or prepend on a miss; a join too large */
    STATUS_EXISTS,      /* the token differs */
    STATUS_NOT_NUMERIC, /* arithmetic on something else */
    STATUS_TOO_LARGE,
    STATUS_NO_MEMORY,
    STATUS_COUNT,
};

/* Expiries are as memcached's clients give them: 0 is never, a negative one is already over, up to
 * 30 days is relative and beyond that it is Unix time. Key and value belong to the caller. */
struct command {
    const char *key;
    const char *value;
    struct blob *blob; /* if set, it stands for `value`, and the store may share it */
    uint64_t hash;     /* filled in by store_prepare */
    uint64_t cas;
    uint64_t new_cas;
    uint64_t delta;
    uint64_t initial;
    int64_t expiry;
    int64_t create_expiry;
    int64_t recache_expiry;
    uint32_t value_length;
    uint32_t flags;
    int client;        /* the socket that it came from, or 0; only for the store's observer */
    uint16_t options;  /* enum command_option */
    uint8_t operation; /* enum operation */
    uint8_t key_length;
};

#define TTL_NEVER (-1)

/* With STATUS_OK this describes the item after the command, unless the command removed it. */
struct result {
    const char *value; /* for a get WITH_VALUE; valid only inside the handler */
    struct blob *blob; /* if set, it stands for `value`, and the handler may retain it */
    uint64_t cas;      /* 0 when tokens are disabled */
    uint64_t version;  /* of the item that the command found, or 0 */
    uint64_t number;   /* arithmetic: the new count */
    int64_t ttl;       /* seconds left, or TTL_NEVER */
    int64_t old_ttl;   /* the same before this command; TTL_NEVER for a new item */
    uint32_t value_length;
    uint32_t flags;
    uint32_t idle_seconds; /* since the use before this one */
    uint32_t size;         /* of the whole item */
    uint8_t status;        /* enum status */
    uint8_t slab_class;    /* from 1; 0 when no item was involved */
    bool fetched;          /* it had been read before this command */
    bool created;          /* WITH_CREATE made it */
    bool stale;
    bool won;         /* this command won the recache */
    bool already_won; /* an earlier one did */
    bool binary_key;
    bool expired; /* a miss, because the item's time was over */
    bool flushed; /* a miss, because of a flush */
    bool warmed;  /* a hit that the peer should hear of */
};

/* Runs under the key's lock: it must be quick and must not call the store. */
typedef void result_handler(void *context, const struct result *result);

#endif
