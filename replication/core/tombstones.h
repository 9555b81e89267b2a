/* Tombstones: a record of each removed key, kept until the peer has acknowledged the removal, so
 * that a merge does not bring the key back. They lie in a ring of fixed size, oldest first, with
 * hash chains through it. Those that the ring has to drop are "lost": their keys go into a Bloom
 * filter, which can say only that a key may have been removed. The backlog's lock guards it all. */
#ifndef REPLICATION_CORE_TOMBSTONES_H
#define REPLICATION_CORE_TOMBSTONES_H

#include "replication/wire/wire.h"

struct tombstones {
    char *ring;
    uint64_t capacity;
    uint64_t head; /* an offset that only grows, as does the tail */
    uint64_t tail;
    uint64_t chained; /* the records before this offset are in the chains */
    uint64_t *chains;
    uint64_t chain_mask;

    /* The lost ones: see struct lost_tombstones. */
    uint64_t lost_position; /* the peer needs it until it has acknowledged this */
    uint64_t lost_version;
    uint64_t lost_floor;
    char *filter;
    uint32_t filter_length;
};

void tombstones_init(struct tombstones *tombstones, uint64_t budget);
void tombstones_destroy(struct tombstones *tombstones);

/* A removal's position is its place in the order of changes, which acknowledgements count in. For a
 * delete that is its version. An eviction removes only the item that it met, so its version is just
 * above that item's, however late its position. */
void tombstones_add(struct tombstones *tombstones, const struct change *removal, uint64_t position);
/* Adds one straight to the filter. */
void tombstones_lose(struct tombstones *tombstones, const struct entry *entry, uint64_t position);
/* The version of the key's last removal in the ring, or 0. */
uint64_t tombstones_find(struct tombstones *tombstones, const struct change *change);
/* The latest position that a removal of the key can have, or 0. */
uint64_t tombstones_position(struct tombstones *tombstones, const struct change *change);
/* Visits those whose position is later than `since`. */
void tombstones_visit(const struct tombstones *tombstones, uint64_t since, change_visitor *visitor,
                      void *context);
/* Lets go of what the peer has. */
void tombstones_trim(struct tombstones *tombstones, uint64_t acknowledged);
/* Any key may have been removed, up to that version. */
void tombstones_lose_all(struct tombstones *tombstones, uint64_t version, uint64_t position);
/* Takes back the piece from `offset` on of a filter that was saved. If that had another
 * length, any key may have been removed. */
void tombstones_restore_lost(struct tombstones *tombstones, const struct lost_tombstones *piece,
                             uint32_t offset, uint64_t position);
/* Valid until the next change to the tombstones. */
struct lost_tombstones tombstones_lost(const struct tombstones *tombstones);

/* The same as wire version 1 can say it, which lets more keys pass. The filter may lie in `folded`.
 */
struct lost_tombstones tombstones_lost_for_version_1(const struct tombstones *tombstones,
                                                     struct buffer *folded);

/* Whether a lost tombstone may have been for this item. */
bool lost_tombstones_cover(const struct lost_tombstones *lost, const struct entry *entry);

static inline uint64_t tombstones_bytes(const struct tombstones *tombstones)
{
    return tombstones->head - tombstones->tail;
}

#endif
