#include "replication/core/pair.h"

#include <inttypes.h>
#include <stdio.h>

#include "replication/core/receiver.h"
#include "replication/core/repcached.h"
#include "replication/core/sender.h"

/* Longer than three of the peer's redials. */
#define GRACE_MS 350
/* A resolver waits 5 s before it asks again. */
#define FIRST_LOOKUP_MS 12000
/* A restarted node is turned away for an instant, which is not worth a word. */
#define SPARE_NOTICE_MS 500
#define IDLE_STEP_MS 100
#define STOP_MS 10000

void pair_init(struct pair *pair, const struct replication_options *options, struct store *store,
               const struct gate_hooks *hooks, uint64_t id)
{
    pair->options = *options;
    pair->store = store;
    pair->id = pair->lineage = id;
    backlog_init(&pair->backlog, store, options->removal_bytes);
    gate_init(&pair->gate, store, &pair->backlog, hooks);
}

static void end_session(struct pair *pair)
{
    struct session *session = &pair->session;
    buffer_free(&session->input);
    buffer_free(&session->receiving.filter);
    large_frame_end(&session->receiving.large);
    buffer_free(&session->sending.checkpoints);
    spool_free(&session->output);
    *session = (struct session){0};
}

void pair_destroy(struct pair *pair)
{
    end_session(pair);
    receipts_clear(&pair->receipts);
    forward_free_all(&pair->forwards.queue);
    gate_destroy(&pair->gate);
    backlog_destroy(&pair->backlog);
    store_set_lease(pair->store, UINT64_MAX);
}

static uint32_t timeout_ms(const struct pair *pair)
{
    return pair->session.kind == LINK_TWIN ? pair->session.agreement.timeout_ms
                                           : pair->options.timeout_ms;
}

/* Heartbeats leave every eighth of the timeout, so the peer cannot give up on us within this. */
static void renew_lease(struct pair *pair)
{
    uint64_t lease_ms = pair->now.steady_ms + timeout_ms(pair) - timeout_ms(pair) / 4;
    if (lease_ms != pair->gate.lease_ms) {
        store_set_lease(pair->store, lease_ms);
        pair->gate.lease_ms = lease_ms;
    }
}

static void wait_for_peer(struct pair *pair)
{
    pair->grace_ms = pair->now.steady_ms + GRACE_MS;
    /* A peer that is still linked to our last life turns us away for one timeout. */
    pair->give_up_ms = pair->grace_ms + pair->options.timeout_ms;
}

void pair_start(struct pair *pair, struct moment now)
{
    pair->now = now;
    pair->started_ms = now.steady_ms;
    wait_for_peer(pair);
    renew_lease(pair);
}

/* ---- Forwarded commands ---- */

void pair_answer_forward(struct pair *pair, const struct result *result)
{
    const struct forward *forward = forwards_front(&pair->forwards);
    gate_deliver(&pair->gate, forward->handle, result, forward->command.options & WITH_VALUE);
    forwards_pop(&pair->forwards);
}

void pair_fail_executed(struct pair *pair)
{
    while (pair->forwards.answered < pair->forwards.executed && forwards_front(&pair->forwards))
        pair_answer_forward(pair, NULL);
}

static void deliver_own_result(void *context, const struct result *result)
{
    struct pair *pair = context;
    const struct forward *forward = forwards_front(&pair->forwards);
    gate_deliver(&pair->gate, forward->handle, result, forward->command.options & WITH_VALUE);
}

/* A delayed flush fires when it would have on the master. Returns the version that it follows. */
static uint64_t backdate_flush(struct command *flush, uint64_t sent_version, uint64_t clock_ms)
{
    int64_t due = (int64_t)(sent_version >> VERSION_CLOCK_SHIFT) / 1000 + flush->expiry - 1;
    int64_t left = due - (int64_t)clock_ms / 1000;

    if (flush->expiry <= 1)
        return sent_version;
    flush->expiry = left > 0 ? left + 1 : 0;
    return left > 0 ? sent_version : (uint64_t)due * 1000 << VERSION_CLOCK_SHIFT;
}

