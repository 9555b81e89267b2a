/* The master's copies of the answers that the slave has not acknowledged. After a broken link they
 * are sent again, so that the slave learns what became of its commands and none runs twice. The
 * slave's window bounds them. The link's thread only. */
#ifndef REPLICATION_CORE_RECEIPTS_H
#define REPLICATION_CORE_RECEIPTS_H

#include "replication/wire/wire.h"

/* All zeros is empty. */
struct receipts {
    struct buffer queue;
    uint64_t count;
    uint64_t reads;    /* of them, those whose client asked for the value */
    uint64_t bytes;    /* with their blobs */
    uint64_t first;    /* the number, on this link, of the oldest */
    uint64_t executed; /* the last ticket that was run for this slave */
};

/* A stateless answer keeps nothing of `state`. */
void receipts_add(struct receipts *receipts, uint64_t ticket, const struct answer *answer,
                  const struct change *state);
/* The slave has had this many answers on this link. */
void receipts_acknowledge(struct receipts *receipts, uint64_t count);
/* Drops the oldest beyond 16 MB, for a slave of wire version 1, which keeps to no window. */
void receipts_limit(struct receipts *receipts);
/* Writes them as the first answers of a new link, and keeps them. */
void receipts_repeat(struct receipts *receipts, struct spool *out);
void receipts_clear(struct receipts *receipts);

#endif
