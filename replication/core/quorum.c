#include "replication/core/quorum.h"

#include "base/log.h"
#include "base/memory.h"

/* The peer's lease is waited out with a tenth to spare, for a clock that runs at another rate. */
#define PROMISE_MS (QUORUM_LEASE_MS + QUORUM_LEASE_MS / 10)
/* Polls tell a node the epoch, and let a record heal that is lost or out of date. */
#define POLL_MS 200
#define UNRECORDED_POLL_MS 20
#define UNRECORDED_WARNING_MS 3000

void quorum_init(struct quorum *quorum, bool enabled, uint64_t node)
{
    *quorum = (struct quorum){.enabled = enabled, .in_force = enabled, .node = node | 1};
}

/* The node's last life may have given a lease. */
void quorum_start(struct quorum *quorum, uint64_t now_ms)
{
    quorum->promised_ms = now_ms + PROMISE_MS;
}

void quorum_start_empty(struct quorum *quorum)
{
    quorum->node += 2;
    quorum->standing = STANDING_UNSURE;
    quorum->awaits_vote = quorum->forced = false;
}

/* ---- The peer ---- */

void quorum_tell(const struct quorum *quorum, bool has_history, struct node_info *own)
{
    own->witness = quorum->enabled;
    own->sole = quorum->enabled && quorum->standing == STANDING_SOLE;
    own->refused = quorum->standing == STANDING_REFUSED;
    own->has_history = quorum->enabled && has_history;
}

bool quorum_is_as_told(const struct quorum *quorum, const struct node_info *own)
{
    struct node_info now;

    quorum_tell(quorum, false, &now);
    return now.sole == own->sole && now.refused == own->refused;
}

/* A master has every acknowledged write if it serves alone, or if the two were last peers, since
 * each grant raises the term. What else the slave has was never acknowledged, and must not win a
 * merge. Two that both serve alone have both acknowledged writes, and merge as without a witness.
 */
enum verdict quorum_admit(const struct node_info *own, const struct node_info *peer,
                          const struct agreement *agreement, bool has_diverged)
{
    if (own->sole)
        return VERDICT_LINK;
    if (agreement->resumes)
        return !agreement->is_master && has_diverged ? VERDICT_DISCARD : VERDICT_LINK;
    if (peer->sole)
        return own->fresh && !own->has_history ? VERDICT_LINK : VERDICT_DISCARD;
    if (!own->has_history && !peer->has_history)
        return VERDICT_LINK;
    bool data_is_lost = own->refused && (peer->refused || !peer->has_history);
    return data_is_lost && own->has_history ? VERDICT_DISCARD : VERDICT_WAIT;
}

void quorum_link(struct quorum *quorum, bool peer_has_witness)
{
    quorum->in_force = quorum->enabled && peer_has_witness;
    quorum->peer_asked_ms = 0;
    if (!quorum_is_asking(quorum))
        return;
    quorum->standing = STANDING_UNSURE;
    quorum->awaits_vote = quorum->forced = false;
}

/* Once the node has claimed to be paired, the record may name its peer, so its grant is spent. */
void quorum_pair(struct quorum *quorum, uint64_t link_id, uint64_t now_ms)
{
    quorum->standing = STANDING_UNSURE;
    quorum->link_id = quorum->in_force ? link_id : 0;
    quorum->paired_ms = now_ms;
    quorum->granted_epoch = 0;
    quorum->awaits_vote = quorum->forced = quorum->recorded = quorum->said_unrecorded = false;
}

void quorum_unlink(struct quorum *quorum)
{
    quorum->link_id = 0;
}

void quorum_take_status(struct quorum *quorum, const struct link_status *status, uint64_t now_ms)
{
    if (!quorum->in_force)
        return;
    quorum->peer_asked_ms = status->asked_ms;
    /* A peer that is stopping asks for none, and has no more use for the last. */
    quorum->promised_ms = status->asked_ms != 0 ? now_ms + PROMISE_MS : 0;
    if (status->echoed_ms != 0 && status->echoed_ms <= now_ms)
        quorum->lease_ms = LARGER(quorum->lease_ms, status->echoed_ms + QUORUM_LEASE_MS);
}

