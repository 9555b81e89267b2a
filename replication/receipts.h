/* Copies of the answers that the slave has not acknowledged. A slave that was frozen gets them
 * again on the next link, and so learns which of its commands took effect. The link's thread only.
 */
#ifndef REPLICATION_RECEIPTS_H
#define REPLICATION_RECEIPTS_H

#include "replication/wire.h"

/* Beyond it the oldest go. A frozen slave would run those commands again. */
#define RECEIPT_BYTES_MAX (16U << 20)

/* All zeros is empty. */
struct receipts {
    struct spool frames;
    struct buffer sizes;
    uint64_t first; /* the number, on this link, of the oldest */
};

void receipts_add(struct receipts *receipts, uint64_t ticket, const struct answer *answer,
                  const struct change *state);
/* The slave has had this many answers on this link. */
void receipts_acknowledge(struct receipts *receipts, uint64_t count);
/* Writes them as the first answers of a new link, and keeps them. */
void receipts_repeat(struct receipts *receipts, struct spool *out);
void receipts_clear(struct receipts *receipts);

#endif