/* Runs here what the master has not answered. The master may be alive and may have run them too, so
 * each is dated when it was sent: the master's run and its later writes then win the merge.
 * No worker may be running commands. */
static void run_forwards(struct pair *pair)
{
    uint64_t clock_ms = store_clock_ms(pair->store);
    struct forward *forward;

    gate_take_forwards(&pair->gate, &pair->forwards.queue);
    pair_fail_executed(pair);
    if (forwards_front(&pair->forwards) == NULL)
        return;
    store_backdate_versions(pair->store);
    while ((forward = forwards_front(&pair->forwards)) != NULL) {
        uint64_t version = forward->sent_version;
        if (version == 0)
            version = clock_ms << VERSION_CLOCK_SHIFT;
        else if (forward->command.operation == OPERATION_FLUSH)
            version = backdate_flush(&forward->command, version, clock_ms);
        store_observe_version(pair->store, version);
        store_execute(pair->store, &forward->command, deliver_own_result, pair);
        forwards_pop(&pair->forwards);
    }
    store_set_lease(pair->store, pair->gate.lease_ms);
}

/* ---- Losing the peer ---- */

static void serve(struct pair *pair, enum gate_mode mode)
{
    if (mode != GATE_FORWARD) {
        pair->backlog.sends_evictions = pair->session.kind != LINK_REPCACHED;
        store_set_headroom(pair->store, 0);
        run_forwards(pair);
    }
    pair->holding = pair->reconnecting = pair->spare = pair->said_spare = false;
    pair->ready = true;
    pair->gate.thawed_ms = pair->thawed_ms;
    gate_set_mode(&pair->gate, mode);
}

static void hold(struct pair *pair, enum gate_mode mode)
{
    pair->holding = true;
    gate_set_mode(&pair->gate, mode);
}

static void serve_alone(struct pair *pair)
{
    if (!pair->ready && pair->stats.links > 0)
        log_warning("replication: the copy is incomplete; serving the %" PRIu64
                    " items that arrived",
                    store_item_count(pair->store));
    if (pair->is_slave) {
        pair->term++;
        pair->stats.promotions++;
        log_warning("replication: promoted to master (term %" PRIu64 ")", pair->term);
    }
    if (pair->was_in_sync && pair->stop_by_ms == 0)
        log_warning("replication: carrying on alone, without --sync");
    pair->is_slave = pair->was_in_sync = false;
    serve(pair, GATE_LOCAL);
    gate_confirm(&pair->gate, store_version(pair->store));
}

static void end_link(struct pair *pair, const char *reason)
{
    struct session *session = &pair->session;

    log_event("replication: close");
    if (pair->stop_by_ms == 0)
        log_warning("replication: lost peer %s: %s", pair->stats.peer, reason);
    if (pair->gate.mode == GATE_FORWARD)
        hold(pair, GATE_HOLD);
    pair->gate.linked = false;
    pair->lost_link = session->agreement.link_id;
    gate_take_hints(&pair->gate, &session->output);
    forwards_rewind(&pair->forwards);
    backlog_discard(&pair->backlog);
    end_session(pair);
}

void pair_unlink(struct pair *pair, const char *reason)
{
    if (!pair_is_linked(pair))
        return;
    bool was_holding = pair->holding;

    end_link(pair, reason);
    if (was_holding)
        pair->grace_ms = pair->now.steady_ms + GRACE_MS;
    else if (!pair->ready)
        wait_for_peer(pair);
    else if (pair->stop_by_ms == 0)
        serve_alone(pair);
}

/* Each node keeps its role meanwhile: the slave holds requests, and a --sync master its replies. */
void pair_break_link(struct pair *pair, const char *reason)
{
    const struct session *session = &pair->session;
    uint64_t now_ms = pair->now.steady_ms;

    if (session->kind != LINK_TWIN || !pair->ready ||
        !(session->handed_over || pair->reconnecting)) {
        pair_unlink(pair, reason);
        return;
    }
    pair->reconnecting = true;
    pair->grace_ms = now_ms;
    pair->give_up_ms = LARGER(session->receiving.heard_ms + timeout_ms(pair), now_ms + GRACE_MS);
    end_link(pair, reason);
}

