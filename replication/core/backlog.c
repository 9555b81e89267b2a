#include "replication/core/backlog.h"

/* A node that may never have a peer should not spend the whole budget on its evictions. */
#define LONE_EVICTION_BYTES (1U << 20)

/* Under --sync a new write queues behind all that is unconfirmed, so that is kept to about this. */
#define UNCONFIRMED_BYTES (1U << 20)
#define BLOB_SHARE 8
#define HORIZON_PIECE_BYTES (128U << 10)

static void raise_to(_Atomic uint64_t *number, uint64_t value)
{
    uint64_t seen = atomic_load_explicit(number, memory_order_relaxed);
    while (seen < value && !atomic_compare_exchange_weak(number, &seen, value))
        continue;
}

/* Needs the lock, as do the next three. A large value here keeps its share of -m even after the
 * store has let go of it, so a stalled peer must not hold many. */
static bool is_over_limit(const struct change_log *log)
{
    return spool_length(&log->frames) >= log->limit ||
           log->frames.blob_bytes >= store_options(log->store)->memory_limit / BLOB_SHARE;
}

static enum pressure measure_pressure(const struct change_log *log)
{
    uint64_t length = spool_length(&log->frames);
    uint64_t total = log->taken_bytes + length;
    uint64_t unconfirmed = total - SMALLER(total, log->confirmed_bytes);
    uint64_t allowed = SMALLER(UNCONFIRMED_BYTES, log->limit / 4);

    if (!log->streaming)
        return PRESSURE_NONE;
    if (buffer_length(&log->frames.bytes) >= log->limit)
        return PRESSURE_FULL;
    if (is_over_limit(log) || unconfirmed >= 2 * allowed)
        return PRESSURE_LARGE;
    return unconfirmed >= allowed ? PRESSURE_UNCONFIRMED : PRESSURE_NONE;
}

static void update_pressure(struct change_log *log)
{
    enum pressure pressure = measure_pressure(log);
    if (pressure != change_log_pressure(log))
        log->pressure = pressure;
}

static void append(struct change_log *log, const struct change *change)
{
    wire_put_change(&log->frames, change);
    update_pressure(log);
}

/* ---- The journal ---- */

static void record(void *context, struct change *change, bool answered)
{
    struct change_log *log = context;

    lock_acquire(&log->lock);
    store_stamp(log->store, change);
    uint64_t version = change->kind == CHANGE_FLUSH ? change->flush.version : change->entry.version;
    if (change->kind == CHANGE_PUT) {
        atomic_store_explicit(&log->last_write, version, memory_order_relaxed);
    } else if (change->kind == CHANGE_REMOVE) {
        removals_add(&log->removals, change, version);
        change_log_note_removal(log, version);
    } else {
        log->last_flush = version;
    }
    if (log->streaming && !answered)
        append(log, change);
    lock_release(&log->lock);
}

/* Needs the lock. */
static void keep_removal(struct change_log *log, const struct change *removal, uint64_t position)
{
    if (log->has_had_peer || removals_bytes(&log->removals) < LONE_EVICTION_BYTES)
        removals_add(&log->removals, removal, position);
    else
        removals_lose(&log->removals, &removal->entry, position);
    change_log_note_removal(log, position);
}

/* The peer must hold nothing that its master lacks, so it loses the item too. A later one stays. */
static void send_eviction(struct change_log *log, const struct change *item)
{
    struct change removal = *item;
    removal.kind = CHANGE_REMOVE;
    removal.entry.version++;

    lock_acquire(&log->lock);
    keep_removal(log, &removal, store_next_version(log->store));
    if (log->streaming)
        append(log, &removal);
    lock_release(&log->lock);
}

