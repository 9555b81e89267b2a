/* One node's half of the pair: everything replication decides, with no socket, thread or clock.
 * Whoever drives it fills `input`, empties `output`, and calls pair_step with the time.
 * One thread: the link's in a daemon. docs/replication.md tells the whole story.
 *
 *     starting ---+--> alone <--------- link lost -----------+
 *                 |      |                                   |
 *     holding ----+--> both scan, both write --> handover --> paired <--> catching up
 *        ^                                                   |
 *        +------------------ this node was frozen -----------+                           */
#ifndef REPLICATION_CORE_PAIR_H
#define REPLICATION_CORE_PAIR_H

#include "base/log.h"
#include "replication/core/agreement.h"
#include "replication/core/forwards.h"
#include "replication/core/gate.h"
#include "replication/core/receipts.h"
#include "replication/wire/large_frame.h"

enum link_kind {
    LINK_NONE,
    LINK_TWIN,
    LINK_REPCACHED
};

/* This node's changes on their way out. */
struct sending {
    enum {
        SCAN_NEEDED,
        SCANNING,
        STREAMING
    } phase;
    uint64_t since; /* what is not later is in the stream, or with the peer */
    uint64_t scan_since;
    uint32_t next_slice;
    bool owes_lost;
    uint32_t filter_offset;
    bool owes_receipts;
    struct buffer checkpoints; /* --sync: for each unconfirmed mark, the bytes that it covers */
    uint64_t checkpoint_bytes;
    unsigned scans;
    unsigned failed_scans; /* in a row */
    uint64_t first_mark;   /* after the last scan; 0 until it is sent */
    uint64_t full_since_ms;
    uint64_t progress_ms;
    uint64_t reported_ms;
    uint64_t status_ms;
    uint64_t news_ms;
    struct link_status status; /* the last one sent */
};

/* The peer's changes on their way in. While a pass over the store runs, the input waits. */
struct receiving {
    enum {
        PASS_NONE,
        PASS_SUSPECT,
        PASS_DROP
    } pass;
    uint32_t next_slice;
    struct lost_tombstones lost;
    struct buffer filter;
    uint64_t dropped;
    bool has_suspects;
    bool in_scan;
    bool had_scan;
    uint64_t answers;
    uint64_t heard_ms;
    uint64_t read_ms;      /* when bytes last came */
    uint64_t stall_end_ms; /* when they last came after a stall, on the store's clock */
    uint64_t batch_ms;     /* when the peer sent its last forwards, likewise; 0 in version 1 */
    bool is_late;          /* the peer may have run those itself, so the link must start over */
    size_t awaited;        /* the size of the frame at the front of the input */
    struct large_frame large;
    bool owes_reply;
    struct link_status status; /* the last one received */
};

/* What lasts as long as one link. */
struct session {
    enum link_kind kind;
    struct agreement agreement;
    bool peer_is_fresh;
    size_t frame_limit;
    bool handed_over;
    bool paired; /* has been, at some time */
    struct buffer input;
    struct spool output;
    struct sending sending;
    struct receiving receiving;
    uint64_t lag_version; /* the oldest unacknowledged version that has been timed */
    uint64_t lag_since_ms;
};

struct pair {
    struct backlog backlog;
    struct gate gate;
    struct replication_options options;
    struct store *store;
    struct receipts receipts;
    struct forwards forwards;
    struct session session;

    uint64_t id;
    uint64_t peer_id; /* of the last peer */
    uint64_t pairing_id;
    uint64_t lineage;
    uint64_t term;
    uint64_t has;
    uint64_t
        settled; /* the last mark that passed between this node and a peer that it has copied */
    uint64_t lost_link; /* the id of the last link */
    uint64_t started_ms;
    struct moment now;

    bool is_slave;
    bool ready; /* the client ports may open */
    bool holding;
    bool reconnecting; /* the link of a pair has broken, and the peer may be alive */
    bool spare; /* the peer's place is taken, so it does not serve until it is paired again */
    uint64_t turned_away_ms;       /* since when it has been turned away, */
    uint64_t turned_away_until_ms; /* and until when the last time counts */
    bool said_spare;
    bool awaits_copy; /* its last peer had data, and the copy is not complete */
    bool was_in_sync; /* it was last paired under --sync, and has not served alone since */
    uint64_t thawed_ms;
    uint64_t
        grace_ms; /* a node that is starting or holding waits this long for any sign of a peer, */
    uint64_t give_up_ms; /* and this long for one that it has seen a sign of */
    uint64_t stop_by_ms; /* 0 until it is told to stop */

    struct log_limit dropped_warning;
    struct log_limit overflow_warning;
    struct replication_stats stats; /* the counters and the peer; pair_stats fills in the rest */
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
/* The driver's reports of bytes that it added to the input and took from the output. */
void pair_count_received(struct pair *pair, size_t bytes);
void pair_count_sent(struct pair *pair, size_t bytes);
bool pair_wants_input(struct pair *pair);

bool pair_can_link(const struct pair *pair);
struct node_info pair_node_info(const struct pair *pair);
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

/* ---- For sender.c, receiver.c and repcached.c ---- */

/* This node now has all that its peer had. */
void pair_complete(struct pair *pair);
/* Gives the store a change from the peer, and warns if it does not fit. */
void pair_apply(struct pair *pair, const struct change *change);
/* Answers the oldest forwarded command. NULL says that its fate is unknown. */
void pair_answer_forward(struct pair *pair, const struct result *result);
/* Gives up on the forwarded commands that the master has run and not answered. */
void pair_fail_executed(struct pair *pair);

static inline bool pair_is_serving(const struct pair *pair)
{
    return pair->ready && !pair->holding;
}

static inline bool pair_is_linked(const struct pair *pair)
{
    return pair->session.kind != LINK_NONE;
}

#endif
