/* A workspace is the memory that a connection needs only while it has work: its input, its output
 * and its batch of parsed requests. An idle connection has none, so it costs little. It borrows the
 * one that was returned last, which is still in the processor's cache. A pool and its workspaces
 * belong to one worker. */
#ifndef SERVER_WORKSPACE_H
#define SERVER_WORKSPACE_H

#include "protocol/protocol.h"

/* How many requests are parsed, and their items prefetched, before the first is executed. Each key
 * of a multi-get is a request. */
#define BATCH_LIMIT 128U
/* With this much unsent, a connection neither executes nor reads. One reply may overshoot it. */
#define OUTPUT_LIMIT ((size_t)128 * 1024)

/*  requests:  | answered | forwarded | to be executed |
 *             0                                       count
 * They point into the input, so nothing is read until all are answered. */
struct workspace {
    struct workspace *next_spare;
    struct buffer input;
    struct spool output;
    struct report *report; /* the unfinished answer to requests[answered], or NULL */
    unsigned count;
    unsigned answered;
    unsigned forwarded;
    bool unparsed; /* the input may hold another whole request */
    bool put_off;  /* the command that has just run is not answered, and must run again */
    uint8_t statuses[BATCH_LIMIT];
    struct request requests[BATCH_LIMIT];
};

/* All zeros is an empty pool. */
struct workspace_pool {
    struct workspace *spares;
    size_t count;
    size_t unused; /* how many have not been borrowed since the last trim */
};

struct workspace *workspace_borrow(struct workspace_pool *pool);
/* Drops whatever it still holds. */
void workspace_return(struct workspace_pool *pool, struct workspace *workspace);
/* Frees the spares that have not been needed since the call before. */
void workspace_pool_trim(struct workspace_pool *pool);
void workspace_pool_free(struct workspace_pool *pool);

static inline bool workspace_has_work(const struct workspace *workspace)
{
    return workspace->answered < workspace->count || workspace->unparsed;
}

#endif
