/* Connects to the peer that -x names, or to the witness. It dials each of the name's addresses ten
 * times a second, and looks the name up again a few times a second. Lookups block, so each runs on
 * a short-lived thread of its own. The link's thread only. */
#ifndef REPLICATION_NET_DIALER_H
#define REPLICATION_NET_DIALER_H

#include "base/address.h"
#include "base/log.h"
#include "replication/net/io_event.h"

/* A host that does not answer is tried again every 100 ms, so that it is found within the grace it
 * gives at its start. The earlier attempts stay open beside the new one, for slow networks. */
#define ATTEMPTS_MAX 10

struct lookup;

struct attempt {
    struct address address;
    int socket;
    struct io_event *io; /* NULL when there is no attempt */
};

#define DIALER_ADDRESSES_MAX 8

/* All zeros, with `base` set, and `peer` unless it is only for dialer_call. */
struct dialer {
    struct event_base *base;
    const struct endpoint *peer;
    bool for_witness;

    struct lookup *lookup;
    uint64_t first_lookup_ms;
    uint64_t next_lookup_ms;
    unsigned lookups;
    bool resolved; /* the name has had an answer, even if that was that it does not exist */
    int family;    /* of the last link */
    struct address addresses[DIALER_ADDRESSES_MAX];
    uint64_t skip_until_ms[DIALER_ADDRESSES_MAX]; /* this node's own addresses */
    size_t count;

    size_t addresses_left; /* in this round */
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
/* Dials this address now, once, ahead of the next round. */
void dialer_call(struct dialer *dialer, const struct address *address, uint64_t now_ms);
/* That address is this node's own, so it is not worth dialling again soon. */
void dialer_found_self(struct dialer *dialer, const struct address *address, uint64_t now_ms);
/* Drops what is under way. The next poll starts a round. */
void dialer_reset(struct dialer *dialer);

bool dialer_is_trying(const struct dialer *dialer);
/* Whether it has yet to learn what the name stands for. */
bool dialer_is_resolving(const struct dialer *dialer, uint64_t now_ms);

#endif