static void hold_after_freeze(struct pair *pair)
{
    if (pair->ready && !pair->spare) {
        log_warning("replication: this node stood still for most of --peer-timeout; holding "
                    "requests until it has met its peer or failed to");
        pair->thawed_ms = pair->now.steady_ms;
        pair->reconnecting = false;
        hold(pair, GATE_HOLD);
        /* The peer may have been promoted, and have granted the same locks to others. */
        gate_void(&pair->gate);
        pair_unlink(pair, "this node was frozen");
    }
    wait_for_peer(pair);
}

void pair_tick(struct pair *pair, struct moment now)
{
    bool may_have_twin = pair->pairing_id != 0 || pair->options.peer.host[0] != '\0';

    pair->now = now;
    store_tick(pair->store, now);
    if (now.steady_ms > pair->gate.lease_ms && may_have_twin &&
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
    return !pair_is_linked(pair) && (pair->stop_by_ms == 0 || owes_peer_writes(pair));
}

static bool is_turned_away(const struct pair *pair)
{
    return pair->now.steady_ms < pair->turned_away_until_ms;
}

/* Within one timeout, the peer may merely be linked to this node's last life. After that, or if
 * it was this life's peer, the data is elsewhere and changing, so this node's own is missing or
 * old. */
void pair_turned_away(struct pair *pair, const struct busy *busy, uint64_t by_id)
{
    uint64_t now_ms = pair->now.steady_ms;
    uint32_t longest_ms = pair->options.timeout_ms + GRACE_MS;
    uint32_t wait_ms = busy->extended ? SMALLER(busy->wait_ms, longest_ms) : GRACE_MS;

    if (wait_ms == 0 || pair_is_linked(pair))
        return;
    if (!is_turned_away(pair))
        pair->turned_away_ms = now_ms;
    pair->turned_away_until_ms = LARGER(pair->turned_away_until_ms, now_ms + wait_ms);

    uint64_t since_ms = now_ms - pair->turned_away_ms;
    pair->spare |= since_ms > longest_ms || (busy->extended && by_id == pair->peer_id);
    if (pair->spare && pair->ready && pair->gate.mode != GATE_REFUSE) {
        hold(pair, GATE_REFUSE);
        gate_void(&pair->gate);
        gate_take_forwards(&pair->gate, &pair->forwards.queue);
        while (forwards_front(&pair->forwards) != NULL)
            pair_answer_forward(pair, NULL);
    }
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
    if (is_turned_away(pair))
        *wait_ms = (uint32_t)(pair->turned_away_until_ms - pair->now.steady_ms);
    else
        *wait_ms = pair->spare ? 0 : GRACE_MS;
    /* Two joiners that were cut off from each other have nobody else to wait for. */
    return pair->ready || pair->spare || is_turned_away(pair) || pair->awaits_copy;
}

struct node_info pair_node_info(const struct pair *pair)
{
    struct store_stats stats;
    store_stats(pair->store, &stats);

    return (struct node_info){
        .id = pair->id,
        .pairing_id = pair->pairing_id,
        .lineage = pair->lineage,
        .term = pair->term,
        .uptime_ms = pair->now.steady_ms - pair->started_ms,
        .clock_ms = SMALLER(store_clock_ms(pair->store), WIRE_CLOCK_LIMIT - 1),
        .has = pair->has,
        .memory_limit = stats.memory_limit,
        .item_size_max = store_options(pair->store)->item_size_max,
        .timeout_ms = pair->options.timeout_ms,
        .serving = pair_is_serving(pair),
        .fresh = !pair->ready && stats.total.items == 0,
        .sync = pair->options.sync,
        .refuses_when_full = store_options(pair->store)->refuse_when_full,
        .extended = true,
        .is_slave = pair->is_slave,
        .executed = pair->receipts.executed,
    };
}

static void start_session(struct pair *pair, enum link_kind kind, const char *peer_name)
{
    pair->session.kind = kind;
    pair->session.receiving.heard_ms = pair->session.sending.progress_ms = pair->now.steady_ms;
    pair->session.receiving.read_ms = pair->now.steady_ms;
    pair->stats.links++;
    pair->turned_away_until_ms = 0;
    (void)snprintf(pair->stats.peer, sizeof pair->stats.peer, "%s", peer_name);
    backlog_set_limit(&pair->backlog, sender_backlog_limit(pair));
    pair->gate.linked = true;
    log_event("replication: marugoto copying");
}

/* The two were each other's last peer, so their marks and tickets still count. */
static void resume_with(struct pair *pair, const struct node_info *peer, bool is_master)
{
    pair->session.sending.since = peer->has;
    pair->forwards.executed = SMALLER(peer->executed, pair->forwards.last_sent);
    pair->receipts.first = 0;
    if (pair->has != 0)
        backlog_acknowledge(&pair->backlog, peer->has);
    /* What this node dropped as a slave, its own slave must now drop too. */
    if (is_master)
        backlog_suspect_all(&pair->backlog, atomic_exchange(&pair->backlog.last_gap, 0));
}

static void start_afresh_with(struct pair *pair, const struct node_info *own,
                              const struct node_info *peer)
{
    uint64_t last_removal = pair->backlog.last_removal;

    backlog_meet_stranger(&pair->backlog);
    backlog_suspect_all(&pair->backlog,
                        agreement_suspect_up_to(own, peer, SMALLER(last_removal, pair->settled)));
    receipts_clear(&pair->receipts);
    pair->backlog.last_gap = 0;
    pair->has = 0;
    /* It may have the effects of what was sent, through another node, but not the receipts. */
    if (!peer->fresh)
        pair->forwards.executed = pair->forwards.last_sent;
}

/* Replies that wait for the slave stay true only if it has taken no write of its own meanwhile. */
static void settle_held_replies(struct pair *pair, const struct node_info *peer,
                                const struct agreement *agreement)
{
    if (pair->gate.mode != GATE_SYNC || (agreement->resumes && !peer->serving))
        return;
    gate_set_mode(&pair->gate, GATE_LOCAL);
    gate_void(&pair->gate);
}

void pair_link(struct pair *pair, const struct node_info *own, const struct node_info *peer,
               const char *peer_name)
{
    struct session *session = &pair->session;
    struct agreement agreement = agreement_between(own, peer);

    agreement_warn_of_differences(own, peer, peer_name);
    if (agreement.resumes)
        resume_with(pair, peer, agreement.is_master);
    else
        start_afresh_with(pair, own, peer);
    settle_held_replies(pair, peer, &agreement);
    pair->reconnecting &= agreement.resumes && !(own->serving && peer->serving);
    pair->awaits_copy = !peer->fresh;
    /* In a merge each node makes room for the other's items, and both must end with the same. */
    pair->backlog.sends_evictions =
        agreement.is_master || (own->serving && agreement_holds_as_much(own, peer));
    /* The slave's memory is laid out differently, so the same items may take a little more of it.
     * It has the backlog's room to spare. */
    if (!agreement.is_master && agreement_holds_as_much(own, peer))
        store_set_headroom(pair->store, SMALLER(pair->options.log_bytes, own->memory_limit) / 4);
    pair->pairing_id = agreement.pairing_id;
    pair->stats.merges += !agreement.is_copy;
    store_advance_clock(pair->store, peer->clock_ms, !agreement.resumes);
    /* Not by role: one node may take a new role in a handshake that the other never finishes. */
    store_set_tie_bit(pair->store, own->id > peer->id);
    backlog_report_rejects(&pair->backlog, true);

    session->agreement = agreement;
    pair->peer_id = peer->id;
    session->peer_is_fresh = peer->fresh;
    session->frame_limit = LARGER(peer->item_size_max, WIRE_TAIL_MAX) + WIRE_FRAME_ALLOWANCE;
    start_session(pair, LINK_TWIN, peer_name);
    sender_start(pair);
    renew_lease(pair);
}

void pair_link_repcached(struct pair *pair, const char *peer_name)
{
    log_warning("replication: peer %s is a repcached, with its weaker guarantees", peer_name);
    pair->backlog.sends_evictions = false;
    start_session(pair, LINK_REPCACHED, peer_name);
    backlog_stream(&pair->backlog);
}

void pair_complete(struct pair *pair)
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
    pair->is_slave = !agreement->is_master;
    pair->was_in_sync = agreement->sync;
    serve(pair, mode);
    if (!agreement->sync)
        gate_confirm(&pair->gate, store_version(pair->store));
    log_event("replication: start (role=%s, peer=%s)", pair->is_slave ? "slave" : "master",
              pair->stats.peer);
}

