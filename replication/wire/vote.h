/* What a node and the witness say to each other. wire.h encodes and decodes it, and docs/wire.md is
 * the specification. */
#ifndef REPLICATION_WIRE_VOTE_H
#define REPLICATION_WIRE_VOTE_H

#include <stdbool.h>
#include <stdint.h>

enum claim {
    CLAIM_NONE,   /* the node only wants to hear the record */
    CLAIM_PAIRED, /* both nodes of this link have every acknowledged write */
    CLAIM_ALONE,  /* it asks to serve without its peer */
    CLAIM_FORCED, /* an operator has told it to */
    CLAIM_COUNT
};

struct vote_request {
    uint64_t nonce;
    uint64_t node;    /* never 0 */
    uint64_t epoch;   /* the last that the node has heard of, or 0 */
    uint64_t link_id; /* with CLAIM_PAIRED */
    enum claim claim;
    bool has_history; /* it has served, or has items from a node that has */
};

/* The answer, and the record as it is on disk after the request. */
struct vote {
    uint64_t nonce;
    uint64_t epoch;
    bool granted; /* the record says what the node claimed */
    bool named;   /* the record names the node */
    bool early;   /* the witness has no record, and has not listened for long enough to decide */
};

#endif
