#include "replication/core/switchover.h"

#include "replication/core/sender.h"

static bool is_level(const struct session *session)
{
    return session->paired && sender_is_current(session) && !session->receiving.in_scan &&
           session->replica->stop_by_ms == 0;
}

const char *switchover_begin(struct session *session)
{
    if (session->kind != LINK_TWIN || session->agreement.wire_version < 2)
        return "the master is too old to change roles";
    if (!is_level(session))
        return "this node is still catching up";
    gate_set_mode(&session->replica->gate, GATE_HOLD);
    session->switchover = SWITCHOVER_DRAINING;
    return NULL;
}

static void say(struct session *session, enum switch_step step, enum switchover next)
{
    wire_put_switch(&session->output, step);
    session->switchover = next;
}

static void grant(struct session *session)
{
    struct replica *replica = session->replica;

    gate_set_mode(&replica->gate, GATE_HOLD);
    replica->backlog.reports_rejects = false;
    replica->backlog.sends_evictions = false;
    /* With a mark, so that held replies are confirmed even if the link breaks before DONE. */
    sender_put_mark(session);
    backlog_confirm_bytes(&replica->backlog, UINT64_MAX);
    buffer_free(&session->sending.checkpoints);
    session->agreement.is_master = false;
    say(session, SWITCH_GRANT, SWITCHOVER_GRANTED);
}

static void take_over(struct session *session)
{
    struct replica *replica = session->replica;
    uint64_t last_gap = atomic_exchange(&replica->backlog.last_gap, 0);

    /* What this node dropped as a slave, its own slave must now drop too. */
    if (last_gap != 0) {
        session->sending.since = backlog_set_streaming(&replica->backlog, false);
        session->sending.phase = SCAN_NEEDED;
        backlog_suspect_all(&replica->backlog, last_gap);
    }
    replica->backlog.reports_rejects = session->agreement.is_master = true;
    replica->stats.promotions++;
    say(session, SWITCH_DONE, SWITCHOVER_NONE);
}

const char *switchover_step(struct session *session)
{
    struct replica *replica = session->replica;
    enum switch_step heard = session->receiving.switch_step;
    enum switchover stage = session->switchover;

    session->receiving.switch_step = SWITCH_NONE;
    if (stage == SWITCHOVER_DRAINING && heard == SWITCH_NONE) {
        gate_take_forwards(&replica->gate, &replica->forwards.queue);
        if (forwards_all_sent(&replica->forwards))
            say(session, SWITCH_ASK, SWITCHOVER_ASKED);
    } else if (heard == SWITCH_ASK && session->agreement.is_master) {
        if (is_level(session) && !session->receiving.is_late)
            grant(session);
        else
            say(session, SWITCH_REFUSE, SWITCHOVER_NONE);
    } else if (heard == SWITCH_REFUSE && stage == SWITCHOVER_ASKED) {
        session->switchover = SWITCHOVER_NONE;
        gate_set_mode(&replica->gate, GATE_FORWARD);
    } else if ((heard == SWITCH_GRANT && stage == SWITCHOVER_ASKED) ||
               (heard == SWITCH_DONE && stage == SWITCHOVER_GRANTED)) {
        if (heard == SWITCH_GRANT)
            take_over(session);
        /* Either way, each node now has all that the other had. */
        gate_confirm(&replica->gate, store_version(replica->store));
        session->switchover = SWITCHOVER_NONE;
        session->agreement.term++;
        session->paired = false;
    } else if (heard != SWITCH_NONE) {
        return "it sent a frame out of turn";
    }
    return NULL;
}