void pair_apply(struct pair *pair, const struct change *change)
{
    /* Two nodes that have never met can issue the same version. The master's stands. */
    enum arrival arrival = store_apply(pair->store, change, !pair->session.agreement.is_master);

    if (change->kind == CHANGE_FLUSH && arrival == ARRIVAL_OUTDATED) {
        /* A delayed flush fired here just as the peer called it off. */
        backlog_add_change(
            &pair->backlog,
            &(struct change){.kind = CHANGE_FLUSH, .flush = store_flush_state(pair->store)});
    }
    if (arrival != ARRIVAL_TOO_LARGE && arrival != ARRIVAL_NO_MEMORY)
        return;
    backlog_drop_arrival(&pair->backlog, change);
    if (log_limit_allows(&pair->dropped_warning, pair->now.steady_ms)) {
        char key[4 * KEY_MAX_LENGTH + 1];
        log_warning("replication: warning: the peer's item %s %s, so it is a miss on this node",
                    log_escape(key, sizeof key, change->entry.key, change->entry.key_length),
                    arrival == ARRIVAL_TOO_LARGE &&
                            change->entry.value_length != LENGTH_OF_LOST_VALUE
                        ? "is larger than -I"
                        : "does not fit in -m");
    }
}

/* ---- Stepping ---- */

