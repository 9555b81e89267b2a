/* The inside of a store, shared by its source files alone.
 *
 * Lock order: hand, timeline, shards by rising number, then one of: the journal's, the index's
 * levels, a class (then the pool). Only a flush holds more than one shard. */
#ifndef STORE_STATE_H
#define STORE_STATE_H

#include "store/index.h"
#include "store/observer.h"
#include "store/policy.h"
#include "store/slabs.h"

/* The store's time. There are two scales. The clock's seconds are the same on both nodes, and
 * entries carry them. Local seconds, which items carry, are the clock's minus `skipped_seconds`:
 * the jumps of the clock that must not shorten any TTL. */
struct timeline {
    _Alignas(CACHE_LINE) _Atomic uint32_t now; /* in local seconds */
    _Atomic uint32_t skipped_seconds;
    _Atomic int64_t wall_lead; /* Unix time minus local seconds */
    _Atomic uint64_t floor;
    atomic_bool tie_bit;

    _Alignas(CACHE_LINE) _Atomic uint64_t steady_ms;
    _Atomic uint64_t clock_ms;
    _Atomic uint64_t stamp_ms; /* the clock, as far as the lease has let it count for versions */
    _Atomic uint64_t lease_ms;
    struct lock lock;
    uint64_t flush_version;
    uint32_t flush_due; /* in local seconds */
    uint32_t flushed_at;

    _Alignas(CACHE_LINE) _Atomic uint64_t version;
    _Atomic uint64_t import_version;
};

struct hand {
    _Alignas(CACHE_LINE) struct lock lock;
    uint32_t page;
    uint32_t chunk;
    uint32_t fruitless; /* steps since the last eviction */
    uint32_t surveys;
    struct cutoff cutoffs[STORE_CLASS_LIMIT]; /* for a sweep of one class, or at 0 of all */
};

struct class_counters {
    _Alignas(CACHE_LINE) _Atomic uint64_t evicted;
    _Atomic uint64_t evicted_nonzero;
    _Atomic uint64_t evicted_unfetched;
    _Atomic uint64_t evicted_time;
    _Atomic uint64_t reclaimed;
    _Atomic uint64_t expired_unfetched;
    _Atomic uint64_t out_of_memory;
};

struct store {
    struct store_options options;
    struct journal journal;
    const struct store_observer *_Atomic observer;
    atomic_bool automove;
    _Atomic uint64_t memory_limit; /* without the headroom; both change under the hand's lock */
    uint64_t headroom;
    struct index index;
    struct timeline timeline;
    struct slabs slabs;
    struct policy policy;
    struct hand hand;
    struct class_counters counters[STORE_CLASS_LIMIT];
    _Atomic uint64_t blob_bytes; /* the lengths of all blobs, whoever holds them */
    _Atomic uint64_t pages_moved;
    _Atomic uint32_t purge_cursor;
    atomic_bool much_is_dead; /* purging frees memory faster than evicting would */
};

/* ---- timeline.c ---- */

#define LONG_AGO 1 /* an expiry that is always over */

void timeline_init(struct timeline *timeline, struct moment now);
/* From a command's expiry to local seconds. */
uint32_t timeline_expiry(const struct store *store, int64_t expiry, unsigned options);
/* Executes a flush command. The handler runs before any later write can. */
void timeline_flush(struct store *store, const struct command *command, answer_handler *handler,
                    void *context, bool answered);
enum arrival timeline_merge_flush(struct store *store, const struct flush_state *flush,
                                  bool wins_ties);
/* Gives the change its version, through the journal if there is one. */
void timeline_record(struct store *store, struct change *change, bool answered);

static inline uint32_t timeline_now(const struct store *store)
{
    return atomic_load_explicit(&store->timeline.now, memory_order_relaxed);
}

static inline int64_t timeline_ttl(const struct store *store, uint32_t expiry)
{
    return expiry == 0 ? TTL_NEVER : LARGER((int64_t)expiry - timeline_now(store), 0);
}

static inline uint32_t timeline_to_shared(const struct store *store, uint32_t expiry)
{
    uint64_t shared = (uint64_t)expiry + store->timeline.skipped_seconds;
    return expiry == 0 ? 0 : (uint32_t)SMALLER(shared, UINT32_MAX);
}

static inline uint32_t timeline_to_local(const struct store *store, uint32_t expiry)
{
    uint32_t skipped = store->timeline.skipped_seconds;
    if (expiry == 0)
        return 0;
    return expiry > skipped ? expiry - skipped : LONG_AGO;
}

static inline bool item_is_flushed(const struct store *store, const struct item *item)
{
    return item->version < atomic_load_explicit(&store->timeline.floor, memory_order_relaxed);
}

static inline bool is_over(const struct store *store, uint32_t expiry)
{
    return expiry != 0 && expiry <= timeline_now(store);
}

static inline bool item_is_dead(const struct store *store, const struct item *item)
{
    return is_over(store, item->expiry) || item_is_flushed(store, item);
}

/* ---- eviction.c. Call these holding no lock. ---- */

/* Frees memory until slabs_have_room says yes. False when it cannot. */
bool eviction_make_room(struct store *store, unsigned slab_class, uint64_t blob_bytes);
/* One step towards a lowered limit. True if there is more to do. */
bool eviction_shrink(struct store *store);

/* ---- pieces.c ---- */

/* As store_create_blob and store_grow_blob. Under a shard's lock, they may not evict. */
struct blob *pieces_create(struct store *store, uint32_t length, bool may_evict);
bool pieces_grow(struct store *store, struct blob *blob, size_t length, bool may_evict);
/* For a blob that an item takes: lets pieces_compact find that item. */
void pieces_label(struct blob *blob, uint64_t hash);
/* Empties a page of pieces into the holes of others. True if it did. Needs the hand's lock. */
bool pieces_compact(struct store *store);

/* ---- maintenance.c ---- */

/* Removes the dead items of the next shard that may have some. Returns how many items it looked at,
 * and 0 when no shard has any. Call it holding no lock. */
uint32_t purge_next_shard(struct store *store);

#endif
