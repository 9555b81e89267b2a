/* The cache itself: it executes commands and reports each change. It knows no socket, protocol or
 * clock. Any thread may call anything here unless it says otherwise. */
#ifndef STORE_STORE_H
#define STORE_STORE_H

#include <stddef.h>

#include "base/clock.h"
#include "store/command.h"

#define STORE_PAGE_SIZE 65536U
/* Class numbers run from 1 to store_class_count(), which is below this. The last one is for blobs.
 */
#define STORE_CLASS_LIMIT 64
#define STORE_ITEM_SIZE_LIMIT (1024U * 1024 * 1024)

struct store;

struct store_options {
    uint64_t memory_limit;   /* -m, in bytes */
    uint64_t memory_ceiling; /* how far it may be raised later; 0 leaves that to the store */
    uint32_t item_size_max;  /* -I */
    uint32_t chunk_min;      /* -n: room for key and value in the smallest class */
    double growth_factor;    /* -f */
    uint64_t seed;           /* of the hash; random in a daemon */
    bool refuse_when_full;   /* -M */
    bool no_cas;             /* -C */
    bool preallocate;        /* -L */
};

/* NULL when the system refuses the address space. */
struct store *store_create(const struct store_options *options, struct moment now);
/* Every blob must have been released, except by the store's own items. */
void store_destroy(struct store *store);
const struct store_options *store_options(const struct store *store);

/* Tells the store the time. Cheap: call it whenever a thread wakes up. */
void store_tick(struct store *store, struct moment now);
/* Background work, for a millisecond or so: reclaims expired items and finishes index growth.
 * One thread calls it ten times a second, and again at once while it returns true. */
bool store_maintain(struct store *store);

/* ---- Commands ---- */

/* The longest value that a key of this length can have, counted as memcached counts it. The caller
 * need not read a longer one: it answers STATUS_TOO_LARGE, and for a set executes a delete. */
uint32_t store_value_limit(uint32_t item_size_max, uint8_t key_length);
/* Must come before store_execute. Hashes the key. */
void store_prepare(const struct store *store, struct command *command);
/* Optional, for batches: prepare all, prefetch their hashes, then execute all. */
void store_prefetch(struct store *store, const uint64_t *hashes, size_t count);
/* Calls the handler exactly once. */
void store_execute(struct store *store, const struct command *command, result_handler *handler,
                   void *context);
/* The same, unless the command would change something: then it returns false and does nothing. */
bool store_read(struct store *store, const struct command *command, result_handler *handler,
                void *context);

/* ---- Large values on their way in. Not from inside a handler or a visitor. ---- */

/* An empty blob with one reference. It takes its memory as it is filled, evicting as it must, so
 * that no step is long. NULL if that length cannot fit. */
struct blob *store_create_blob(struct store *store, uint32_t length);
/* Gives the blob the capacity for that many more bytes, or all that it lacks. False if there is no
 * memory: release it then. */
bool store_grow_blob(struct store *store, struct blob *blob, size_t length);
/* store_grow_blob, then blob_append. */
bool store_fill_blob(struct store *store, struct blob *blob, const char *bytes, size_t length);

/* ---- Looking at everything ---- */

/* A change described by the item before it, which spares the link the value: the value is that of
 * version `base`, with a few bytes or none added. */
struct patch {
    uint64_t base; /* 0 if the change cannot be described so */
    const char *added;
    uint16_t added_length; /* less than BLOB_MIN_LENGTH */
    bool prepends;
};

/* An entry is a view of one item, for use outside the store. Its pointers are valid only inside the
 * call that passes it. */
struct entry {
    const char *key;
    const char *value; /* not valid if there is a blob */
    struct blob *blob;
    uint64_t version;
    uint64_t cas;
    uint32_t expiry; /* in seconds of the store's clock; 0 is never */
    uint32_t value_length;
    uint32_t flags;
    uint8_t key_length;
    uint8_t heat;
    bool has_cas; /* the token is not simply the version */
    bool stale;
    bool won;
    bool binary_key;
    struct patch patch; /* only in a change */
};

struct listing {
    struct entry entry;
    int64_t expires_at; /* Unix time, or TTL_NEVER */
    int64_t used_at;    /* Unix time */
    uint32_t size;
    uint8_t slab_class;
    bool fetched;
};

/* Runs under a lock, like a result_handler. */
typedef void listing_visitor(void *context, const struct listing *listing);