uint64_t quorum_lease_ms(const struct quorum *quorum)
{
    return quorum->in_force && quorum->standing != STANDING_SOLE ? quorum->lease_ms : UINT64_MAX;
}

bool quorum_go_alone(struct quorum *quorum, uint64_t now_ms)
{
    if (!quorum->in_force ||
        (quorum->standing == STANDING_GRANTED && now_ms >= quorum->promised_ms))
        quorum->standing = STANDING_SOLE;
    else if (quorum->standing == STANDING_UNSURE)
        quorum->standing = STANDING_ASKING;
    return quorum->standing == STANDING_SOLE;
}

void quorum_force(struct quorum *quorum)
{
    if (quorum->standing == STANDING_SOLE || quorum->standing == STANDING_GRANTED)
        return;
    quorum->standing = STANDING_GRANTED;
    quorum->forced = true;
    quorum->granted_epoch = 0;
    quorum->awaits_vote = false;
}

/* ---- The witness ---- */

static enum claim claim_of(const struct quorum *quorum)
{
    /* A node that serves alone knows what a lost record said. */
    if (quorum->forced || (quorum->record_is_blank && quorum->standing == STANDING_SOLE &&
                           quorum->granted_epoch != 0))
        return CLAIM_FORCED;
    if (quorum->standing == STANDING_ASKING || quorum->standing == STANDING_REFUSED)
        return CLAIM_ALONE;
    return quorum->link_id != 0 ? CLAIM_PAIRED : CLAIM_NONE;
}

const struct vote_request *quorum_next_request(struct quorum *quorum, bool has_history,
                                               uint64_t now_ms)
{
    struct vote_request *last = &quorum->request;
    struct vote_request next = {last->nonce + 1, quorum->node,     quorum->epoch,
                                quorum->link_id, claim_of(quorum), has_history};
    bool has_news =
        next.claim != last->claim || next.link_id != last->link_id || next.epoch != last->epoch;

    if (!has_news && (quorum->awaits_vote || now_ms < quorum->next_request_ms))
        return NULL;
    *last = next;
    quorum->awaits_vote = true;
    return last;
}

void quorum_take_vote(struct quorum *quorum, const struct vote *vote, uint64_t now_ms)
{
    enum claim claim = quorum->request.claim;

    quorum->connected = true;
    if (!quorum->awaits_vote || vote->nonce != quorum->request.nonce)
        return;
    quorum->awaits_vote = false;
    quorum->record_is_blank = vote->epoch == 0;
    quorum->epoch = vote->epoch != 0 ? vote->epoch : quorum->epoch;
    quorum->recorded = claim == CLAIM_PAIRED ? vote->granted : vote->named;
    if ((claim == CLAIM_ALONE || claim == CLAIM_FORCED) && vote->granted) {
        quorum->standing = quorum->standing == STANDING_SOLE ? STANDING_SOLE : STANDING_GRANTED;
        quorum->granted_epoch = vote->epoch;
        quorum->forced = false;
    } else if (claim == CLAIM_ALONE && !vote->early) {
        quorum->standing = STANDING_REFUSED;
    } else if (quorum->granted_epoch != 0 && vote->epoch > quorum->granted_epoch && !vote->named) {
        /* An operator has forced the other node. */
        quorum->standing = STANDING_REFUSED;
        quorum->granted_epoch = 0;
    }
    bool awaits_peer = claim == CLAIM_PAIRED && !vote->granted && !quorum->said_unrecorded;
    quorum->next_request_ms = now_ms + (awaits_peer ? UNRECORDED_POLL_MS : POLL_MS);
    if (quorum->recorded)
        quorum->paired_ms = now_ms;
}

void quorum_lose_witness(struct quorum *quorum)
{
    quorum->connected = quorum->awaits_vote = false;
    quorum->next_request_ms = 0;
}

void quorum_check_recorded(struct quorum *quorum, uint64_t now_ms)
{
    if (quorum->link_id == 0 || quorum->recorded || quorum->said_unrecorded ||
        now_ms - quorum->paired_ms < UNRECORDED_WARNING_MS)
        return;
    quorum->said_unrecorded = true;
    log_warning("replication: warning: the witness has not recorded this pair, so the loss of one "
                "node may stop the other: do both nodes reach the same witness?");
}
