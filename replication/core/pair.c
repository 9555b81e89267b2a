#include "replication/core/pair.h"

#include <inttypes.h>
#include <stdio.h>

#include "replication/core/receiver.h"
#include "replication/core/repcached.h"
#include "replication/core/restart.h"
#include "replication/core/sender.h"
#include "replication/core/switchover.h"

/* Longer than three of the peer's redials. */
#define GRACE_MS 350
/* A resolver waits 5 s before it asks again. */
#define FIRST_LOOKUP_MS 12000
/* A restarted node is turned away for an instant, which is not worth a word. */
#define SPARE_NOTICE_MS 500
/* A wait that is passed on is this much shorter, so that two nodes cannot keep up each other's. */
#define RELAY_MS 100
/* More is left to the link's thread, so that the worker can go back to its clients. */
#define WORKER_SEND_MAX (64U << 10)
#define IDLE_STEP_MS 100
#define STOP_MS 10000
/* With a witness, requests are held this much longer than --peer-timeout, and then refused. */
#define QUORUM_WAIT_MS 1000

static const char no_quorum[] = "no quorum";

void pair_init(struct pair *pair, const struct replication_options *options, struct store *store,
               const struct gate_hooks *hooks, uint64_t id)
{
    struct replica *replica = &pair->replica;

    replica->options = *options;
    replica->store = store;
    pair->id = pair->lineage = id;
    backlog_init(&replica->backlog, store, options->removal_bytes);
    gate_init(&replica->gate, store, &replica->backlog, hooks);
    quorum_init(&replica->quorum, options->witness.port != 0, id);
}

static void end_session(struct session *session)
{
    buffer_free(&session->input);
    buffer_free(&session->receiving.filter);
    large_frame_end(&session->receiving.large);
    buffer_free(&session->sending.checkpoints);
    spool_free(&session->output);
    *session = (struct session){0};
}

void pair_destroy(struct pair *pair)
{
    struct replica *replica = &pair->replica;

    end_session(&pair->session);
    receipts_clear(&replica->receipts);
    forward_free_all(&replica->forwards.queue);
    gate_destroy(&replica->gate);
    backlog_destroy(&replica->backlog);
    store_set_lease(replica->store, UINT64_MAX);
}

static uint32_t timeout_ms(const struct pair *pair)
{
    return pair->session.kind == LINK_TWIN ? pair->session.agreement.timeout_ms
                                           : pair->replica.options.timeout_ms;
}

/* Heartbeats leave every eighth of the timeout, so the peer cannot give up on us within this. */
static void renew_lease(struct pair *pair)
{
    struct replica *replica = &pair->replica;
    uint64_t lease_ms = replica->now.steady_ms + timeout_ms(pair) - timeout_ms(pair) / 4;
    if (lease_ms != replica->gate.lease_ms) {
        store_set_lease(replica->store, lease_ms);
        replica->gate.lease_ms = lease_ms;
    }
}

static void wait_for_peer(struct pair *pair)
{
    pair->grace_ms = pair->replica.now.steady_ms + GRACE_MS;
    /* A peer that is still linked to our last life turns us away for one timeout. */
    pair->give_up_ms = pair->grace_ms + pair->replica.options.timeout_ms;
}

void pair_start(struct pair *pair, struct moment now)
{
    pair->replica.now = now;
    pair->started_ms = now.steady_ms;
    quorum_start(&pair->replica.quorum, now.steady_ms);
    wait_for_peer(pair);
    renew_lease(pair);
}

/* ---- Losing the peer ---- */

static void serve(struct pair *pair, enum gate_mode mode)
{
    struct replica *replica = &pair->replica;

    if (mode != GATE_FORWARD) {
        replica->backlog.sends_evictions = pair->session.kind != LINK_REPCACHED;
        replica_run_forwards(replica);
    }
    store_set_headroom(replica->store, mode == GATE_FORWARD ? pair->session.slave_headroom : 0);
    pair->holding = pair->reconnecting = pair->spare = pair->said_spare = false;
    pair->restart.may_be_old = pair->restart.waits = false;
    pair->ready = true;
    replica->gate.thawed_ms = pair->thawed_ms;
    gate_set_mode(&replica->gate, mode);
}

static void hold(struct pair *pair, enum gate_mode mode)
{
    pair->holding = true;
    gate_set_mode(&pair->replica.gate, mode);
}

