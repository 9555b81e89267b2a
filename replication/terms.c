#include "replication/terms.h"

#include <inttypes.h>

#include "base/log.h"
#include "base/memory.h"

#define CLOCK_GAP_MAX_MS 5000

/* A node that is serving clients comes first, so that one which returns never preempts it. */
static bool outranks(const struct introduction *one, const struct introduction *other)
{
    if (one->serving != other->serving)
        return one->serving;
    if (one->term != other->term)
        return one->term > other->term;
    if (one->uptime_ms != other->uptime_ms)
        return one->uptime_ms > other->uptime_ms;
    return one->id > other->id;
}

struct terms terms_between(const struct introduction *own, const struct introduction *peer)
{
    bool is_master = outranks(own, peer);
    bool acquainted = own->bond != 0 && own->bond == peer->bond;
    const struct introduction *master = is_master ? own : peer;
    const struct introduction *slave = is_master ? peer : own;
    /* The ids are random, and the clocks tell one meeting of the same two nodes from another. */
    uint64_t new_bond = (own->id ^ peer->id) + (own->clock_ms + peer->clock_ms) * 2;

    return (struct terms){
        .is_master = is_master,
        .acquainted = acquainted,
        .related = !acquainted && own->family == peer->family,
        .is_copy = own->fresh || peer->fresh,
        .sync = own->sync || peer->sync,
        .timeout_ms = SMALLER(own->timeout_ms, peer->timeout_ms),
        .bond = acquainted ? own->bond : new_bond | 1,
        .family = master->fresh ? slave->family : master->family,
        .term = LARGER(own->term, peer->term),
    };
}

void terms_warn_of_differences(const struct introduction *own, const struct introduction *peer,
                               const char *peer_name)
{
    uint64_t gap_ms =
        LARGER(own->clock_ms, peer->clock_ms) - SMALLER(own->clock_ms, peer->clock_ms);

    if (gap_ms > CLOCK_GAP_MAX_MS)
        log_warning("replication: warning: the clock of peer %s is %" PRIu64
                    " s %s: writes taken before this meeting may be merged in the wrong order",
                    peer_name, gap_ms / 1000, peer->clock_ms > own->clock_ms ? "ahead" : "behind");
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
