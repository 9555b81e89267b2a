/* Which items to evict. The items form two segments, as in a segmented LRU, but no lists:
 *
 *   new key --> PROBATION --- read ---> PROTECTED <-- a key that was evicted lately
 *               goes in the order       goes by the time since its last use,
 *               of writing (version)    which counts for less with more heat
 *
 * Time is counted in epochs. An epoch passes whenever a sixteenth of -m has been added, so a slave
 * keeps time without evicting. Once in each epoch, a survey sorts a sample of the items and
 * condemns the first tenth in order of eviction. The hand (eviction.c) evicts only those, so where
 * an item lies does not decide its fate.
 *
 * The tail is the part of the protected segment that is next to go. While it is read, probation
 * gets the share of memory that its ghosts earn. Once it is idle, new items may take its place. */
#ifndef STORE_POLICY_H
#define STORE_POLICY_H

#include "base/memory.h"
#include "store/item.h"

#define HEAT_LEVELS (USAGE_HEAT + 1)

struct store;
struct cursor;

enum segment {
    PROBATION,
    PROTECTED,
    SEGMENT_COUNT,
};

/* An item's place in its segment's order of eviction. */
struct rank {
    uint32_t idleness; /* the higher goes first; 0 on probation */
    uint64_t version;  /* among equals, the lower goes first */
};

/* What a survey has decided. */
struct cutoff {
    struct rank last[SEGMENT_COUNT]; /* the last victim of each segment */
    uint32_t epoch;
    uint32_t page; /* holds the first victim */
};

struct policy {
    _Alignas(CACHE_LINE) _Atomic uint32_t epoch;
    _Atomic uint32_t tail_epoch[HEAT_LEVELS]; /* the tail was last used in or before it */

    _Alignas(CACHE_LINE) _Atomic uint64_t epoch_bytes;
    _Atomic uint64_t tail_hit_bytes[HEAT_LEVELS];
    _Atomic uint64_t ghost_hits;    /* reads of keys that were evicted lately */
    _Atomic uint64_t ghost_returns; /* writes of them */

    /* The hand's lock guards the rest. */
    _Alignas(CACHE_LINE) uint64_t tail_bytes[HEAT_LEVELS];
    uint64_t ghosts_made;
    uint32_t adapted_epoch;
    bool tail_is_idle;
    double share;       /* of the memory, that probation has earned */
    double least_share; /* that it keeps whatever the protected items earn */
    double bonus;       /* how many more lifetimes the highest heat has earned than the lowest */
    uint32_t weights[HEAT_LEVELS]; /* the idleness that an epoch adds */
    uint64_t random;               /* the survey's */
};

void policy_init(struct policy *policy);

/* ---- Under the key's lock. The first three return the item's new usage. ---- */

/* Call it just before the key enters the index. */
uint32_t policy_admit(struct cursor *cursor, uint8_t heat, uint32_t size);
uint32_t policy_rewrite(struct cursor *cursor, uint8_t heat, uint32_t size);
uint32_t policy_hit(struct cursor *cursor, uint32_t usage);
void policy_miss(struct cursor *cursor);
/* Under the hand's lock too. */
void policy_evict(struct cursor *cursor);

/* ---- Under the hand's lock ---- */

/* With `only_class` 0, of all classes. False if it met no item. */
bool policy_survey(struct store *store, unsigned only_class, struct cutoff *cutoff);
/* Needs the lock of the item's class. */
bool policy_condemns(const struct policy *policy, const struct cutoff *cutoff,
                     const struct item *item, uint32_t usage);

#endif
