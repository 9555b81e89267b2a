/* How a node meets another: whether it may link, what it tells of itself, and what it keeps of its
 * last link. handshake.c calls these, and pair.h declares them. */
#include <inttypes.h>
#include <stdio.h>

#include "replication/core/repcached.h"
#include "replication/core/restart.h"
#include "replication/core/role.h"
#include "replication/core/sender.h"

/* A restarted node is turned away for an instant, which is not worth a word. */
#define SPARE_NOTICE_MS 500
/* A wait that is passed on is this much shorter, so that two nodes cannot keep up each other's. */
#define RELAY_MS 100

bool pair_can_link(const struct pair *pair)
{
    return !pair_is_linked(pair) && pair->replica.slices_to_discard == 0 &&
           (pair->replica.stop_by_ms == 0 || role_owes_writes(pair));
}

static bool is_turned_away(const struct pair *pair)
{
    return pair->replica.now.steady_ms < pair->turned_away_until_ms;
}

/* Within one timeout, the peer may merely be linked to this node's last life. After that, or if
 * it was this life's peer, the data is elsewhere and changing, so this node's own is missing or
 * old. */
void pair_turned_away(struct pair *pair, const struct busy *busy, uint64_t by_id)
{
    struct replica *replica = &pair->replica;
    uint64_t now_ms = replica->now.steady_ms;
    uint32_t longest_ms = replica->options.timeout_ms + GRACE_MS;
    uint32_t wait_ms = busy->extended ? SMALLER(busy->wait_ms, longest_ms) : GRACE_MS;

    if (now_ms + wait_ms <= LARGER(now_ms, pair->turned_away_until_ms) || pair_is_linked(pair))
        return;
    if (!is_turned_away(pair))
        pair->turned_away_ms = now_ms;
    pair->turned_away_until_ms = now_ms + wait_ms;

    uint64_t since_ms = now_ms - pair->turned_away_ms;
    /* A node that asks for no more than the grace is only looking for its peer. */
    pair->spare |= since_ms > longest_ms || (wait_ms > GRACE_MS && by_id == pair->peer_id);
    if (pair->spare && pair->ready && replica->gate.mode != GATE_REFUSE)
        role_refuse(pair, "this node is a spare");
    if (!pair->said_spare && !pair_is_serving(pair) &&
        (pair->spare || since_ms > SPARE_NOTICE_MS)) {
        pair->said_spare = true;
        log_warning("replication: the pair is complete; waiting as a spare, and serving no "
                    "clients, until a place is free");
    }
}

bool pair_awaits_data(const struct pair *pair, uint32_t *wait_ms)
{
    if (pair_is_serving(pair) && !pair->reconnecting)
        return false;
    /* With a witness, pair_admits decides. */
    if (pair->replica.quorum.in_force && !pair->spare && !is_turned_away(pair))
        return false;
    if (is_turned_away(pair))
        *wait_ms =
            (uint32_t)LARGER(pair->turned_away_until_ms - pair->replica.now.steady_ms, RELAY_MS) -
            RELAY_MS;
    else
        *wait_ms = pair->spare ? 0 : GRACE_MS;
    /* Two joiners that were cut off from each other have nobody else to wait for. One that waits
     * without a limit must not keep out a peer that has come back empty. */
    return pair->ready || pair->spare || is_turned_away(pair) ||
           (pair->awaits_copy && !pair->restart.waits);
}

struct node_info pair_node_info(const struct pair *pair)
{
    const struct replica *replica = &pair->replica;
    struct store_stats stats;
    store_stats(replica->store, &stats);

