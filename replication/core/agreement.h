/* What two nodes agree on in a handshake: who is master, and whether they can resume. Both work it
 * out from the same two node_info records, so there is nothing to negotiate. No state, any thread.
 */
#ifndef REPLICATION_CORE_AGREEMENT_H
#define REPLICATION_CORE_AGREEMENT_H

#include "replication/wire/wire.h"

struct agreement {
    bool is_master;
    bool resumes; /* they were each other's last peer, so their marks still count */
    bool is_copy; /* one of them is fresh; otherwise it is a merge */
    bool sync;
    unsigned wire_version;
    uint32_t timeout_ms;
    uint64_t link_id;
    uint64_t pairing_id;
    uint64_t lineage;
    uint64_t term;
};

struct agreement agreement_between(const struct node_info *own, const struct node_info *peer);
/* Whether the one node has room for all that the other can hold. */
bool agreement_holds_as_much(const struct node_info *one, const struct node_info *other);
/* Whether a clock is too near the end of expiry times, in 2106, for a pair to adopt it. */
bool agreement_clock_is_absurd(uint64_t clock_ms);
/* Why the two must not pair, or NULL. A pair's clock follows the one that is ahead, for good. */
const char *agreement_clock_error(const struct node_info *own, const struct node_info *peer);
/* The version up to which a stranger may hold keys that this node knows to be removed, but can no
 * longer name, or 0. `forgotten` is the latest such removal. */
uint64_t agreement_suspect_up_to(const struct node_info *own, const struct node_info *peer,
                                 uint64_t forgotten);
/* Logs each way in which one node can hold less than the other, and clocks that are far apart. */
void agreement_warn_of_differences(const struct node_info *own, const struct node_info *peer,
                                   const char *peer_name);

#endif
