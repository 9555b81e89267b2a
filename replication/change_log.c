#include "replication/change_log.h"

/* A node that may never have a peer should not spend the whole budget on its evictions. */
#define LONE_EVICTION_BYTES (1U << 20)

/* Needs the lock, as does append. */
static void update_fullness(struct change_log *log)
{
    bool full = log->streaming && spool_length(&log->frames) >= log->limit;
    if (full != change_log_is_full(log))
        log->full = full;
}

static void append(struct change_log *log, const struct change *change)
{
    wire_put_change(&log->frames, change);
    update_fullness(log);
}

/* ---- The journal ---- */

static void record(void *context, struct change *change, bool answered)
{
    struct change_log *log = context;

    lock_acquire(&log->lock);
    store_stamp(log->store, change);
    if (change->kind == CHANGE_REMOVE)
        removals_add(&log->removals, change);
    if (log->streaming && !answered)
        append(log, change);
    lock_release(&log->lock);
}

static void forget(void *context, const struct change *removal, bool evicted, bool from_peer)
{
    struct change_log *log = context;
    (void)evicted;
    if (from_peer || removal->entry.version <= log->acknowledged)
        return;

    lock_acquire(&log->lock);
    if (log->has_had_peer || removals_bytes(&log->removals) < LONE_EVICTION_BYTES)
        removals_add(&log->removals, removal);
    else
        removals_lose(&log->removals, &removal->entry);
    /* Outside a scan, the item itself is in the stream already. */
    if (log->scanning)
        append(log, removal);
    lock_release(&log->lock);
}

static bool outdates(void *context, const struct change *arrival)
{
    struct change_log *log = context;

    lock_acquire(&log->lock);
    struct horizon horizon = removals_horizon(&log->removals);
    bool removed = removals_find(&log->removals, arrival) > arrival->entry.version;
    bool doubtful = !removed && horizon_covers(&horizon, &arrival->entry);
    /* The horizon may have moved since the peer was told of it. */
    if (doubtful && log->may_object && log->streaming && !change_log_is_full(log)) {
        struct change objection = *arrival;
        objection.kind = CHANGE_REMOVE;
        objection.entry.version++;
        append(log, &objection);
    }
    lock_release(&log->lock);
    return removed || doubtful;
}

void change_log_init(struct change_log *log, struct store *store, uint64_t removal_budget)
{
    log->store = store;
    removals_init(&log->removals, removal_budget);
    store_set_journal(store, &(struct journal){log, record, forget, outdates});
}

void change_log_destroy(struct change_log *log)
{
    store_set_journal(log->store, NULL);
    spool_free(&log->frames);
    spool_free(&log->taken);
    removals_destroy(&log->removals);
}

/* ---- The link's side ---- */

static void put_removal(void *out, const struct change *removal)
{
    wire_put_change(out, removal);
}

uint64_t change_log_begin_scan(struct change_log *log, uint64_t since, bool peer_is_empty,
                               struct spool *out)
{
    lock_acquire(&log->lock);
    struct horizon horizon = removals_horizon(&log->removals);
    if (peer_is_empty || horizon.version <= since)
        horizon = (struct horizon){0};
    spool_move(out, &log->frames);
    wire_put_begin(out, &horizon);
    if (!peer_is_empty)
        removals_visit(&log->removals, since, put_removal, out);
    log->streaming = log->scanning = true;
    update_fullness(log);
    lock_release(&log->lock);
    return horizon.version != 0 ? 0 : since;
}

static uint64_t set_streaming(struct change_log *log, bool streaming)
{
    lock_acquire(&log->lock);
    log->streaming = streaming;
    log->scanning = false;
    update_fullness(log);
    uint64_t version = store_version(log->store);
    lock_release(&log->lock);
    return version;
}

void change_log_stream(struct change_log *log)
{
    set_streaming(log, true);
}

uint64_t change_log_pause(struct change_log *log)
{
    return set_streaming(log, false);
}

void change_log_discard(struct change_log *log)
{
    struct spool unsent = {0};
    change_log_pause(log);
    change_log_take(log, &unsent);
    spool_free(&unsent);
    change_log_shrink(log);
}

void change_log_set_limit(struct change_log *log, uint64_t bytes)
{
    lock_acquire(&log->lock);
    log->limit = bytes;
    update_fullness(log);
    lock_release(&log->lock);
}

/* Objections arise only on the link's thread, so this needs no lock. */
void change_log_allow_objections(struct change_log *log, bool allowed)
{
    log->may_object = allowed;
}

uint64_t change_log_take(struct change_log *log, struct spool *out)
{
    /* Into an empty spool first, so that nothing is copied under the lock. */
    lock_acquire(&log->lock);
    spool_move(&log->taken, &log->frames);
    update_fullness(log);
    uint64_t version = store_version(log->store);
    lock_release(&log->lock);
    spool_move(out, &log->taken);
    return version;
}

void change_log_shrink(struct change_log *log)
{
    struct spool unused = {0};

    lock_acquire(&log->lock);
    if (spool_length(&log->frames) == 0) {
        unused = log->frames;
        log->frames = (struct spool){0};
    }
    lock_release(&log->lock);
    spool_free(&unused);
    spool_free(&log->taken);
}

void change_log_add_answer(struct change_log *log, uint64_t ticket, const struct answer *answer,
                           const struct change *state)
{
    lock_acquire(&log->lock);
    wire_put_answer(&log->frames, ticket, answer, state);
    update_fullness(log);
    lock_release(&log->lock);
}

void change_log_add_change(struct change_log *log, const struct change *change)
{
    lock_acquire(&log->lock);
    append(log, change);
    lock_release(&log->lock);
}

void change_log_acknowledge(struct change_log *log, uint64_t version)
{
    if (version <= log->acknowledged)
        return;
    lock_acquire(&log->lock);
    log->acknowledged = version;
    removals_trim(&log->removals, version);
    lock_release(&log->lock);
}

void change_log_meet_stranger(struct change_log *log, uint64_t forgotten)
{
    lock_acquire(&log->lock);
    log->acknowledged = 0;
    log->has_had_peer = true;
    if (forgotten != 0)
        removals_lose_all(&log->removals, forgotten);
    lock_release(&log->lock);
}

struct log_size change_log_size(struct change_log *log)
{
    lock_acquire(&log->lock);
    struct log_size size = {spool_length(&log->frames), removals_bytes(&log->removals),
                            spool_length(&log->frames) >= log->limit};
    lock_release(&log->lock);
    return size;
}
