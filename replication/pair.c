#include "replication/pair.h"

#include <inttypes.h>
#include <stdio.h>

#include "replication/receiver.h"
#include "replication/repcached.h"
#include "replication/sender.h"

/* Longer than three of the peer's redials. */
#define GRACE_MS 350
#define IDLE_STEP_MS 100
#define STOP_MS 10000

void pair_init(struct pair *pair, const struct replication_options *options, struct store *store,
               const struct port_hooks *hooks, uint64_t id)
{
    pair->options = *options;
    pair->store = store;
    pair->id = pair->family = id;
    change_log_init(&pair->log, store, options->removal_bytes);
    ports_init(&pair->ports, store, &pair->log, hooks);
}

static void end_session(struct pair *pair)
{
    struct session *session = &pair->session;
    buffer_free(&session->input);
    buffer_free(&session->receiving.filter);
    spool_free(&session->output);
    *session = (struct session){0};
}

void pair_destroy(struct pair *pair)
{
    end_session(pair);
    receipts_clear(&pair->receipts);
    ports_destroy(&pair->ports);
    change_log_destroy(&pair->log);
    store_set_lease(pair->store, UINT64_MAX);
}

static bool is_serving(const struct pair *pair)
{
    return pair->ready && !pair->holding;
}

static uint32_t timeout_ms(const struct pair *pair)
{
    return pair->session.kind == LINK_TWIN ? pair->session.terms.timeout_ms
                                           : pair->options.timeout_ms;
}

