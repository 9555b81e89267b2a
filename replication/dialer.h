/* Connects to the peer that -x names: looks the name up afresh, then tries each of its addresses.
 * Lookups block, so each runs on a short-lived thread of its own. The link's thread only. */
#ifndef REPLICATION_DIALER_H
#define REPLICATION_DIALER_H

#include "base/address.h"
#include "base/log.h"
#include "replication/watch.h"

/* A host that does not answer is tried again every 100 ms, so that it is found within the grace it
 * gives at its start. The earlier attempts stay open beside the new one, for slow networks. */
#define ATTEMPTS_MAX 10

struct lookup;

struct attempt {
    struct address address;
    int socket;
    struct watch *watch; /* NULL when there is no attempt */
};

/* All zeros, with `base` and `peer` set. */
struct dialer {
    struct event_base *base;
    const struct endpoint *peer;
    struct lookup *lookup;
    size_t next_address;
    struct attempt attempts[ATTEMPTS_MAX];
    size_t newest;
    uint64_t next_attempt_ms; /* if the newest has not ended by then */
    uint64_t next_round_ms;
    bool complained;
};

/* Moves things along. Returns a connected socket, or -1. */
int dialer_poll(struct dialer *dialer, uint64_t now_ms, struct address *to);
/* In how many milliseconds it wants the next poll. */
uint32_t dialer_wait_ms(const struct dialer *dialer, uint64_t now_ms);
/* The last address was this node's own, so the round is not worth repeating soon. */
void dialer_found_self(struct dialer *dialer);
/* Drops the round that is under way. The next poll starts one. */
void dialer_reset(struct dialer *dialer);

bool dialer_is_trying(const struct dialer *dialer);

#endif
