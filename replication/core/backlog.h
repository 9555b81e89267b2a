/* The store's journal: the changes that have not gone to the link yet, as frames, and the removals
 * that the peer has not acknowledged. Versions are issued under its lock, so they are in log order.
 *
 * Any worker appends, through the store. Only the link's thread calls the functions here, unless
 * they say otherwise. The log never drops a change by itself: workers hold their writes while it is
 * under pressure, until the link either takes it or stops the stream and leaves the rest to a later
 * scan. */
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

struct change_log {
    struct store *store;
    _Atomic enum pressure pressure;
    _Atomic uint64_t acknowledged;
    atomic_bool sends_evictions; /* false on a slave, whose evictions are its own affair */

    _Alignas(CACHE_LINE) _Atomic uint64_t last_removal; /* the latest that this node knows of */
    _Atomic uint64_t last_flush;
    _Atomic uint64_t last_write; /* the latest version that was issued to an item here */
    _Atomic uint64_t last_gap;   /* the latest item that it has dropped as a slave, unreported */

    struct lock lock;
    struct spool frames;
    uint64_t limit;
    uint64_t taken_bytes;     /* ever */
    uint64_t confirmed_bytes; /* of those; UINT64_MAX unless writes wait for the peer */
    bool streaming;
    bool scanning;
    bool may_object; /* tell the peer of its items that the horizon turned away */
    bool has_had_peer;
    struct removals removals;

    /* The link's own. */
    struct spool taken;
};

/* Attaches it to the store, and detaches it. */
void change_log_init(struct change_log *log, struct store *store, uint64_t removal_budget);
void change_log_destroy(struct change_log *log);

/* Starts streaming, for a scan. In the same instant it writes to `out` the scan's BEGIN frame and
 * the removals since that version, unless the peer has nothing to remove. True if some of those are
 * lost: the scan must then be a full copy, and from wire version 2 on, open with the horizon. */
bool change_log_begin_scan(struct change_log *log, uint64_t since, bool peer_is_empty,
                           unsigned wire_version, struct spool *out);
/* Writes the piece of the horizon from `*offset` on, and moves that. False after the last. */
bool change_log_put_horizon(struct change_log *log, uint32_t *offset, struct spool *out);
/* Streams on after a scan, or without one. */
void change_log_stream(struct change_log *log);
/* Stops streaming. Returns the version up to which no change is missing from the stream. */
uint64_t change_log_pause(struct change_log *log);
/* Stops streaming, and frees what has not been taken. */
void change_log_discard(struct change_log *log);
void change_log_set_limit(struct change_log *log, uint64_t bytes);
void change_log_allow_objections(struct change_log *log, bool allowed);

/* Moves the frames to `out`. Returns the last version issued. */
uint64_t change_log_take(struct change_log *log, struct spool *out);
/* Gives back the memory that a burst left behind. */
void change_log_shrink(struct change_log *log);
/* These two go into the log even while it is not streaming. */
void change_log_add_answer(struct change_log *log, uint64_t ticket, const struct answer *answer,
                           const struct change *state);
void change_log_add_change(struct change_log *log, const struct change *change);

/* This node could not keep an item of the peer's. It counts as evicted. */
void change_log_drop_arrival(struct change_log *log, const struct change *put);

void change_log_acknowledge(struct change_log *log, uint64_t version);
/* Under --sync: the peer has confirmed this many of the bytes ever taken. UINT64_MAX otherwise. */
void change_log_confirm_bytes(struct change_log *log, uint64_t bytes);
/* Starts again with a peer that has acknowledged nothing. */
void change_log_meet_stranger(struct change_log *log);
/* Has the peer drop every item up to this version that the next scan lacks. 0 does nothing. */
void change_log_doubt_all(struct change_log *log, uint64_t version);
void change_log_note_removal(struct change_log *log, uint64_t version);

/* Any thread. The version that the peer must have for the key to be absent there too. It may
 * answer 0 where that is no later than `confirmed`. */
uint64_t change_log_absence_version(struct change_log *log, const struct command *command,
                                    uint64_t confirmed);

struct log_size {
    uint64_t frame_bytes;
    uint64_t copied_bytes; /* of those, the ones that are not shared with the store */
    uint64_t removal_bytes;
    bool over_limit;
};
struct log_size change_log_size(struct change_log *log);

/* Any thread, as is the next. */
static inline enum pressure change_log_pressure(const struct change_log *log)
{
    return atomic_load_explicit(&log->pressure, memory_order_relaxed);
}

static inline bool change_log_is_full(const struct change_log *log)
{
    return change_log_pressure(log) >= PRESSURE_LARGE;
}

#endif
