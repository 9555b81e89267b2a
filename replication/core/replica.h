/* This node's copy of the data, with what it owes its peer and what the peer owes it. It outlasts
 * every link, and knows nothing of roles: those are the pair's (pair.h). The link's thread only. */
#ifndef REPLICATION_CORE_REPLICA_H
#define REPLICATION_CORE_REPLICA_H

#include "base/log.h"
#include "replication/core/forwards.h"
#include "replication/core/gate.h"
#include "replication/core/quorum.h"
#include "replication/core/receipts.h"

/* What this node remembers of a repcached from one link to the next. Its wire has no versions, so
 * these are this node's own. repcached.c owns it. */
struct repcached_history {
    uint64_t copied;     /* the version that the items of its last full copy were given, or 0 */
    uint64_t linked;     /* the version at which the last link with a full copy began */
    uint64_t sent;       /* a version of no change, up to which the two had exchanged everything */
    uint64_t last_token; /* the highest CAS token that it has issued */
    uint64_t stepped_ms; /* when there last was a link */
};

/* The full copy that the present link to a repcached began with. repcached.c owns it. */
struct recopy {
    uint64_t version; /* that its items are given; 0 on the first link, where each gets its own */
    uint64_t linked;  /* the version at which the link began */
    uint64_t last_token; /* the highest that repcached has issued to its items */
    uint64_t known;      /* items that were here already */
    uint64_t unknown;    /* items that were not, although their token is old */
    bool at_once;        /* the last link had only just ended */
};

struct replica {
    struct backlog backlog;
    struct gate gate;
    struct replication_options options;
    struct store *store;
    struct receipts receipts; /* as the master */
    struct forwards forwards; /* as the slave */
    struct quorum quorum;
    struct repcached_history repcached;
    struct recopy recopy;
    struct moment now;
    uint64_t has;     /* the mark up to which this node has its last peer's changes */
    uint64_t settled; /* the latest version that it has exchanged with a peer after a whole scan */
    uint64_t stop_by_ms; /* 0 until it is told to stop */
    uint32_t slices_to_discard;
    struct log_limit dropped_warning;
    struct log_limit overflow_warning;
    struct replication_stats stats; /* the counters and the peer; pair_stats fills in the rest */
};

/* Gives the store a change from the peer, and warns if it does not fit. Two nodes that have never
 * met can issue the same version, and then the master's change stands. */
void replica_apply(struct replica *replica, const struct change *change, bool from_master);
/* By how much a slave may exceed -m. Its memory is laid out differently, so the same
 * items may take more of it, and it has the backlog's room to spare. */
uint64_t replica_headroom(const struct replica *replica);
/* Answers the oldest forwarded command. NULL says that its fate is unknown. */
void replica_answer_forward(struct replica *replica, const struct result *result);
/* Gives up on the forwarded commands up to that ticket. */
void replica_fail_forwards(struct replica *replica, uint64_t ticket);
/* Runs here the forwarded commands that the master has not answered. No worker may be running. */
void replica_run_forwards(struct replica *replica);
/* Closes the connections of the clients whose writes are neither confirmed nor answered. No worker
 * may be running. */
void replica_abandon_writes(struct replica *replica);

/* Starts to drop every item, and with them all that would make a peer drop its own. Nothing may
 * write to the store until `slices_to_discard` is 0. */
void replica_start_discarding(struct replica *replica);
/* For a few milliseconds. */
void replica_continue_discarding(struct replica *replica);

#endif