void pair_count_received(struct pair *pair, size_t bytes)
{
    struct receiving *receiving = &pair->session.receiving;

    pair->stats.bytes_received += bytes;
    if (receiver_has_stalled(pair))
        receiving->stall_end_ms = store_clock_ms(pair->store);
    receiving->heard_ms = receiving->read_ms = pair->now.steady_ms;
}

void pair_count_sent(struct pair *pair, size_t bytes)
{
    pair->stats.bytes_sent += bytes;
    pair->session.sending.progress_ms = pair->now.steady_ms;
    /* While we are not listening, that the peer reads is the only sign of its life. */
    if (!pair_wants_input(pair))
        pair->session.receiving.heard_ms = pair->now.steady_ms;
}

bool pair_wants_input(struct pair *pair)
{
    return pair->session.kind != LINK_TWIN || !receiver_is_paused(pair);
}

static uint32_t step_twin(struct pair *pair)
{
    struct session *session = &pair->session;
    const char *error = receiver_step(pair);

    if (error == NULL && pair->now.steady_ms - session->receiving.heard_ms > timeout_ms(pair))
        error = "silent for longer than --peer-timeout";
    if (error != NULL) {
        pair_unlink(pair, error);
        return 0;
    }
    if (session->receiving.is_late) {
        pair_break_link(pair, "its writes were held up for most of --peer-timeout");
        return 0;
    }
    uint32_t wait_ms = sender_step(pair);
    return receiver_has_work(pair) ? 0 : wait_ms;
}

static uint32_t step_unlinked(struct pair *pair, enum search search)
{
    uint64_t now = pair->now.steady_ms;

    if (!pair->reconnecting && (pair_is_serving(pair) || pair->stop_by_ms != 0))
        return IDLE_STEP_MS;
    if (search == SEARCH_RESOLVING && !pair->ready && now < pair->started_ms + FIRST_LOOKUP_MS)
        wait_for_peer(pair);

    uint64_t deadline =
        search == SEARCH_IDLE ? SMALLER(pair->grace_ms, pair->give_up_ms) : pair->give_up_ms;
    if (!pair_is_serving(pair))
        deadline = pair->spare ? UINT64_MAX : LARGER(deadline, pair->turned_away_until_ms);
    if (now < deadline)
        return (uint32_t)SMALLER(deadline - now, IDLE_STEP_MS);
    if (!pair->reconnecting)
        log_line(pair->holding ? LOG_WARNINGS : LOG_EVENTS, "replication: no peer; serving alone");
    serve_alone(pair);
    return IDLE_STEP_MS;
}

