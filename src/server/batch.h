/* Turns a connection's input into replies: parses a batch of requests, prefetches their items and
 * executes them in order. It neither reads nor sends. For the connection's worker. */
#ifndef SERVER_BATCH_H
#define SERVER_BATCH_H

#include "server/state.h"

/* Why batch_run stopped. */
enum batch_outcome {
    BATCH_DONE,        /* every whole request in the input is answered */
    BATCH_YIELDED,     /* it is other clients' turn */
    BATCH_OUTPUT_FULL, /* see batch_has_room */
    BATCH_FORWARDED,   /* batch_take_answer will make the connection runnable */
    BATCH_LATER,       /* try again after the worker's next wake */
    BATCH_IN_LINE,     /* the same, with a ticket for memory: see share.h */
    BATCH_ABANDONED,   /* the client has given up, or cannot be told the truth: close at once */
};

/* Parses a short input that has just arrived, and notes its key. True means that the caller should
 * run it at the end of the turn, when one prefetch covers the keys of all such clients and their
 * cache misses overlap. */
bool batch_defer(struct connection *connection);
/* The connection must have a workspace. */
enum batch_outcome batch_run(struct connection *connection);
/* Whether the output has room for another reply. */
bool batch_has_room(const struct connection *connection);
/* The handler for replication_collect. The context is the connection. */
void batch_take_answer(void *context, const struct result *result);

#endif