static void refuse(struct pair *pair, const char *why)
{
    pair->replica.gate.refusal = why;
    hold(pair, GATE_REFUSE);
    replica_abandon_writes(&pair->replica);
}

static void stop_serving(struct pair *pair)
{
    pair->reconnecting = false;
    if (!pair->holding)
        hold(pair, GATE_HOLD);
}

/* With a witness, the node holds requests and tries again at each step, until it has the grant.
 * One that is stopping leaves the grant to its peer. */
static bool may_serve_alone(struct pair *pair)
{
    struct quorum *quorum = &pair->replica.quorum;
    bool was_granted = quorum->standing == STANDING_GRANTED;

    if (!(quorum->in_force && pair->replica.stop_by_ms != 0) &&
        quorum_go_alone(quorum, pair->replica.now.steady_ms)) {
        /* Of two last peers, the one with the higher term then has every acknowledged write. */
        pair->term += was_granted && !pair->is_slave;
        return true;
    }
    stop_serving(pair);
    pair->grace_ms = pair->give_up_ms = 0;
    return false;
}

static void serve_alone(struct pair *pair)
{
    struct replica *replica = &pair->replica;

    if (!may_serve_alone(pair))
        return;
    if (!pair->ready && replica->stats.links > 0)
        log_warning("replication: the copy is incomplete; serving the %" PRIu64
                    " items that arrived",
                    store_item_count(replica->store));
    if (pair->is_slave) {
        pair->term++;
        replica->stats.promotions++;
        log_warning("replication: promoted to master (term %" PRIu64 ")", pair->term);
    }
    if (pair->was_in_sync && replica->stop_by_ms == 0)
        log_warning("replication: carrying on alone, without --sync");
    pair->is_slave = pair->was_in_sync = false;
    serve(pair, GATE_LOCAL);
    gate_confirm(&replica->gate, store_version(replica->store));
}

static void end_link(struct pair *pair, const char *reason)
{
    struct replica *replica = &pair->replica;
    struct session *session = &pair->session;

    log_event("replication: close");
    if (replica->stop_by_ms == 0)
        log_warning("replication: lost peer %s: %s", replica->stats.peer, reason);
    pair->is_slave |= session->switchover == SWITCHOVER_GRANTED;
    if (replica->gate.mode == GATE_FORWARD || session->switchover != SWITCHOVER_NONE) {
        pair->holding |= pair->ready;
        gate_set_mode(&replica->gate, GATE_HOLD);
    }
    replica->gate.linked = replica->backlog.sends_patches = false;
    quorum_unlink(&replica->quorum);
    pair->lost_link = session->agreement.link_id;
    gate_take_hints(&replica->gate, &session->output);
    forwards_rewind(&replica->forwards);
    backlog_discard(&replica->backlog);
    end_session(&pair->session);
}

void pair_unlink(struct pair *pair, const char *reason)
{
    if (!pair_is_linked(pair))
        return;
    bool was_holding = pair->holding;

    end_link(pair, reason);
    if (was_holding)
        pair->grace_ms = pair->replica.now.steady_ms + GRACE_MS;
    else if (!pair->ready)
        wait_for_peer(pair);
    else if (pair->replica.stop_by_ms == 0)
        serve_alone(pair);
}

/* Each node keeps its role meanwhile: the slave holds requests, and a --sync master its replies. */
void pair_break_link(struct pair *pair, const char *reason)
{
    const struct session *session = &pair->session;
    uint64_t now_ms = pair->replica.now.steady_ms;

    if (!pair_is_linked(pair))
        return;
    if (session->kind != LINK_TWIN || !pair->ready ||
        !(session->handed_over || pair->reconnecting)) {
        pair_unlink(pair, reason);
        restart_link_closed(pair, now_ms + GRACE_MS, now_ms + GRACE_MS + timeout_ms(pair));
        return;
    }
    pair->reconnecting = true;
    pair->grace_ms = now_ms;
    pair->give_up_ms = LARGER(session->receiving.heard_ms + timeout_ms(pair), now_ms + GRACE_MS);
    restart_link_closed(pair, pair->grace_ms, pair->give_up_ms);
    end_link(pair, reason);
}