/* A slice is one shard of the index, and holds about a megabyte of items at most. Long walks go a
 * slice at a time. A key never changes its slice, so a walk over all slices meets each item that
 * exists throughout exactly once. */
uint32_t store_slice_count(const struct store *store);
void store_list_slice(struct store *store, uint32_t slice, listing_visitor *visitor, void *context);

/* Equal on two nodes that hold the same keys, values, flags, expiries, tokens and recache state. */
struct digest {
    uint64_t sum;
    uint64_t items;
};
void store_digest_slice(struct store *store, uint32_t slice, struct digest *digest);

/* ---- Changes, for replication ----
 *
 * Every change has a version: the store's clock in milliseconds, a counter, and one bit that tells
 * the two nodes apart. Of two changes to a key, the one with the higher version stands. */

#define VERSION_CLOCK_SHIFT 20
#define VERSION_LIMIT (UINT64_C(1) << 62)

struct flush_state {
    uint64_t floor;   /* every item with a lower version is gone */
    uint64_t version; /* of the last flush command, which alone decides `due` */
    uint32_t due;     /* when a delayed flush fires, in seconds of the store's clock, or 0 */
};

/* The floor if a delayed flush has set it, at the very start of a millisecond, or else 0. */
static inline uint64_t flush_fired_version(struct flush_state flush)
{
    return flush.floor != flush.version && flush.floor % (1U << VERSION_CLOCK_SHIFT) == 0
               ? flush.floor
               : 0;
}

enum change_kind {
    CHANGE_PUT,
    CHANGE_REMOVE, /* key and version only: whatever is older than that version goes */
    CHANGE_FLUSH,
};

struct change {
    enum change_kind kind;
    uint64_t hash; /* of the key, in this store */
    union {
        struct entry entry;
        struct flush_state flush;
    };
};

/* The journal is how replication learns of changes: the store calls it for each one. Its functions
 * run under the key's lock, and may call only store_stamp and store_version. */
struct journal {
    void *context;
    /* A command is making this change. It must call store_stamp, which gives the version.
     * `answered` says that the change also goes to an answer_handler. */
    void (*record)(void *context, struct change *change, bool answered);
    /* An item was evicted, or else has expired. The removal has the item's key and version. */
    void (*forget)(void *context, const struct change *removal, bool evicted, bool from_peer);
    /* Whether the key of an arriving item, absent here, may have been removed since. */
    bool (*outdates)(void *context, const struct change *arrival);
};

/* While no other thread uses the store. NULL detaches it. */
void store_set_journal(struct store *store, const struct journal *journal);
/* Issues a version, for something that takes a place in the order of changes. */
uint64_t store_next_version(struct store *store);
void store_stamp(struct store *store, struct change *change);
/* The highest version issued or seen. Later changes have higher ones. */
uint64_t store_version(const struct store *store);
void store_observe_version(struct store *store, uint64_t version);
void store_set_tie_bit(struct store *store, bool bit);
/* Versions stop following the clock at this steady time, until the lease is renewed. A write that
 * was under way when the process froze then loses to what the peer took meanwhile. */
void store_set_lease(struct store *store, uint64_t steady_ms);
/* Until the next store_set_lease, each new version directly follows the highest one seen. With
 * store_observe_version, that dates a write at the time when its client sent it. */
void store_backdate_versions(struct store *store);

/* The store's clock starts at Unix time and then ignores the wall clock. A pair keeps its two
 * clocks together by moving the one that is behind. With `keep_ttls`, whole seconds of that jump do
 * not count against the items. */
uint64_t store_clock_ms(const struct store *store);
void store_advance_clock(struct store *store, uint64_t clock_ms, bool keep_ttls);
/* Starts the clock, the versions and the flush state afresh from that time, which may be earlier.
 * The store must be empty. */
void store_restart_clock(struct store *store, struct moment now, uint64_t clock_ms);
/* Rewrites a command's Unix times, so that it means the same on a node with another wall clock. */
void store_make_relative(const struct store *store, struct command *command);

/* Like store_execute, but also passes the state in which the command leaves its key. */
typedef void answer_handler(void *context, const struct result *result, const struct change *state);
void store_answer(struct store *store, const struct command *command, answer_handler *handler,
                  void *context);

enum arrival {
    ARRIVAL_APPLIED,
    ARRIVAL_OUTDATED,  /* this store knows something later */
    ARRIVAL_TOO_LARGE, /* after this and the next, the key is absent */
    ARRIVAL_NO_MEMORY,
};

