/* Requests as bytes, and the only replies that are right for them, in each protocol. No state. */
#ifndef BENCH_DIALECT_H
#define BENCH_DIALECT_H

#include "workload.h"

/* No request is longer than its value by more than this. */
#define DIALECT_OVERHEAD 128

enum reply {
    REPLY_INCOMPLETE,
    REPLY_WRONG,
    REPLY_HIT,
    REPLY_MISS,
    REPLY_STORED,
    REPLY_NO_MEMORY,
};

/* Returns the end of what it wrote. */
char *dialect_put_request(enum protocol protocol, char *out, const struct request *request);
/* Compares every byte but those of a CAS token. Moves `*at` past a reply that is right. */
enum reply dialect_check_reply(enum protocol protocol, const char **at, const char *end,
                               const struct request *request);

#endif
