#include "replication/core/role.h"

#include <inttypes.h>

uint32_t role_timeout_ms(const struct pair *pair)
{
    return pair->session.kind == LINK_TWIN ? pair->session.agreement.timeout_ms
                                           : pair->replica.options.timeout_ms;
}

/* Heartbeats leave every eighth of the timeout, so the peer cannot give up on us within this. */
void role_renew_lease(struct pair *pair)
{
    struct replica *replica = &pair->replica;
    uint64_t lease_ms = replica->now.steady_ms + role_timeout_ms(pair) - role_timeout_ms(pair) / 4;
    if (lease_ms != replica->gate.lease_ms) {
        store_set_lease(replica->store, lease_ms);
        replica->gate.lease_ms = lease_ms;
    }
}

void role_wait_for_peer(struct pair *pair)
{
    pair->grace_ms = pair->replica.now.steady_ms + GRACE_MS;
    /* A peer that is still linked to our last life turns us away for one timeout. */
    pair->give_up_ms = pair->grace_ms + pair->replica.options.timeout_ms;
}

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

void role_hold(struct pair *pair, enum gate_mode mode)
{
    pair->holding = true;
    gate_set_mode(&pair->replica.gate, mode);
}

void role_refuse(struct pair *pair, const char *why)
{
    pair->replica.gate.refusal = why;
    role_hold(pair, GATE_REFUSE);
    replica_abandon_writes(&pair->replica);
}

void role_stop_serving(struct pair *pair)
{
    pair->reconnecting = false;
    if (!pair->holding)
        role_hold(pair, GATE_HOLD);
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
    role_stop_serving(pair);
    pair->grace_ms = pair->give_up_ms = 0;
    return false;
}

void role_serve_alone(struct pair *pair)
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

void role_complete(struct pair *pair)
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

bool role_owes_writes(const struct pair *pair)
{
    return pair->reconnecting && !pair->holding;
}