static void forget(void *context, const struct change *removal, bool evicted, bool from_peer)
{
    struct change_log *log = context;
    uint64_t version = removal->entry.version;

    if (evicted && log->sends_evictions) {
        send_eviction(log, removal);
        return;
    }
    if (evicted)
        raise_to(&log->last_gap, version);
    change_log_note_removal(log, version);
    if (from_peer || version <= log->acknowledged)
        return;

    /* If the peer never got this item, it must still learn that its own is out of date. */
    lock_acquire(&log->lock);
    keep_removal(log, removal, version);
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
    if (doubtful && log->may_object && log->streaming) {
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
    log->sends_evictions = true;
    log->confirmed_bytes = UINT64_MAX;
    log->last_write = store_version(store);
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

bool change_log_begin_scan(struct change_log *log, uint64_t since, bool peer_is_empty,
                           unsigned wire_version, struct spool *out)
{
    struct horizon horizon = {0};
    struct buffer folded = {0};

    lock_acquire(&log->lock);
    bool has_lost = !peer_is_empty && log->removals.lost_position > since;
    if (has_lost && wire_version == 1)
        horizon = removals_narrow_horizon(&log->removals, &folded);
    log->taken_bytes += spool_length(&log->frames);
    spool_move(out, &log->frames);
    wire_put_begin(out, &horizon);
    if (!peer_is_empty)
        removals_visit(&log->removals, since, put_removal, out);
    log->streaming = log->scanning = true;
    update_pressure(log);
    lock_release(&log->lock);
    buffer_free(&folded);
    return has_lost;
}

/* The horizon may grow between two pieces. Removals that it gains then are in the stream too. */
bool change_log_put_horizon(struct change_log *log, uint32_t *offset, struct spool *out)
{
    lock_acquire(&log->lock);
    struct horizon piece = removals_horizon(&log->removals);
    piece.filter += *offset;
    piece.filter_length = SMALLER(piece.whole_length - *offset, HORIZON_PIECE_BYTES);
    wire_put_horizon(out, &piece);
    lock_release(&log->lock);
    *offset += piece.filter_length;
    return *offset < piece.whole_length;
}

static uint64_t set_streaming(struct change_log *log, bool streaming)
{
    lock_acquire(&log->lock);
    log->streaming = streaming;
    log->scanning = false;
    update_pressure(log);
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
    update_pressure(log);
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
    log->taken_bytes += spool_length(&log->frames);
    spool_move(&log->taken, &log->frames);
    update_pressure(log);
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
    update_pressure(log);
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

void change_log_confirm_bytes(struct change_log *log, uint64_t bytes)
{
    lock_acquire(&log->lock);
    log->confirmed_bytes = bytes;
    update_pressure(log);
    lock_release(&log->lock);
}

void change_log_drop_arrival(struct change_log *log, const struct change *put)
{
    forget(log, put, true, true);
}

void change_log_meet_stranger(struct change_log *log)
{
    lock_acquire(&log->lock);
    log->acknowledged = 0;
    log->has_had_peer = true;
    lock_release(&log->lock);
}

void change_log_doubt_all(struct change_log *log, uint64_t version)
{
    if (version == 0)
        return;
    lock_acquire(&log->lock);
    removals_lose_all(&log->removals, version, store_next_version(log->store));
    lock_release(&log->lock);
}

void change_log_note_removal(struct change_log *log, uint64_t version)
{
    raise_to(&log->last_removal, version);
}

uint64_t change_log_absence_version(struct change_log *log, const struct command *command,
                                    uint64_t confirmed)
{
    struct change change = {.hash = command->hash,
                            .entry = {.key = command->key, .key_length = command->key_length}};
    uint64_t removed = 0;

    if (log->last_removal > confirmed) {
        lock_acquire(&log->lock);
        removed = removals_position(&log->removals, &change);
        lock_release(&log->lock);
    }
    uint64_t flushed = log->last_flush;
    return LARGER(removed, flushed);
}

struct log_size change_log_size(struct change_log *log)
{
    lock_acquire(&log->lock);
    struct log_size size = {spool_length(&log->frames), buffer_length(&log->frames.bytes),
                            removals_bytes(&log->removals), is_over_limit(log)};
    lock_release(&log->lock);
    return size;
}
