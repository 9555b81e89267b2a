/* The removals that the peer has not acknowledged, within a memory budget: a ring, oldest first,
 * with hash chains through it. What the ring has to drop is blurred into a horizon, which knows a
 * key only by a Bloom filter. The change log's lock guards it. */
#ifndef REPLICATION_CORE_TOMBSTONES_H
#define REPLICATION_CORE_TOMBSTONES_H

#include "replication/wire/wire.h"

struct removals {
    char *ring;
    uint64_t capacity;
    uint64_t head; /* positions only grow */
    uint64_t tail;
    uint64_t *chains;
    uint64_t chain_mask;

    /* The horizon. */
    uint64_t lost_position; /* the peer needs it until it has acknowledged this */
    uint64_t lost_version;
    uint64_t lost_floor;
    char *filter;
    uint32_t filter_length;
};

void removals_init(struct removals *removals, uint64_t budget);
void removals_destroy(struct removals *removals);

/* A removal's position is its place in the order of changes, which acknowledgements count in. For a
 * delete that is its version. An eviction removes only the item that it met, so its version is just
 * above that item's, however late its position. */
void removals_add(struct removals *removals, const struct change *removal, uint64_t position);
/* Straight to the horizon. */
void removals_lose(struct removals *removals, const struct entry *entry, uint64_t position);
/* The version of the key's last removal in the ring, or 0. */
uint64_t removals_find(const struct removals *removals, const struct change *change);
/* The latest position that a removal of the key can have, or 0. */
uint64_t removals_position(const struct removals *removals, const struct change *change);
/* Visits those whose position is later than `since`. */
void removals_visit(const struct removals *removals, uint64_t since, change_visitor *visitor,
                    void *context);
/* Lets go of what the peer has. */
void removals_trim(struct removals *removals, uint64_t acknowledged);
/* Any key may have been removed, up to that version. */
void removals_lose_all(struct removals *removals, uint64_t version, uint64_t position);
/* Valid until the next change to the removals. */
struct horizon removals_horizon(const struct removals *removals);

/* The same as wire version 1 can say it, which lets more keys pass. The filter may lie in `folded`.
 */
struct horizon removals_narrow_horizon(const struct removals *removals, struct buffer *folded);

/* Whether a removal behind the horizon may have covered this item. */
bool horizon_covers(const struct horizon *horizon, const struct entry *entry);

static inline uint64_t removals_bytes(const struct removals *removals)
{
    return removals->head - removals->tail;
}

#endif