uint32_t pair_step(struct pair *pair, enum search search)
{
    uint32_t wait_ms = IDLE_STEP_MS;

    if (pair->session.kind == LINK_TWIN) {
        wait_ms = step_twin(pair);
    } else if (pair->session.kind == LINK_REPCACHED) {
        const char *error = repcached_step(pair);
        if (error != NULL)
            pair_unlink(pair, error);
    } else {
        wait_ms = step_unlinked(pair, search);
    }
    gate_wake(&pair->gate);
    return SMALLER(wait_ms, LARGER(timeout_ms(pair) / 8, 1));
}

/* ---- Stopping ---- */

void pair_stop(struct pair *pair)
{
    if (pair->stop_by_ms == 0)
        pair->stop_by_ms = pair->now.steady_ms + STOP_MS;
}

static bool peer_has_everything(const struct pair *pair)
{
    const struct session *session = &pair->session;

    if (session->kind == LINK_REPCACHED)
        return spool_length(&session->output) == 0;
    if (session->handed_over && !session->agreement.is_master && session->paired)
        return buffer_length(&pair->forwards.queue) == 0;
    /* A joiner that never served has taken no write. */
    return !pair->ready || session->receiving.status.has >= store_version(pair->store);
}

bool pair_has_stopped(const struct pair *pair)
{
    if (pair->stop_by_ms == 0)
        return false;
    if (pair_is_linked(pair) ? peer_has_everything(pair) : !owes_peer_writes(pair))
        return true;
    if (pair->now.steady_ms < pair->stop_by_ms)
        return false;
    log_warning("replication: stopping after %d s, although peer %s lacks some writes",
                STOP_MS / 1000, pair->stats.peer);
    return true;
}

/* ---- Statistics ---- */

static const char *state_of(const struct pair *pair)
{
    const struct session *session = &pair->session;

    if (pair->said_spare && (pair->ready || !pair_is_linked(pair)))
        return "spare";
    if (pair->holding)
        return "holding";
    if (!pair_is_linked(pair))
        return pair->ready ? "alone" : "starting";
    if (session->kind == LINK_REPCACHED)
        return session->paired ? "repcached" : "copying";
    if (!session->paired || (session->agreement.is_master && !session->receiving.status.paired))
        return session->agreement.is_copy ? "copying" : "merging";
    return sender_is_current(pair) && !session->receiving.in_scan ? "paired" : "catching_up";
}

void pair_stats(struct pair *pair, struct replication_stats *stats)
{
    const struct session *session = &pair->session;
    struct backlog_size size = backlog_size(&pair->backlog);
    bool linked = pair_is_linked(pair);

    *stats = pair->stats;
    if (!linked)
        (void)snprintf(stats->peer, sizeof stats->peer, "none");
    stats->role = (linked ? session->agreement.is_master : !pair->is_slave) ? "master" : "slave";
    stats->state = state_of(pair);
    stats->serving = pair_is_serving(pair);
    stats->connected = linked;
    stats->term = pair->term;
    stats->sync = pair->options.sync || session->agreement.sync;
    stats->sync_active =
        pair->gate.mode == GATE_SYNC || (session->agreement.sync && session->paired);
    stats->lag_ms = session->lag_version != 0 ? pair->now.steady_ms - session->lag_since_ms : 0;
    stats->buffer_bytes = size.frame_bytes + spool_length(&session->output);
    stats->removal_bytes = size.removal_bytes;
    stats->queue_free =
        (pair->options.log_bytes - SMALLER(pair->options.log_bytes, stats->buffer_bytes)) /
        REPLICATION_WRITE_BYTES;
    if (session->kind == LINK_TWIN)
        stats->copy_percent = SMALLER(sender_percent(pair), session->receiving.status.percent);
    else
        stats->copy_percent = session->paired ? 100 : 0;
}
