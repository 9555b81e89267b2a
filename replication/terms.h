/* What two nodes agree on when they meet. Both work it out from the same two introductions, so
 * there is nothing to negotiate. No state, any thread. */
#ifndef REPLICATION_TERMS_H
#define REPLICATION_TERMS_H

#include "replication/wire.h"

struct terms {
    bool is_master;
    bool acquainted; /* they were each other's last peer, so their marks still count */
    bool related;    /* strangers that have held the same data, through a third node */
    bool is_copy;    /* one of them is fresh; otherwise it is a merge */
    bool sync;
    uint32_t timeout_ms;
    uint64_t bond;
    uint64_t family;
    uint64_t term;
};

struct terms terms_between(const struct introduction *own, const struct introduction *peer);
/* Logs each way in which one node can hold less than the other, and clocks that are far apart. */
void terms_warn_of_differences(const struct introduction *own, const struct introduction *peer,
                               const char *peer_name);

#endif
