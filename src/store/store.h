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
    uint64_t memory_limit;  /* -m, in bytes */
    uint32_t item_size_max; /* -I */
    uint32_t chunk_min;     /* -n: room for key and value in the smallest class */
    double growth_factor;   /* -f */
    uint64_t seed;          /* of the hash; random in a daemon */
    bool refuse_when_full;  /* -M */
    bool no_cas;            /* -C */
    bool preallocate;       /* -L */
};

/* NULL when the system refuses the address space. */
struct store *store_create(const struct store_options *options, struct moment now);
void store_destroy(struct store *store);
const struct store_options *store_options(const struct store *store);

/* Tells the store the time. Cheap: call it whenever a thread wakes up. */
void store_tick(struct store *store, struct moment now);
/* Background work, for a millisecond or so: reclaims expired items and finishes index growth.
 * One thread calls it ten times a second, and again at once while it returns true. */
bool store_tidy(struct store *store);

/* ---- Commands ---- */

/* The longest value that a key of this length can have, counted as memcached counts it. The caller
 * need not read a longer one: it answers STATUS_TOO_LARGE, and for a set executes a delete. */
uint32_t store_value_limit(uint32_t item_size_max, uint8_t key_length);
/* Must come before store_execute. Hashes the key and starts to load its bucket. */
void store_prepare(const struct store *store, struct command *command);
/* Optional, for batches: prepare all, then prefetch all, then execute all. */
void store_prefetch(struct store *store, const struct command *command);
/* Calls the handler exactly once. */
void store_execute(struct store *store, const struct command *command, result_handler *handler,
                   void *context);
/* The same, unless the command would change something: then it returns false and does nothing. */
bool store_read(struct store *store, const struct command *command, result_handler *handler,
                void *context);

/* ---- Looking at everything ---- */

/* An item as it is at one instant. Its pointers are valid only inside the call that passes it. */
struct entry {
    const char *key;
    const char *value;
    struct blob *blob;
    uint64_t version;
    uint64_t cas;
    uint32_t expiry; /* in seconds of the store's clock; 0 is never */
    uint32_t value_length;
    uint32_t flags;
    uint8_t key_length;
    uint8_t heat;
    bool stale;
    bool won;
    bool binary_key;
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

/* A slice holds about a megabyte of items at most. A key never changes its slice, so visiting each
 * slice once meets every item that lives throughout exactly once. */
uint32_t store_slice_count(const struct store *store);
void store_list_slice(struct store *store, uint32_t slice, listing_visitor *visitor, void *context);

/* Equal on two nodes that hold the same keys, values, flags, expiries, tokens and recache state. */
struct digest {
    uint64_t sum;
    uint64_t items;
};
void store_digest_slice(struct store *store, uint32_t slice, struct digest *digest);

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
    uint64_t stored;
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
    uint64_t allocated_bytes; /* pages in use, and blobs */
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

/* False when the limit is beyond the address space that the store reserved at its start. Memory
 * above a lowered limit is given back by store_tidy. */
bool store_set_memory_limit(struct store *store, uint64_t bytes);
/* Off, a full store evicts only from the class that needs room, while that class has a page. */
void store_set_automove(struct store *store, bool automove);

enum reassignment {
    REASSIGNED,
    REASSIGN_BAD_CLASS,
    REASSIGN_SAME_CLASS,
    REASSIGN_NO_SPARE
};
/* Moves one page, evicting what does not fit elsewhere. A source of -1 means the largest class, and
 * a target of 0 the pool of free pages. */
enum reassignment store_reassign(struct store *store, int source, int target);

#endif
