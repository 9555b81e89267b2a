/* One node's role in the pair, and every decision that changes it: when to serve, hold requests,
 * promote itself or wait as a spare. It has no socket, thread or clock. Its driver (net/link.c)
 * fills the session's input, empties its output, and calls pair_step with the time. The link's
 * thread only. docs/replication.md draws the states.
 *
 *     pair.c, meeting.c --> role.c, sender.c, receiver.c, repcached.c --> replica.c
 *                                                  replica.c --> backlog.c, gate.c, the store
 */
#ifndef REPLICATION_CORE_PAIR_H
#define REPLICATION_CORE_PAIR_H

#include "replication/core/session.h"

/* What decides whether a saved state may be served. See restart.h. */
struct restart {
    bool peer_may_serve;   /* it has had a link, and has not seen that peer end */
    uint64_t gone_from_ms; /* after a link has closed: when no sign of the peer means its end */
    uint64_t gone_until_ms;
    bool may_be_old; /* it has loaded a state that its peer may have outlived, and has not served */
    bool waits;      /* so it does not serve without the peer, until an operator says so */
    bool was_last;   /* it has loaded the state of the node of a pair that stopped last */
    bool had_witness; /* it has loaded a state of which a witness may know */
    uint64_t age_ms;  /* of the oldest item that it loaded, which counts as uptime */
};

struct pair {
    struct replica replica;
    struct session session;
    struct restart restart;
    atomic_bool stop_waiting; /* any thread may set it */

    uint64_t id;
    uint64_t peer_id;    /* of the last peer, as are the next two */
    uint64_t pairing_id; /* see struct node_info */
    uint64_t lost_link;  /* the id of the last link */
    uint64_t lineage;
    uint64_t term;
    uint64_t started_ms;
    uint64_t thawed_ms;  /* when it last found that it had been frozen */
    uint64_t stalled_ms; /* with a witness: since when requests have been held, or 0 */

    bool is_slave;
    bool ready;        /* it has served the items that it has, so the client ports may open */
    bool holding;      /* requests wait or are refused */
    bool reconnecting; /* the link of a pair has broken, and the peer may be alive */
    bool awaits_copy;  /* its last peer had data, and the copy is not complete */
    bool was_in_sync;  /* it was last paired under --sync, and has not served alone since */

    /* A node that waits for its peer serves alone at one of these times. */
    uint64_t grace_ms;   /* if there is no sign of the peer */
    uint64_t give_up_ms; /* in any case */

    uint64_t promotes_begun; /* how many `promote` commands it has acted on */

    bool spare; /* its place is taken, so it does not serve until it is paired again */
    bool said_spare;
    uint64_t turned_away_ms;       /* since when it has been turned away, */
    uint64_t turned_away_until_ms; /* and until when the last time counts */
};

/* What the driver knows of a peer while there is no link. */
enum search {
    SEARCH_IDLE,      /* there is no sign of one */
    SEARCH_ACTIVE,    /* a connection is under way, or the peer has just been seen alive */
    SEARCH_RESOLVING, /* its name has not been looked up yet */
};

/* `id` is random. Writes made before this call reach the peer with the first scan. */
void pair_init(struct pair *pair, const struct replication_options *options, struct store *store,
               const struct gate_hooks *hooks, uint64_t id);
void pair_start(struct pair *pair, struct moment now);
void pair_destroy(struct pair *pair);

/* Comes after the driver has read its input, and before anything else that it does on waking.
 * It notices if the process was frozen, and then ends the link. */
void pair_tick(struct pair *pair, struct moment now);
/* Works through the input and fills the output, for a millisecond or so. Returns in how many
 * milliseconds it wants to be called again. It may end the link. */
uint32_t pair_step(struct pair *pair, enum search search);
/* Fills the output and nothing else, for a worker that holds the link's lock. False, with nothing
 * done, unless the link is idle and there is little to send. */
bool pair_send(struct pair *pair, struct moment now);
/* The driver's reports of bytes that it added to the input and took from the output. */
void pair_count_received(struct pair *pair, size_t bytes);
void pair_count_sent(struct pair *pair, size_t bytes);
bool pair_wants_input(struct pair *pair);

bool pair_can_link(const struct pair *pair);
struct node_info pair_node_info(const struct pair *pair);
/* With a witness: whether to link with this peer now. If not, this node may start to drop its
 * items.
 */
bool pair_admits(struct pair *pair, const struct node_info *own, const struct node_info *peer,
                 const char *peer_name);
/* `own` is what the peer was sent. */
void pair_link(struct pair *pair, const struct node_info *own, const struct node_info *peer,
               const char *peer_name);
void pair_link_repcached(struct pair *pair, const char *peer_name);
/* Ends the link, and takes the peer to be gone. */
void pair_unlink(struct pair *pair, const char *reason);
/* The connection has ended, but the peer may be alive. The driver should dial it at once. */
void pair_break_link(struct pair *pair, const char *reason);
/* The peer has answered BUSY. */
void pair_turned_away(struct pair *pair, const struct busy *busy, uint64_t by_id);
/* Whether this node waits for a peer that has data, and so turns away one that has never served.
 * `*wait_ms` is for how long that one should keep from serving. */
bool pair_awaits_data(const struct pair *pair, uint32_t *wait_ms);

/* After the workers have ended. The pair goes on stepping until it has stopped. */
void pair_stop(struct pair *pair);
bool pair_has_stopped(const struct pair *pair);
void pair_stats(struct pair *pair, struct replication_stats *stats);

static inline bool pair_is_serving(const struct pair *pair)
{
    return pair->ready && !pair->holding;
}

/* Whether it has served, or has items from a node that has. */
static inline bool pair_has_history(const struct pair *pair)
{
    return pair->ready || pair->awaits_copy || pair->restart.may_be_old ||
           pair->restart.had_witness;
}

/* Whether a node that waits for a peer with data must turn this one away. */
static inline bool pair_is_newcomer(const struct pair *pair)
{
    return !pair->ready && !pair->holding && !pair->restart.was_last;
}

static inline bool pair_is_linked(const struct pair *pair)
{
    return pair->session.kind != LINK_NONE;
}

/* A node without a quorum opens its client ports too, so that `promote force` can reach it. */
static inline bool pair_may_open_ports(const struct pair *pair)
{
    return pair->ready || (pair->replica.gate.mode == GATE_REFUSE && !pair_is_linked(pair));
}

#endif
