#include "server/share.h"

#include "server/state.h"

void share_init(struct share *share, const struct store *store)
{
    share->store = store;
    TAILQ_INIT(&share->line);
}

static uint64_t size_of(const struct share *share)
{
    return store_memory_limit(share->store) / SHARE_DIVISOR;
}

bool share_is_short(struct share *share)
{
    lock_acquire(&share->lock);
    bool is_short = !TAILQ_EMPTY(&share->line) || share->held > size_of(share);
    lock_release(&share->lock);
    return is_short;
}

/* ---- These need the lock. ---- */

static void wake_first(struct share *share)
{
    if (!TAILQ_EMPTY(&share->line))
        loop_wake(TAILQ_FIRST(&share->line)->loop);
}

static void step_out(struct share *share, struct ticket *ticket)
{
    if (ticket == NULL || ticket->share != share)
        return;
    TAILQ_REMOVE(&share->line, ticket, in_line);
    ticket->share = NULL;
    wake_first(share);
}

static enum admission admit(struct share *share, struct ticket *ticket, uint32_t length,
                            uint32_t *charge)
{
    /* A value of any length can be admitted, and leaves some room for others. */
    uint64_t size = size_of(share);
    uint32_t wanted = (uint32_t)SMALLER(length, size / 4 * 3);
    bool is_first = TAILQ_EMPTY(&share->line) || TAILQ_FIRST(&share->line) == ticket;

    if (ticket == NULL || (is_first && share->held + wanted <= size)) {
        step_out(share, ticket);
        share->held += wanted;
        *charge = wanted;
        return ADMITTED;
    }
    if (ticket->share == NULL) {
        ticket->share = share;
        ticket->since_ms = ticket->loop->now_ms;
        TAILQ_INSERT_TAIL(&share->line, ticket, in_line);
    }
    if (ticket->loop->now_ms < ticket->since_ms + SHARE_WAIT_MS)
        return ADMISSION_LATER;
    step_out(share, ticket);
    return ADMISSION_REFUSED;
}

/* ---- These take it. ---- */

void share_leave(struct ticket *ticket)
{
    struct share *share = ticket->share;

    if (share == NULL)
        return;
    lock_acquire(&share->lock);
    step_out(share, ticket);
    lock_release(&share->lock);
}

static void enter(struct share *share, struct ticket *ticket)
{
    if (ticket != NULL && ticket->share != share)
        share_leave(ticket);
    lock_acquire(&share->lock);
}

enum admission share_take(struct share *share, struct ticket *ticket, uint32_t length,
                          uint32_t *charge)
{
    enter(share, ticket);
    enum admission admission = admit(share, ticket, length, charge);
    lock_release(&share->lock);
    return admission;
}

void share_give_back(struct share *share, uint32_t charge)
{
    lock_acquire(&share->lock);
    share->held -= charge;
    wake_first(share);
    lock_release(&share->lock);
}

enum admission share_borrow(struct share *share, struct ticket *ticket, struct blob *blob)
{
    enter(share, ticket);
    enum admission admission =
        blob->readers > 0 ? ADMITTED : admit(share, ticket, blob->length, &blob->charge);
    if (admission == ADMITTED)
        blob_retain(blob)->readers++;
    lock_release(&share->lock);
    return admission;
}

void share_return(struct share *share, struct blob *blob)
{
    lock_acquire(&share->lock);
    if (--blob->readers == 0) {
        share->held -= blob->charge;
        wake_first(share);
    }
    lock_release(&share->lock);
    blob_release(blob);
}
