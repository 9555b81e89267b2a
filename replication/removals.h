/* The removals that the peer has not acknowledged, within a memory budget: a ring, oldest first,
 * with hash chains through it. What the ring has to drop is blurred into a horizon, which knows a
 * key only by a Bloom filter. The change log's lock guards it. */
#ifndef REPLICATION_REMOVALS_H
#define REPLICATION_REMOVALS_H

#include "replication/wire.h"

struct removals {
    char *ring;
    uint64_t capacity;
    uint64_t head; /* positions only grow */
    uint64_t tail;
    uint64_t *chains;
    uint64_t chain_mask;

    uint64_t lost; /* the horizon's version */
    bool lost_any_key;
    char *filter;
    uint32_t filter_length;
};

void removals_init(struct removals *removals, uint64_t budget);
void removals_destroy(struct removals *removals);

void removals_add(struct removals *removals, const struct change *removal);
/* Straight to the horizon. */
void removals_lose(struct removals *removals, const struct entry *entry);
/* The version of the key's last removal in the ring, or 0. */
uint64_t removals_find(const struct removals *removals, const struct change *change);
/* Visits those later than `since`. */
void removals_visit(const struct removals *removals, uint64_t since, change_visitor *visitor,
                    void *context);
/* Lets go of what the peer has. */
void removals_trim(struct removals *removals, uint64_t acknowledged);
/* For a peer that missed removals which another peer acknowledged. */
void removals_lose_all(struct removals *removals, uint64_t version);
/* Valid until the next change to the removals. */
struct horizon removals_horizon(const struct removals *removals);

/* Whether a removal behind the horizon may have covered this item. */
bool horizon_covers(const struct horizon *horizon, const struct entry *entry);

static inline uint64_t removals_bytes(const struct removals *removals)
{
    return removals->head - removals->tail;
}

#endif
