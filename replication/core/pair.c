#include "replication/core/pair.h"

#include <inttypes.h>

#include "replication/core/receiver.h"
#include "replication/core/repcached.h"
#include "replication/core/restart.h"
#include "replication/core/role.h"
#include "replication/core/sender.h"
#include "replication/core/switchover.h"

/* A resolver waits 5 s before it asks again. */
#define FIRST_LOOKUP_MS 12000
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

void pair_start(struct pair *pair, struct moment now)
{
    pair->replica.now = now;
    pair->started_ms = now.steady_ms;
    quorum_start(&pair->replica.quorum, now.steady_ms);
    role_wait_for_peer(pair);
    role_renew_lease(pair);
}

/* ---- Losing the peer ---- */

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
        role_wait_for_peer(pair);
    else if (pair->replica.stop_by_ms == 0)
        role_serve_alone(pair);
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
        restart_link_closed(pair, now_ms + GRACE_MS, now_ms + GRACE_MS + role_timeout_ms(pair));
        return;
    }
    pair->reconnecting = true;
    pair->grace_ms = now_ms;
    pair->give_up_ms =
        LARGER(session->receiving.heard_ms + role_timeout_ms(pair), now_ms + GRACE_MS);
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
        role_hold(pair, GATE_HOLD);
        /* The peer may have been promoted, and have granted the same locks to others. */
        gate_void(&pair->replica.gate);
        pair_unlink(pair, "this node was frozen");
    }
    role_wait_for_peer(pair);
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
    role_renew_lease(pair);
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
        role_complete(pair);
    if (error == NULL && is_twin &&
        pair->replica.now.steady_ms - session->receiving.heard_ms > role_timeout_ms(pair))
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
        role_wait_for_peer(pair);

    uint64_t deadline =
        search == SEARCH_IDLE ? SMALLER(pair->grace_ms, pair->give_up_ms) : pair->give_up_ms;
    if (!pair_is_serving(pair))
        deadline = pair->spare ? UINT64_MAX : LARGER(deadline, pair->turned_away_until_ms);
    if (now < deadline)
        return (uint32_t)SMALLER(deadline - now, IDLE_STEP_MS);
    if (!pair->reconnecting && !quorum_is_asking(&pair->replica.quorum))
        log_no_peer(pair);
    role_serve_alone(pair);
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
    role_stop_serving(pair);
    role_refuse(pair, no_quorum);
}

/* The operator's word stands in for the grant. The peer's lease is still waited out. */
static void force_quorum(struct pair *pair)
{
    struct replica *replica = &pair->replica;

    if (quorum_lease_ms(&replica->quorum) == UINT64_MAX || pair_is_linked(pair) || pair->spare)
        return;
    log_warning("replication: told by promote force to serve without a quorum");
    quorum_force(&replica->quorum);
    /* The peer may have had any number of grants, and must not outrank this node after a restart.
     */
    pair->term = LARGER(pair->term, store_clock_ms(replica->store));
    role_hold(pair, GATE_HOLD);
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
    return SMALLER(wait_ms, LARGER(role_timeout_ms(pair) / 8, 1));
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
    if (pair_is_linked(pair) ? peer_has_everything(pair) : !role_owes_writes(pair))
        return true;
    if (replica->now.steady_ms < replica->stop_by_ms)
        return false;
    log_warning("replication: stopping after %d s, although peer %s lacks some writes",
                STOP_MS / 1000, replica->stats.peer);
    return true;
}