/* Heartbeats leave every eighth of the timeout, so the peer cannot give up on us within this. */
static void renew_lease(struct pair *pair)
{
    uint64_t lease_ms = pair->now.steady_ms + timeout_ms(pair) - timeout_ms(pair) / 4;
    if (lease_ms != pair->ports.lease_ms) {
        store_set_lease(pair->store, lease_ms);
        pair->ports.lease_ms = lease_ms;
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

/* ---- Losing the peer ---- */

static void serve(struct pair *pair, enum gate gate)
{
    pair->holding = false;
    pair->ready = true;
    pair->ports.thawed_ms = pair->thawed_ms;
    ports_set_gate(&pair->ports, gate);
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
    pair->is_slave = false;
    serve(pair, GATE_LOCAL);
    ports_return_unanswered(&pair->ports);
    ports_confirm(&pair->ports, store_version(pair->store));
}

void pair_unlink(struct pair *pair, const char *reason)
{
    struct session *session = &pair->session;
    if (!pair_is_linked(pair))
        return;

    log_event("replication: close");
    if (pair->stop_by_ms == 0)
        log_warning("replication: lost peer %s: %s%s", pair->stats.peer, reason,
                    session->terms.sync && is_serving(pair) ? "; carrying on alone, without --sync"
                                                            : "");

    /* Shut the gate first, so that nothing is forwarded after the outboxes have been emptied. */
    ports_set_gate(&pair->ports, GATE_HOLD);
    pair->ports.linked = false;
    ports_take_mail(&pair->ports, &session->output);
    change_log_discard(&pair->log);
    end_session(pair);

    if (pair->holding)
        pair->grace_ms = pair->now.steady_ms + GRACE_MS;
    else if (!pair->ready)
        wait_for_peer(pair);
    else if (pair->stop_by_ms == 0)
        serve_alone(pair);
}

static void hold_after_freeze(struct pair *pair)
{
    if (pair->ready) {
        log_warning("replication: this node stood still for most of --peer-timeout; holding "
                    "requests until it has met its peer or failed to");
        pair->holding = true;
        pair->thawed_ms = pair->now.steady_ms;
        ports_set_gate(&pair->ports, GATE_HOLD);
        /* They cannot run before the merge now, so the peer's receipts must settle them. */
        ports_recall_returns(&pair->ports);
        pair_unlink(pair, "this node was frozen");
    }
    wait_for_peer(pair);
}

void pair_tick(struct pair *pair, struct moment now)
{
    bool may_have_twin = pair->bond != 0 || pair->options.peer.host[0] != '\0';

    pair->now = now;
    store_tick(pair->store, now);
    if (now.steady_ms > pair->ports.lease_ms && may_have_twin &&
        pair->session.kind != LINK_REPCACHED)
        hold_after_freeze(pair);
    renew_lease(pair);
}

/* ---- Meeting the peer ---- */

bool pair_can_link(const struct pair *pair)
{
    /* A command that was handed back must run before the merge brings the effect it may have had.
     */
    return !pair_is_linked(pair) && !ports_have_returns(&pair->ports) && pair->stop_by_ms == 0;
}

struct introduction pair_introduce(const struct pair *pair)
{
    struct store_stats stats;
    store_stats(pair->store, &stats);

    return (struct introduction){
        .id = pair->id,
        .bond = pair->bond,
        .family = pair->family,
        .term = pair->term,
        .uptime_ms = pair->now.steady_ms - pair->started_ms,
        .clock_ms = store_clock_ms(pair->store),
        .has = pair->has,
        .memory_limit = stats.memory_limit,
        .item_size_max = store_options(pair->store)->item_size_max,
        .timeout_ms = pair->options.timeout_ms,
        .serving = is_serving(pair),
        .fresh = !pair->ready && stats.total.items == 0,
        .sync = pair->options.sync,
        .refuses_when_full = store_options(pair->store)->refuse_when_full,
    };
}

static void start_session(struct pair *pair, enum link_kind kind, const char *peer_name)
{
    pair->session.kind = kind;
    pair->session.receiving.heard_ms = pair->session.sending.progress_ms = pair->now.steady_ms;
    pair->stats.links++;
    (void)snprintf(pair->stats.peer, sizeof pair->stats.peer, "%s", peer_name);
    change_log_set_limit(&pair->log, sender_log_limit(pair));
    pair->ports.linked = true;
    log_event("replication: marugoto copying");
}

void pair_link(struct pair *pair, const struct introduction *own, const struct introduction *peer,
               const char *peer_name)
{
    struct session *session = &pair->session;
    struct terms terms = terms_between(own, peer);

    terms_warn_of_differences(own, peer, peer_name);
    if (terms.acquainted) {
        change_log_acknowledge(&pair->log, peer->has);
        session->sending.since = peer->has;
    } else {
        change_log_meet_stranger(&pair->log,
                                 terms.related ? LARGER(pair->has, pair->log.acknowledged) : 0);
        receipts_clear(&pair->receipts);
        pair->has = 0;
    }
    pair->bond = terms.bond;
    pair->stats.merges += !terms.is_copy;
    store_advance_clock(pair->store, peer->clock_ms, !terms.acquainted);
    /* Not by role: one node may take a new role in a handshake that the other never finishes. */
    store_set_tie_bit(pair->store, own->id > peer->id);
    change_log_allow_objections(&pair->log, true);

    session->terms = terms;
    pair->peer_id = peer->id;
    session->peer_is_fresh = peer->fresh;
    session->frame_limit = LARGER(peer->item_size_max, WIRE_TAIL_MAX) + WIRE_FRAME_ALLOWANCE;
    start_session(pair, LINK_TWIN, peer_name);
    receipts_repeat(&pair->receipts, &session->output);
    sender_begin_scan(pair);
    renew_lease(pair);
}

void pair_link_repcached(struct pair *pair, const char *peer_name)
{
    log_warning("replication: peer %s is a repcached, with its weaker guarantees", peer_name);
    start_session(pair, LINK_REPCACHED, peer_name);
    change_log_stream(&pair->log);
}

void pair_complete(struct pair *pair)
{
    struct session *session = &pair->session;
    const struct terms *terms = &session->terms;
    enum gate gate = GATE_LOCAL;

    if (session->kind == LINK_TWIN) {
        pair->term = terms->term;
        pair->family = terms->family;
        if (!terms->is_master)
            gate = GATE_FORWARD;
        else if (terms->sync)
            gate = GATE_SYNC;
    }
    session->paired = true;
    pair->is_slave = !terms->is_master;
    serve(pair, gate);
    if (session->kind == LINK_REPCACHED)
        ports_return_unanswered(&pair->ports);
    if (!terms->sync)
        ports_confirm(&pair->ports, store_version(pair->store));
    log_event("replication: start (role=%s, peer=%s)", pair->is_slave ? "slave" : "master",
              pair->stats.peer);
}

void pair_apply(struct pair *pair, const struct change *change)
{
    /* Two nodes that have never met can issue the same version. The master's stands. */
    enum arrival arrival = store_apply(pair->store, change, !pair->session.terms.is_master);

    if (change->kind == CHANGE_FLUSH && arrival == ARRIVAL_OUTDATED) {
        /* A delayed flush fired here just as the peer called it off. */
        change_log_add_change(
            &pair->log,
            &(struct change){.kind = CHANGE_FLUSH, .flush = store_flush_state(pair->store)});
    } else if ((arrival == ARRIVAL_TOO_LARGE || arrival == ARRIVAL_NO_MEMORY) &&
               log_limit_allows(&pair->dropped_warning, pair->now.steady_ms)) {
        char key[4 * KEY_MAX_LENGTH + 1];
        log_warning("replication: warning: the peer's item %s %s, so it is a miss on this node",
                    log_escape(key, sizeof key, change->entry.key, change->entry.key_length),
                    arrival == ARRIVAL_TOO_LARGE ? "is larger than -I" : "does not fit in -m");
    }
}

/* ---- Stepping ---- */

void pair_count_received(struct pair *pair, size_t bytes)
{
    pair->stats.bytes_received += bytes;
    pair->session.receiving.heard_ms = pair->now.steady_ms;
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
    uint32_t wait_ms = sender_step(pair);
    return receiver_has_work(pair) ? 0 : wait_ms;
}

static uint32_t step_unlinked(struct pair *pair, bool searching)
{
    uint64_t now = pair->now.steady_ms;
    uint64_t deadline = searching ? pair->give_up_ms : SMALLER(pair->grace_ms, pair->give_up_ms);

    if (is_serving(pair) || pair->stop_by_ms != 0)
        return IDLE_STEP_MS;
    if (now < deadline)
        return (uint32_t)SMALLER(deadline - now, IDLE_STEP_MS);
    log_line(pair->holding ? LOG_WARNINGS : LOG_EVENTS, "replication: no peer; serving alone");
    serve_alone(pair);
    return IDLE_STEP_MS;
}

uint32_t pair_step(struct pair *pair, bool searching)
{
    uint32_t wait_ms = IDLE_STEP_MS;

    if (pair->session.kind == LINK_TWIN) {
        wait_ms = step_twin(pair);
    } else if (pair->session.kind == LINK_REPCACHED) {
        const char *error = repcached_step(pair);
        if (error != NULL)
            pair_unlink(pair, error);
    } else {
        wait_ms = step_unlinked(pair, searching);
    }
    ports_wake(&pair->ports);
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
    if (session->handed_over && !session->terms.is_master && session->paired)
        return !ports_have_unanswered(&pair->ports);
    /* A joiner that never served has taken no write. */
    return !pair->ready || pair->log.acknowledged >= store_version(pair->store);
}

bool pair_has_stopped(const struct pair *pair)
{
    if (pair->stop_by_ms == 0)
        return false;
    if (!pair_is_linked(pair) || peer_has_everything(pair))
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

    if (pair->holding)
        return "holding";
    if (!pair_is_linked(pair))
        return pair->ready ? "alone" : "starting";
    if (session->kind == LINK_REPCACHED)
        return session->paired ? "repcached" : "copying";
    if (!session->paired || (session->terms.is_master && !session->receiving.status.paired))
        return session->terms.is_copy ? "copying" : "merging";
    return sender_is_current(pair) && !session->receiving.in_scan ? "paired" : "catching_up";
}

void pair_stats(struct pair *pair, struct replication_stats *stats)
{
    const struct session *session = &pair->session;
    struct log_size size = change_log_size(&pair->log);
    bool linked = pair_is_linked(pair);

    *stats = pair->stats;
    if (!linked)
        (void)snprintf(stats->peer, sizeof stats->peer, "none");
    stats->role = (linked ? session->terms.is_master : !pair->is_slave) ? "master" : "slave";
    stats->state = state_of(pair);
    stats->connected = linked;
    stats->term = pair->term;
    stats->sync = pair->options.sync || session->terms.sync;
    stats->sync_active = session->terms.sync && session->paired;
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
