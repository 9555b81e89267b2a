/* A node's right to serve, under --witness. It needs two of the three: a lease from its peer, or a
 * grant from the witness. This module keeps both, and says what to ask the witness. pair.c acts on
 * it. No I/O and no clock. The link's thread only.
 *
 *                  peer lost             granted, and the peer's lease is over
 *       UNSURE -----------------> ASKING -------------------------------------> SOLE
 *        ^  ^                      |  |                                          |
 *        |  +------- linked -------+  +-- not named --> REFUSED, and asks on     |
 *        +------------------------------- paired --------------------------------+    */
#ifndef REPLICATION_CORE_QUORUM_H
#define REPLICATION_CORE_QUORUM_H

#include "replication/core/agreement.h"

/* A node serves for this long after it asked for a lease that its peer then gave. */
#define QUORUM_LEASE_MS 350
#define QUORUM_HEARTBEAT_MS 50

enum standing {
    STANDING_UNSURE,  /* it serves only while it is paired and has a lease */
    STANDING_ASKING,  /* for a grant */
    STANDING_REFUSED, /* the witness does not name it, so its items may be old */
    STANDING_GRANTED, /* it waits for the peer's lease to end */
    STANDING_SOLE,    /* it serves without its peer, and needs no lease */
};

struct quorum {
    bool enabled;  /* --witness */
    bool in_force; /* and the last peer, if there was one, had it too */
    enum standing standing;
    uint64_t node;  /* what the witness knows these items by */
    uint64_t epoch; /* the last that it has told of */
    bool record_is_blank;
    uint64_t granted_epoch;
    bool forced; /* by an operator, and the witness has yet to record that */

    uint64_t lease_ms;      /* until when this node may serve */
    uint64_t promised_ms;   /* until when the peer may */
    uint64_t peer_asked_ms; /* on the peer's clock; the next status echoes it */

    uint64_t link_id; /* while it is paired, or 0 */
    uint64_t paired_ms;
    bool recorded;
    bool said_unrecorded;

    bool connected; /* the witness has answered on the present connection */
    struct vote_request request;
    bool awaits_vote;
    uint64_t next_request_ms;
};

void quorum_init(struct quorum *quorum, bool enabled, uint64_t node);
void quorum_start(struct quorum *quorum, uint64_t now_ms);
/* The node has dropped its items, so whatever the record says of them no longer applies to it. */
void quorum_start_empty(struct quorum *quorum);

/* ---- The peer ---- */

enum verdict {
    VERDICT_LINK,
    VERDICT_WAIT,    /* neither knows that it has every acknowledged write */
    VERDICT_DISCARD, /* this node's items may be wrong: it must drop them, and meet again */
};

/* Fills in this node's standing, and checks that it is still so. */
void quorum_tell(const struct quorum *quorum, bool has_history, struct node_info *own);
bool quorum_is_as_told(const struct quorum *quorum, const struct node_info *own);
/* What to do about a peer, when both have --witness. `has_diverged` says that this node has changes
 * of its own which the peer lacks. */
enum verdict quorum_admit(const struct node_info *own, const struct node_info *peer,
                          const struct agreement *agreement, bool has_diverged);
void quorum_link(struct quorum *quorum, bool peer_has_witness);
/* The link with that id is complete: the slave has every acknowledged write. */
void quorum_pair(struct quorum *quorum, uint64_t link_id, uint64_t now_ms);
void quorum_unlink(struct quorum *quorum);
/* Each status asks for a lease, and gives the one that the peer last asked for. */
void quorum_take_status(struct quorum *quorum, const struct link_status *status, uint64_t now_ms);
/* Until when the workers may run commands. */
uint64_t quorum_lease_ms(const struct quorum *quorum);

/* The node would serve without its peer. True if it may; if not, it asks the witness. */
bool quorum_go_alone(struct quorum *quorum, uint64_t now_ms);
/* Takes an operator's word for the grant. */
void quorum_force(struct quorum *quorum);

static inline bool quorum_is_asking(const struct quorum *quorum)
{
    return quorum->standing != STANDING_UNSURE && quorum->standing != STANDING_SOLE;
}

/* ---- The witness ---- */

/* The request to send now, or NULL. Then only the vote on that one counts. */
const struct vote_request *quorum_next_request(struct quorum *quorum, bool has_history,
                                               uint64_t now_ms);
void quorum_take_vote(struct quorum *quorum, const struct vote *vote, uint64_t now_ms);
void quorum_lose_witness(struct quorum *quorum);
/* Warns, once for each link, of a pair that the witness has not recorded for some seconds. */
void quorum_check_recorded(struct quorum *quorum, uint64_t now_ms);

#endif