    struct node_info own = {
        .id = pair->id,
        .pairing_id = pair->pairing_id,
        .lineage = pair->lineage,
        .term = pair->term,
        .uptime_ms = replica->now.steady_ms - pair->started_ms + pair->restart.age_ms,
        .clock_ms = SMALLER(store_clock_ms(replica->store), WIRE_CLOCK_LIMIT - 1),
        .has = replica->has,
        .memory_limit = stats.memory_limit,
        .item_size_max = store_options(replica->store)->item_size_max,
        .timeout_ms = replica->options.timeout_ms,
        .serving = pair_is_serving(pair),
        .fresh = !pair->ready && stats.total.items == 0,
        .sync = replica->options.sync,
        .refuses_when_full = store_options(replica->store)->refuse_when_full,
        .extended = true,
        .is_slave = pair->is_slave,
        .may_be_old = pair->restart.may_be_old,
        .executed = replica->receipts.executed,
    };
    quorum_tell(&replica->quorum, pair_has_history(pair), &own);
    return own;
}

static void start_session(struct pair *pair, enum link_kind kind, const char *peer_name)
{
    struct replica *replica = &pair->replica;

    pair->session.kind = kind;
    pair->session.replica = replica;
    pair->session.receiving.heard_ms = pair->session.sending.progress_ms = replica->now.steady_ms;
    pair->session.receiving.alive_ms = replica->now.steady_ms;
    replica->stats.links++;
    pair->turned_away_until_ms = pair->restart.gone_until_ms = 0;
    pair->restart.peer_may_serve = true;
    (void)snprintf(replica->stats.peer, sizeof replica->stats.peer, "%s", peer_name);
    backlog_set_limit(&replica->backlog, sender_backlog_limit(&pair->session));
    replica->gate.linked = true;
    log_event("replication: marugoto copying");
}

/* The two were each other's last peer, so their marks and tickets still count. */
static void resume_with(struct pair *pair, const struct node_info *peer, bool is_master)
{
    struct replica *replica = &pair->replica;

    pair->session.sending.since = peer->has;
    replica->forwards.executed =
        LARGER(replica->forwards.executed, SMALLER(peer->executed, replica->forwards.last_sent));
    replica->receipts.first = 0;
    /* A peer that has less than it once acknowledged needs tombstones that are gone. That is one
     * which has loaded an earlier state, or which asks for a full copy. */
    store_observe_version(replica->store, peer->has);
    if (peer->has < replica->backlog.acknowledged)
        backlog_suspect_all(&replica->backlog, replica->backlog.acknowledged);
    if (replica->has != 0)
        backlog_acknowledge(&replica->backlog, peer->has);
    /* What this node dropped as a slave, its own slave must now drop too. */
    if (is_master)
        backlog_suspect_all(&replica->backlog, atomic_exchange(&replica->backlog.last_gap, 0));
}

static void start_afresh_with(struct pair *pair, const struct node_info *own,
                              const struct node_info *peer)
{
    struct replica *replica = &pair->replica;
    uint64_t last_removal = replica->backlog.last_removal;

    backlog_meet_stranger(&replica->backlog);
    backlog_suspect_all(&replica->backlog, agreement_suspect_up_to(
                                               own, peer, SMALLER(last_removal, replica->settled)));
    receipts_clear(&replica->receipts);
    replica->backlog.last_gap = 0;
    replica->has = 0;
    /* It may have the effects of what was sent, through another node, but not the receipts. */
    if (!peer->fresh)
        replica->forwards.executed = replica->forwards.last_sent;
}

/* Replies that wait for the slave stay true only if it has taken no write of its own meanwhile. */
static void settle_held_replies(struct pair *pair, const struct node_info *peer,
                                const struct agreement *agreement)
{
    if (agreement->resumes)
        gate_confirm(&pair->replica.gate, peer->has);
    if (agreement->resumes && !peer->serving)
        return;
    if (pair->replica.gate.mode == GATE_SYNC)
        gate_set_mode(&pair->replica.gate, GATE_LOCAL);
    gate_void(&pair->replica.gate);
}

