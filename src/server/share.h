/* The part of -m that clients may hold at their own pace: one share for large values on their way
 * in, and one for those in unsent replies. Eviction cannot free such memory, so without a bound
 * slow clients would push every item out. A client that finds its share taken waits in line.
 * Any worker. Its lock is a leaf. */
#ifndef SERVER_SHARE_H
#define SERVER_SHARE_H

#include "base/queue.h"

#include "base/lock.h"
#include "store/store.h"

/* Each share is this fraction of -m. */
#define SHARE_DIVISOR 3
/* How long a client waits in line. */
#define SHARE_WAIT_MS 8000
/* While others wait, a client loses what it holds if it takes this long to move this much. */
#define SHARE_STALL_MS 3000
#define SHARE_STALL_BYTES (256 * 1024)

struct loop;

/* A connection's place in a line. Its worker is woken when its turn may have come. */
struct ticket {
    struct loop *loop;
    struct share *share; /* NULL when it is in no line */
    uint64_t since_ms;
    TAILQ_ENTRY(ticket) in_line;
};

struct share {
    struct lock lock;
    const struct store *store;
    uint64_t held;
    TAILQ_HEAD(, ticket) line;
};

enum admission {
    ADMITTED,
    ADMISSION_LATER,   /* ask again after the worker's next wake */
    ADMISSION_REFUSED, /* it has waited for SHARE_WAIT_MS */
};

void share_init(struct share *share, const struct store *store);
/* Whether anybody waits, or more is held than should be. */
bool share_is_short(struct share *share);
/* Takes the ticket out of its line, if it is in one. */
void share_leave(struct ticket *ticket);

/* Asks for a value of that length. With no ticket it is admitted whatever is held. Give `*charge`
 * back when the value has gone. */
enum admission share_take(struct share *share, struct ticket *ticket, uint32_t length,
                          uint32_t *charge);
void share_give_back(struct share *share, uint32_t charge);

/* The same for a blob, which counts once however many clients read it. It is retained meanwhile. */
enum admission share_borrow(struct share *share, struct ticket *ticket, struct blob *blob);
void share_return(struct share *share, struct blob *blob);

#endif
