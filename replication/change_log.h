/* The store's journal: the changes that have not gone to the link yet, as frames, and the removals
 * that the peer has not acknowledged. Versions are issued under its lock, so they are in log order.
 *
 * Any worker appends, through the store. Only the link's thread calls the functions here, apart
 * from change_log_is_full. The log never drops a change by itself: workers hold their writes while
 * it is full, until the link either takes it or stops the stream and leaves the rest to a later
 * scan. */
#ifndef REPLICATION_CHANGE_LOG_H
#define REPLICATION_CHANGE_LOG_H

#include "base/lock.h"
#include "base/memory.h"
#include "replication/removals.h"

struct change_log {
    struct store *store;
    atomic_bool full;
    _Atomic uint64_t acknowledged;

    _Alignas(CACHE_LINE) struct lock lock;
    struct spool frames;
    uint64_t limit;
    bool streaming;
    bool scanning;
    bool may_object; /* tell the peer of its items that the horizon turned away */
    bool has_had_peer;
    struct removals removals;
    struct spool taken; /* the link's own */
};

/* Attaches it to the store, and detaches it. */
void change_log_init(struct change_log *log, struct store *store, uint64_t removal_budget);
void change_log_destroy(struct change_log *log);

/* Starts streaming, for a scan. In the same instant it writes to `out` the scan's BEGIN frame and
 * the removals since that version, unless the peer has nothing to remove. Returns the version to
 * scan from, which is 0 if some of those removals are lost. */
uint64_t change_log_begin_scan(struct change_log *log, uint64_t since, bool peer_is_empty,
                               struct spool *out);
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

void change_log_acknowledge(struct change_log *log, uint64_t version);
/* Starts again with a peer that has acknowledged nothing. If it may hold keys whose removals an
 * earlier peer acknowledged, `forgotten` is the last version that such a removal can have. */
void change_log_meet_stranger(struct change_log *log, uint64_t forgotten);

struct log_size {
    uint64_t frame_bytes;
    uint64_t removal_bytes;
    bool over_limit;
};
struct log_size change_log_size(struct change_log *log);

static inline bool change_log_is_full(const struct change_log *log)
{
    return atomic_load_explicit(&log->full, memory_order_relaxed);
}

#endif