bool pair_admits(struct pair *pair, const struct node_info *own, const struct node_info *peer,
                 const char *peer_name)
{
    struct agreement agreement = agreement_between(own, peer);
    bool carries_on = agreement.resumes && agreement.is_master && !peer->serving;
    bool steps_down = pair->replica.quorum.in_force && !own->sole && pair->ready && !carries_on;

    /* Before the last change is looked at, so that no worker makes another. */
    if (steps_down)
        role_stop_serving(pair);
    enum verdict verdict = VERDICT_LINK;
    if (own->witness && peer->witness)
        verdict =
            quorum_admit(own, peer, &agreement, pair->replica.backlog.last_change > peer->has);

    if (verdict == VERDICT_DISCARD) {
        log_warning("replication: dropping all %" PRIu64 " items before pairing with %s: %s",
                    store_item_count(pair->replica.store), peer_name,
                    agreement.resumes ? "it has gone on without this node's last writes, which "
                                        "were never acknowledged"
                    : peer->sole      ? "it serves, and cannot tell which of them are old"
                                      : "the witness names neither node, so the node that had the "
                                        "last writes has lost them");
        /* It becomes a node that has never served. It stays its last peer's slave, or that peer
         * could not tell it from one that went on alone and then crashed. */
        role_stop_serving(pair);
        replica_start_discarding(&pair->replica);
        pair->ready = pair->awaits_copy = pair->was_in_sync = false;
        pair->is_slave = agreement.resumes;
        pair->pairing_id = agreement.resumes ? pair->pairing_id : 0;
        pair->term = 0;
        pair->restart = (struct restart){0};
        role_wait_for_peer(pair);
    } else if (verdict == VERDICT_LINK && steps_down) {
        gate_void(&pair->replica.gate);
    }
    return verdict == VERDICT_LINK;
}

void pair_link(struct pair *pair, const struct node_info *own, const struct node_info *peer,
               const char *peer_name)
{
    struct replica *replica = &pair->replica;
    struct session *session = &pair->session;
    struct agreement agreement = agreement_between(own, peer);

    agreement_warn_of_differences(own, peer, peer_name);
    quorum_link(&replica->quorum, peer->witness);
    /* Its term must say so too, in case it restarts before the copy is complete. */
    if (own->sole && !peer->sole && peer->witness)
        pair->term = LARGER(pair->term, peer->term + 1);
    if (agreement.resumes) {
        resume_with(pair, peer, agreement.is_master);
    } else {
        restart_meet_stranger(pair, peer_name);
        start_afresh_with(pair, own, peer);
    }
    settle_held_replies(pair, peer, &agreement);
    pair->reconnecting &= agreement.resumes && !(own->serving && peer->serving);
    pair->awaits_copy = !peer->fresh;
    /* In a merge each node makes room for the other's items, and both must end with the same. */
    replica->backlog.sends_evictions =
        agreement.is_master || (own->serving && agreement_holds_as_much(own, peer));
    if (agreement_holds_as_much(own, peer))
        session->slave_headroom = replica_headroom(replica);
    store_set_headroom(replica->store, agreement.is_master ? 0 : session->slave_headroom);
    pair->pairing_id = agreement.pairing_id;
    replica->stats.merges += !agreement.is_copy;
    store_advance_clock(replica->store, peer->clock_ms, !agreement.resumes);
    /* Not by role: one node may take a new role in a handshake that the other never finishes. */
    store_set_tie_bit(replica->store, own->id > peer->id);
    replica->backlog.reports_rejects = true;

    session->agreement = agreement;
    pair->peer_id = peer->id;
    session->peer_is_fresh = peer->fresh;
    session->frame_limit = LARGER(peer->item_size_max, WIRE_TAIL_MAX) + WIRE_FRAME_ALLOWANCE;
    start_session(pair, LINK_TWIN, peer_name);
    sender_start(&pair->session);
    role_renew_lease(pair);
}

void pair_link_repcached(struct pair *pair, const char *peer_name)
{
    log_warning("replication: peer %s is a repcached, with its weaker guarantees", peer_name);
    pair->replica.backlog.sends_evictions = false;
    restart_meet_stranger(pair, peer_name);
    quorum_link(&pair->replica.quorum, false);
    start_session(pair, LINK_REPCACHED, peer_name);
    /* Clients may be writing here already, and repcached is sent no copy of that. */
    pair->session.agreement.is_master = pair->ready;
    repcached_start(&pair->session);
}
