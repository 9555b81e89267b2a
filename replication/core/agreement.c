#include "replication/core/agreement.h"

#include <inttypes.h>

#include "base/log.h"
#include "base/memory.h"

#define CLOCK_GAP_MAX_MS 5000
#define YEAR_MS (UINT64_C(365) * 24 * 60 * 60 * 1000)
#define CLOCK_MAX_MS (UINT32_MAX * UINT64_C(1000) - 10 * YEAR_MS)
#define CLOCK_LEAD_MAX_MS (10 * YEAR_MS)
/* A clock before about 2020 has never been set, so any lead over it may be right. */
#define CLOCK_SET_MS (50 * YEAR_MS)

/* A node that is serving clients comes first, so that one which returns never preempts it. */
static bool outranks(const struct node_info *one, const struct node_info *other)
{
    /* With a witness, a master that has lost its link may be serving for a moment more. */
    if (one->witness && other->witness) {
        if (one->sole != other->sole)
            return one->sole;
    } else if (one->serving != other->serving) {
        return one->serving;
    }
    if (one->term != other->term)
        return one->term > other->term;
    if (one->is_slave != other->is_slave && one->extended && other->extended)
        return other->is_slave;
    if (one->uptime_ms != other->uptime_ms)
        return one->uptime_ms > other->uptime_ms;
    return one->id > other->id;
}

/* A node reckons its clock after a stop from its wall clock. If that was wrong, resuming would move
 * the peer's clock too, and expire the peer's items early. Strangers keep their items' lifetimes.
 */
static bool returns_ahead(const struct node_info *one, const struct node_info *other)
{
    return one->extended && one->may_be_old && !other->may_be_old &&
           one->clock_ms > other->clock_ms + CLOCK_GAP_MAX_MS;
}

struct agreement agreement_between(const struct node_info *own, const struct node_info *peer)
{
    bool is_master = outranks(own, peer);
    bool resumes = own->pairing_id != 0 && own->pairing_id == peer->pairing_id &&
                   !returns_ahead(own, peer) && !returns_ahead(peer, own);
    const struct node_info *master = is_master ? own : peer;
    const struct node_info *slave = is_master ? peer : own;
    /* The ids are random, and the clocks tell one meeting of the same two nodes from another. */
    uint64_t new_id = (own->id ^ peer->id) + (own->clock_ms + peer->clock_ms) * 2;

    return (struct agreement){
        .is_master = is_master,
        .resumes = resumes,
        .is_copy = own->fresh || peer->fresh,
        .sync = own->sync || peer->sync,
        .wire_version = own->extended && peer->extended ? WIRE_VERSION : 1,
        .link_id = new_id | 1,
        .timeout_ms = SMALLER(own->timeout_ms, peer->timeout_ms),
        .pairing_id = resumes ? own->pairing_id : new_id | 1,
        .lineage = master->fresh ? slave->lineage : master->lineage,
        .term = LARGER(own->term, peer->term),
    };
}

bool agreement_holds_as_much(const struct node_info *one, const struct node_info *other)
{
    return one->memory_limit >= other->memory_limit && one->item_size_max >= other->item_size_max &&
           !one->refuses_when_full;
}

bool agreement_clock_is_absurd(uint64_t clock_ms)
{
    return clock_ms > CLOCK_MAX_MS;
}

static bool is_far_ahead(const struct node_info *one, const struct node_info *other)
{
    return agreement_clock_is_absurd(one->clock_ms) ||
           (outranks(other, one) && other->clock_ms > CLOCK_SET_MS &&
            one->clock_ms > other->clock_ms + CLOCK_LEAD_MAX_MS);
}

const char *agreement_clock_error(const struct node_info *own, const struct node_info *peer)
{
    if (is_far_ahead(own, peer))
        return "this node's clock is more than ten years ahead: set it, and restart this node";
    if (is_far_ahead(peer, own))
        return "its clock is more than ten years ahead: set it, and restart that node";
    return NULL;
}

uint64_t agreement_suspect_up_to(const struct node_info *own, const struct node_info *peer,
                                 uint64_t forgotten)
{
    /* A node that has never had a peer holds only what was written to it since it started. */
    bool is_younger = peer->pairing_id == 0 &&
                      (forgotten >> VERSION_CLOCK_SHIFT) + peer->uptime_ms <= own->clock_ms;
    return peer->fresh || is_younger ? 0 : forgotten;
}

void agreement_warn_of_differences(const struct node_info *own, const struct node_info *peer,
                                   const char *peer_name)
{
    uint64_t gap_ms =
        LARGER(own->clock_ms, peer->clock_ms) - SMALLER(own->clock_ms, peer->clock_ms);

    if (gap_ms > CLOCK_GAP_MAX_MS)
        log_warning("replication: warning: the clock of peer %s is %" PRIu64
                    " s %s: writes taken before this meeting may be merged in the wrong order",
                    peer_name, gap_ms / 1000, peer->clock_ms > own->clock_ms ? "ahead" : "behind");
    if (own->witness != peer->witness)
        log_warning("replication: warning: %s%s has no --witness, so the witness is not in force",
                    own->witness ? "peer " : "this node", own->witness ? peer_name : "");
    if (own->memory_limit != peer->memory_limit)
        log_warning("replication: warning: peer %s has a %s -m (%" PRIu64 " MB, here %" PRIu64
                    " MB): the smaller node holds fewer items",
                    peer_name, peer->memory_limit < own->memory_limit ? "smaller" : "larger",
                    peer->memory_limit >> 20, own->memory_limit >> 20);
    if (own->item_size_max != peer->item_size_max)
        log_warning("replication: warning: peer %s has a %s -I (%" PRIu32 " bytes, here %" PRIu32
                    "): items above the smaller limit live on one node at most",
                    peer_name, peer->item_size_max < own->item_size_max ? "smaller" : "larger",
                    peer->item_size_max, own->item_size_max);
    if (own->refuses_when_full != peer->refuses_when_full)
        log_warning(
            "replication: warning: peer %s runs %s -M and this node %s: once full, the node "
            "with -M takes no new items",
            peer_name, peer->refuses_when_full ? "with" : "without",
            peer->refuses_when_full ? "without" : "with");
}
