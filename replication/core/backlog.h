/* The backlog: the changes that have not gone to the link yet, as frames, and the tombstones that
 * the peer has not acknowledged. It is the store's journal. Versions are issued under its lock, so
 * the frames are in the order of their versions.
 *
 * Any worker appends, through the store. Only the link's thread calls the functions here, unless
 * they say otherwise. The backlog never drops a change by itself: workers hold their writes while
 * it is under pressure, until the link either takes it or stops the stream and leaves the rest to a
 * later scan. */
#ifndef REPLICATION_CORE_BACKLOG_H
#define REPLICATION_CORE_BACKLOG_H

#include "base/lock.h"
#include "base/memory.h"
#include "replication/core/tombstones.h"

/* Which writes must wait. Each level includes those before it. */
enum pressure {
    PRESSURE_NONE,
    PRESSURE_UNCONFIRMED, /* --sync: those of clients whose earlier writes are unconfirmed */
    PRESSURE_LARGE,       /* those that may add a large value */
    PRESSURE_FULL,        /* all */
};

struct backlog {
    struct store *store;
    _Atomic enum pressure pressure;
    _Atomic uint64_t acknowledged;
    atomic_bool sends_evictions; /* false on a slave, whose evictions are its own affair */

    _Alignas(CACHE_LINE) _Atomic uint64_t last_removal; /* the latest that this node knows of */
    _Atomic uint64_t last_flush;
    _Atomic uint64_t last_write;  /* the latest version that was issued to an item here */
    _Atomic uint64_t last_change; /* the latest that was issued to any command here, or 0 */
    _Atomic uint64_t last_gap;    /* the latest item that it has dropped as a slave, unreported */

    struct lock lock;
    struct spool frames;
    uint64_t limit;
    uint64_t taken_bytes;     /* ever */
    uint64_t confirmed_bytes; /* of those; UINT64_MAX unless writes wait for the peer */
    bool streaming;
    bool scanning;
    atomic_bool sends_patches; /* the peer is a slave that takes them */
    bool has_had_peer;
    struct tombstones tombstones;

    /* The link's own. */
    struct spool taken;
    bool
        reports_rejects; /* tell the peer of its items that the filter of lost tombstones rejects */
};

/* Attaches it to the store, and detaches it. */
void backlog_init(struct backlog *backlog, struct store *store, uint64_t removal_budget);
void backlog_destroy(struct backlog *backlog);

/* Starts streaming, for a scan. In the same instant it writes to `out` the scan's BEGIN frame and
 * the tombstones since that version, unless the peer has nothing to remove. True if some of those
 * are lost: the scan must then be a full copy, and from wire version 2 on, open with the filter. */
bool backlog_begin_scan(struct backlog *backlog, uint64_t since, bool peer_is_empty,
                        unsigned wire_version, struct spool *out);
/* Writes the piece of the filter from `*offset` on, and moves that. False after the last. */
bool backlog_put_lost(struct backlog *backlog, uint32_t *offset, struct spool *out);
/* Ends a scan, and starts or stops streaming. Returns the version up to which no change is missing
 * from the stream. */
uint64_t backlog_set_streaming(struct backlog *backlog, bool streaming);
/* Stops streaming, and frees what has not been taken. */
void backlog_discard(struct backlog *backlog);
void backlog_set_limit(struct backlog *backlog, uint64_t bytes);

/* Moves the frames to `out`. Returns the last version issued. */
uint64_t backlog_take(struct backlog *backlog, struct spool *out);
/* Gives back the memory that a burst left behind. */
void backlog_shrink(struct backlog *backlog);
/* These two go into the backlog even while it is not streaming. */
void backlog_add_answer(struct backlog *backlog, uint64_t ticket, const struct answer *answer,
                        const struct change *state);
void backlog_add_change(struct backlog *backlog, const struct change *change);

/* This node could not keep an item of the peer's. It counts as evicted. */
void backlog_drop_arrival(struct backlog *backlog, const struct change *put);
/* Keeps a tombstone for a removal of the peer's. */
void backlog_adopt_removal(struct backlog *backlog, const struct change *removal);

void backlog_acknowledge(struct backlog *backlog, uint64_t version);
/* Under --sync: the peer has confirmed this many of the bytes ever taken. UINT64_MAX otherwise. */
void backlog_confirm_bytes(struct backlog *backlog, uint64_t bytes);
/* Starts again with a peer that has acknowledged nothing. */
void backlog_meet_stranger(struct backlog *backlog);
/* The store has been emptied: forgets every change that was made to it. */
void backlog_forget_all(struct backlog *backlog);
/* Has the peer drop every item up to this version that the next scan lacks. 0 does nothing. */
void backlog_suspect_all(struct backlog *backlog, uint64_t version);

/* Any thread. The version that the peer must have for the key to be absent there too. It may
 * answer 0 where that is no later than `confirmed`. */
uint64_t backlog_absence_version(struct backlog *backlog, const struct command *command,
                                 uint64_t confirmed);

struct backlog_size {
    uint64_t frame_bytes;
    uint64_t copied_bytes; /* of those, the ones that are not shared with the store */
    uint64_t removal_bytes;
    bool over_limit;
};
struct backlog_size backlog_size(struct backlog *backlog);

/* Any thread, as is the next. */
static inline enum pressure backlog_pressure(const struct backlog *backlog)
{
    return atomic_load_explicit(&backlog->pressure, memory_order_relaxed);
}

static inline bool backlog_is_full(const struct backlog *backlog)
{
    return backlog_pressure(backlog) >= PRESSURE_LARGE;
}

#endif