/* Like store_prepare and store_execute, for a change from the peer. The journal does not record it.
 */
void store_prepare_change(const struct store *store, struct change *change);

enum arrival store_apply(struct store *store, const struct change *change, bool wins_ties);
/* Like store_apply, for what a scan found in this node's last run. The journal hears of an item
 * that is not kept as if it had been stored, and had then expired (ARRIVAL_OUTDATED) or been
 * evicted. */
enum arrival store_restore(struct store *store, const struct change *change);
/* Gives a prepared put that came as a patch its value: in `small`, or as a blob that the caller
 * must release. False if this store lacks the base, or the memory. */
bool store_resolve_patch(struct store *store, struct change *put, char small[BLOB_MIN_LENGTH]);
/* Whether the key of a prepared command is here. It counts as no read. */
bool store_has_key(struct store *store, const struct command *command);
/* Counts a read on the peer as a use here. */
void store_warm(struct store *store, const char *key, uint8_t key_length);

struct flush_state store_flush_state(struct store *store);
uint64_t store_item_count(struct store *store);
/* For a node that starts again from its peer's items. Clear every slice, which the journal does not
 * hear of, and then forget the flushes, which would cover those items. */
void store_clear_slice(struct store *store, uint32_t slice);
void store_forget_flushes(struct store *store);

/* Runs under a lock, like a result_handler. */
typedef void change_visitor(void *context, const struct change *change);
/* Visits what was written on this node after `since`; with 0, everything. An expired item appears
 * as a removal. */
void store_scan_slice(struct store *store, uint32_t slice, uint64_t since, change_visitor *visitor,
                      void *context);
/* For a peer that has lost track of some removals: suspect every item that they may have covered,
 * let the peer's full copy clear them key by key, then drop those that are still suspect. */
typedef bool entry_test(void *context, const struct entry *entry);
void store_suspect_slice(struct store *store, uint32_t slice, entry_test *suspects, void *context);
uint64_t store_drop_suspects_slice(struct store *store, uint32_t slice);

/* ---- Statistics and settings ---- */

struct class_stats {
    uint32_t chunk_size;
    uint32_t chunks_per_page;
    uint64_t pages;
    uint64_t used_chunks;
    uint64_t free_chunks;     /* freed, and ready for reuse */
    uint64_t free_chunks_end; /* never used yet, at the end of the newest page */
    uint64_t items;
    uint64_t requested_bytes;
    uint64_t stored; /* counted in the total only */
    uint64_t evicted;
    uint64_t evicted_nonzero;
    uint64_t evicted_unfetched;
    uint64_t evicted_time; /* how long the item evicted last had been idle */
    uint64_t reclaimed;
    uint64_t expired_unfetched;
    uint64_t out_of_memory;
};

struct store_stats {
    struct class_stats total; /* the counters, summed over the classes */
    uint64_t memory_limit;
    uint64_t allocated_bytes; /* pages in use, by items or by pieces of blobs */
    uint64_t blob_bytes;      /* the lengths of all blobs, also of those that are no item's */
    uint64_t free_pages;
    uint64_t pages_moved;
    uint64_t index_bytes;
    uint64_t index_slots;
    uint64_t flushed_at; /* Unix time of the last or the pending flush, or 0 */
    bool index_growing;
    bool automove;
};

unsigned store_class_count(const struct store *store);
void store_class_stats(struct store *store, unsigned slab_class, struct class_stats *stats);
void store_stats(struct store *store, struct store_stats *stats);
void store_reset_stats(struct store *store);

uint64_t store_memory_limit(const struct store *store);
/* False when the limit is beyond the address space that the store reserved at its start. Memory
 * above a lowered limit is given back by store_maintain. */
bool store_set_memory_limit(struct store *store, uint64_t bytes);
/* Lets the store use this much beyond its limit before it evicts, if the system allows. */
void store_set_headroom(struct store *store, uint64_t bytes);
/* Off, a full store evicts only from the class that needs room, while that class has a page. */
void store_set_automove(struct store *store, bool automove);

enum reassignment {
    REASSIGNED,
    REASSIGN_BAD_CLASS,
    REASSIGN_SAME_CLASS,
    REASSIGN_NO_SPARE
};
/* Empties one page, evicting what does not fit elsewhere, into the pool from which the target takes
 * its next. A source of -1 means the largest class, and a target of 0 none in particular. */
enum reassignment store_reassign(struct store *store, int source, int target);

#endif