static void hold_after_freeze(struct pair *pair)
{
    if (pair->ready && pair->replica.gate.mode != GATE_REFUSE) {
        log_warning("replication: this node stood still for most of --peer-timeout; holding "
                    "requests until it has met its peer or failed to");
        pair->thawed_ms = pair->replica.now.steady_ms;
        pair->reconnecting = false;
        hold(pair, GATE_HOLD);
        /* The peer may have been promoted, and have granted the same locks to others. */
        gate_void(&pair->replica.gate);
        pair_unlink(pair, "this node was frozen");
    }
    wait_for_peer(pair);
}

void pair_tick(struct pair *pair, struct moment now)
{
    struct replica *replica = &pair->replica;
    bool may_have_twin = pair->pairing_id != 0 || replica->options.peer.host[0] != '\0';

    replica->now = now;
    store_tick(replica->store, now);
    if (now.steady_ms > replica->gate.lease_ms && may_have_twin &&
        pair->session.kind != LINK_REPCACHED)
        hold_after_freeze(pair);
    renew_lease(pair);
}

/* ---- Meeting the peer ---- */

static bool owes_peer_writes(const struct pair *pair)
{
    return pair->reconnecting && !pair->holding;
}

bool pair_can_link(const struct pair *pair)
{
    return !pair_is_linked(pair) && pair->replica.slices_to_discard == 0 &&
           (pair->replica.stop_by_ms == 0 || owes_peer_writes(pair));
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
        refuse(pair, "this node is a spare");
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
        stop_serving(pair);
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
        stop_serving(pair);
        replica_start_discarding(&pair->replica);
        pair->ready = pair->awaits_copy = pair->was_in_sync = false;
        pair->is_slave = agreement.resumes;
        pair->pairing_id = agreement.resumes ? pair->pairing_id : 0;
        pair->term = 0;
        pair->restart = (struct restart){0};
        wait_for_peer(pair);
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
    renew_lease(pair);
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

/* Takes up the role that the handshake gave it. */
static void complete(struct pair *pair)
{
    struct session *session = &pair->session;
    const struct agreement *agreement = &session->agreement;
    enum gate_mode mode = GATE_LOCAL;

    if (session->kind == LINK_TWIN) {
        pair->term = agreement->term;
        pair->lineage = agreement->lineage;
        if (!agreement->is_master)
            mode = GATE_FORWARD;
        else if (agreement->sync)
            mode = GATE_SYNC;
    }
    session->paired = true;
    pair->replica.backlog.sends_patches = agreement->is_master && agreement->wire_version > 1;
    pair->is_slave = !agreement->is_master;
    pair->was_in_sync = agreement->sync;
    quorum_pair(&pair->replica.quorum, agreement->link_id, pair->replica.now.steady_ms);
    serve(pair, mode);
    if (!agreement->sync)
        gate_confirm(&pair->replica.gate, store_version(pair->replica.store));
    /* Whoever has seen the loss of the peer must see this too. */
    log_line(pair->replica.stats.links > 1 || pair->promotes_begun > 0 ? LOG_WARNINGS : LOG_EVENTS,
             "replication: start (role=%s, peer=%s)", pair->is_slave ? "slave" : "master",
             pair->replica.stats.peer);
}

/* ---- Stepping ---- */

static void note_sign_of_life(struct pair *pair)
{
    struct receiving *receiving = &pair->session.receiving;

    if (receiver_has_stalled(&pair->session))
        receiving->stall_end_ms = store_clock_ms(pair->replica.store);
    receiving->heard_ms = receiving->alive_ms = pair->replica.now.steady_ms;
}

void pair_count_received(struct pair *pair, size_t bytes)
{
    pair->replica.stats.bytes_received += bytes;
    note_sign_of_life(pair);
}

void pair_count_sent(struct pair *pair, size_t bytes)
{
    pair->replica.stats.bytes_sent += bytes;
    pair->session.sending.progress_ms = pair->replica.now.steady_ms;
    /* While we are not listening, that the peer makes room in a full socket is the only sign. */
    if (!pair_wants_input(pair) && spool_length(&pair->session.output) > 0)
        note_sign_of_life(pair);
}

bool pair_wants_input(struct pair *pair)
{
    return pair->session.kind != LINK_TWIN || !receiver_is_paused(&pair->session);
}

static uint32_t step_linked(struct pair *pair)
{
    struct session *session = &pair->session;
    bool is_twin = session->kind == LINK_TWIN;
    const char *error = is_twin ? receiver_step(session) : repcached_step(session);

    if (error == NULL && is_twin)
        error = switchover_step(session);
    if (session->complete && !session->paired)
        complete(pair);
    if (error == NULL && is_twin &&
        pair->replica.now.steady_ms - session->receiving.heard_ms > timeout_ms(pair))
        error = "silent for longer than --peer-timeout";
    if (error != NULL)
        pair_unlink(pair, error);
    else if (session->receiving.is_late)
        pair_break_link(pair, "its writes were held up for most of --peer-timeout");
    if (session->kind != LINK_TWIN)
        return pair_is_linked(pair) && session->receiving.pass == PASS_NONE ? IDLE_STEP_MS : 0;
    uint32_t wait_ms = sender_step(session);
    bool may_ask =
        session->switchover == SWITCHOVER_DRAINING && forwards_all_sent(&pair->replica.forwards);
    return may_ask || receiver_has_work(session) ? 0 : wait_ms;
}

static void log_no_peer(const struct pair *pair)
{
    const struct replica *replica = &pair->replica;
    enum log_level level = pair->holding ? LOG_WARNINGS : LOG_EVENTS;

    if (replica->quorum.in_force && replica->quorum.standing != STANDING_SOLE)
        log_line(level, "replication: no peer; asking the witness");
    else if (pair->ready || replica->stats.links > 0 || replica->options.peer.host[0] == '\0')
        log_line(level, "replication: no peer; serving alone");
    else
        log_line(
            replica->stats.rejected > 0 ? LOG_WARNINGS : LOG_EVENTS,
            "replication: no peer; serving alone, with %" PRIu64 " items: %s",
            store_item_count(replica->store),
            replica->stats.rejected > 0
                ? "a connection was turned away, as logged above"
                : "no other node answers at -x (a repcached does not listen while it has a slave)");
}

static uint32_t step_unlinked(struct pair *pair, enum search search)
{
    uint64_t now = pair->replica.now.steady_ms;

    if (pair->replica.slices_to_discard > 0) {
        replica_continue_discarding(&pair->replica);
        return 0;
    }
    if (restart_step_unlinked(pair, search))
        return IDLE_STEP_MS;
    if (!pair->reconnecting && (pair_is_serving(pair) || pair->replica.stop_by_ms != 0))
        return IDLE_STEP_MS;
    if (search == SEARCH_RESOLVING && !pair->ready && now < pair->started_ms + FIRST_LOOKUP_MS)
        wait_for_peer(pair);

    uint64_t deadline =
        search == SEARCH_IDLE ? SMALLER(pair->grace_ms, pair->give_up_ms) : pair->give_up_ms;
    if (!pair_is_serving(pair))
        deadline = pair->spare ? UINT64_MAX : LARGER(deadline, pair->turned_away_until_ms);
    if (now < deadline)
        return (uint32_t)SMALLER(deadline - now, IDLE_STEP_MS);
    if (!pair->reconnecting && !quorum_is_asking(&pair->replica.quorum))
        log_no_peer(pair);
    serve_alone(pair);
    if (pair->replica.quorum.standing == STANDING_GRANTED)
        return (uint32_t)(pair->replica.quorum.promised_ms -
                          SMALLER(pair->replica.quorum.promised_ms, now));
    return IDLE_STEP_MS;
}

/* Gives the workers the lease, and turns a hold that will not end soon into a refusal. */
static void step_quorum(struct pair *pair)
{
    struct quorum *quorum = &pair->replica.quorum;
    uint64_t now = pair->replica.now.steady_ms;
    uint64_t lease_ms = quorum_lease_ms(quorum);
    bool is_refused = quorum->standing == STANDING_REFUSED;

    pair->replica.gate.peer_lease_ms = lease_ms;
    quorum_check_recorded(quorum, now);
    if (lease_ms == UINT64_MAX || pair->replica.gate.mode == GATE_REFUSE ||
        !(pair->holding || (pair->ready && now > lease_ms))) {
        pair->stalled_ms = 0;
        return;
    }
    if (pair->stalled_ms == 0)
        pair->stalled_ms = now;
    if (!is_refused && now - pair->stalled_ms <= pair->replica.options.timeout_ms + QUORUM_WAIT_MS)
        return;
    if (is_refused || pair->session.handed_over)
        pair_unlink(pair, no_quorum);
    log_warning("replication: no quorum, so refusing commands: %s",
                is_refused             ? "the witness does not name this node"
                : pair_is_linked(pair) ? "this node is not paired yet"
                                       : "neither the peer nor the witness has answered");
    stop_serving(pair);
    refuse(pair, no_quorum);
}

/* The operator's word stands in for the grant. The peer's lease is still waited out. */
static void force_quorum(struct pair *pair)
{
    struct replica *replica = &pair->replica;

    if (quorum_lease_ms(&replica->quorum) == UINT64_MAX || pair_is_linked(pair) || pair->spare)
        return;
    log_warning("replication: told by promote force to serve without a quorum");
    quorum_force(&replica->quorum);
    hold(pair, GATE_HOLD);
    pair->reconnecting = false;
    pair->grace_ms = pair->give_up_ms = pair->stalled_ms = 0;
}

/* A `promote` command is acted on, and answered, only while requests are not held. */
static bool has_promotes(const struct pair *pair)
{
    const struct gate *gate = &pair->replica.gate;
    return gate->promotes_asked != gate->promotes_settled && gate->mode != GATE_HOLD;
}

static void step_promotes(struct pair *pair)
{
    struct gate *gate = &pair->replica.gate;
    uint64_t asked = gate->promotes_asked;
    const char *error = "the master has kept its role";

    if (gate->mode == GATE_REFUSE)
        error = "this node is not serving";
    else if (pair_is_linked(pair) && !pair->session.paired && !pair->session.agreement.is_master)
        error = "this node is still merging";
    else if (!pair->is_slave)
        error = NULL;
    else if (pair->promotes_begun <= gate->promotes_settled)
        error = switchover_begin(&pair->session);
    pair->promotes_begun = asked;
    if (gate->mode != GATE_HOLD)
        gate_settle_promotes(gate, asked, error);
}

uint32_t pair_step(struct pair *pair, enum search search)
{
    /* In this order, so that no `promote force` is answered before it has been acted on. */
    bool had_promotes = has_promotes(pair);
    if (pair->replica.gate.force_asked && atomic_exchange(&pair->replica.gate.force_asked, false))
        force_quorum(pair);
    /* First, so that the stats already show the role that an earlier step has taken. */
    if (had_promotes && has_promotes(pair))
        step_promotes(pair);
    uint32_t wait_ms = pair_is_linked(pair) ? step_linked(pair) : step_unlinked(pair, search);

    if (pair->replica.quorum.enabled)
        step_quorum(pair);
    if (has_promotes(pair))
        wait_ms = 0;
    gate_wake(&pair->replica.gate, pair->replica.now.steady_ms);
    return SMALLER(wait_ms, LARGER(timeout_ms(pair) / 8, 1));
}

bool pair_send(struct pair *pair, struct moment now)
{
    struct replica *replica = &pair->replica;
    struct session *session = &pair->session;

    if (session->kind != LINK_TWIN || !session->paired || session->sending.phase != STREAMING ||
        session->switchover != SWITCHOVER_NONE || spool_length(&session->output) > 0 ||
        now.steady_ms > replica->gate.lease_ms ||
        backlog_size(&replica->backlog).frame_bytes > WORKER_SEND_MAX)
        return false;
    replica->now = now;
    sender_step(session);
    return true;
}

/* ---- Stopping ---- */

void pair_stop(struct pair *pair)
{
    if (pair->replica.stop_by_ms == 0)
        pair->replica.stop_by_ms = pair->replica.now.steady_ms + STOP_MS;
}

static bool peer_has_everything(const struct pair *pair)
{
    const struct session *session = &pair->session;

    if (session->kind == LINK_REPCACHED)
        return spool_length(&session->output) == 0;
    if (pair->is_slave && session->handed_over && !session->agreement.is_master && session->paired)
        return buffer_length(&pair->replica.forwards.queue) == 0;
    /* A joiner that never served has taken no write. */
    return !pair->ready || session->receiving.status.has >= store_version(pair->replica.store);
}

bool pair_has_stopped(const struct pair *pair)
{
    const struct replica *replica = &pair->replica;

    if (replica->stop_by_ms == 0 || replica->slices_to_discard > 0)
        return false;
    if (pair_is_linked(pair) ? peer_has_everything(pair) : !owes_peer_writes(pair))
        return true;
    if (replica->now.steady_ms < replica->stop_by_ms)
        return false;
    log_warning("replication: stopping after %d s, although peer %s lacks some writes",
                STOP_MS / 1000, replica->stats.peer);
    return true;
}
