#include "replication/core/restart.h"

#include <inttypes.h>

/* Not by a flush, which would empty the peer too. */
void restart_discard(struct store *store, struct pair *pair)
{
    for (uint32_t slice = 0; slice < store_slice_count(store); slice++)
        store_clear_slice(store, slice);
    if (pair == NULL)
        return;
    backlog_forget_all(&pair->replica.backlog);
    quorum_start_empty(&pair->replica.quorum);
    pair->replica.settled = 0;
    pair->restart = (struct restart){0};
}

void restart_meet_stranger(struct pair *pair, const char *peer_name)
{
    if (!pair->restart.may_be_old)
        return;
    if (store_item_count(pair->replica.store) > 0)
        log_warning("replication: peer %s cannot tell which keys were deleted since this node "
                    "stopped; dropping the %" PRIu64 " items of the state file",
                    peer_name, store_item_count(pair->replica.store));
    restart_discard(pair->replica.store, pair);
}

void restart_link_closed(struct pair *pair, uint64_t from_ms, uint64_t until_ms)
{
    pair->restart.gone_from_ms = from_ms;
    pair->restart.gone_until_ms = until_ms;
}

bool restart_step_unlinked(struct pair *pair, enum search search)
{
    struct restart *restart = &pair->restart;
    uint64_t now_ms = pair->replica.now.steady_ms;

    /* Silence proves nothing. A closed link and then no answer to a dial mean a peer that has
     * ended, and whose own state, if it saved one, waits for this node. */
    if (pair->ready && !pair->spare && search == SEARCH_IDLE && now_ms >= restart->gone_from_ms &&
        now_ms < restart->gone_until_ms)
        restart->peer_may_serve = false;

    if (atomic_exchange(&pair->stop_waiting, false) && restart->waits) {
        log_warning("replication: no longer waiting for the peer; keys that it has deleted since "
                    "this node stopped are back until the two meet");
        restart->waits = restart->peer_may_serve = false;
    }
    /* A witness knows whether the peer has gone on. */
    return restart->waits && !pair->replica.quorum.in_force;
}
