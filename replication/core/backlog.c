#include "replication/core/backlog.h"

/* A node that may never have a peer should not spend the whole budget on its evictions. */
#define LONE_EVICTION_BYTES (1U << 20)

/* Under --sync a new write queues behind all that is unconfirmed, so that is kept to about this. */
#define UNCONFIRMED_BYTES (1U << 20)
#define BLOB_SHARE 8
#define FILTER_PIECE_BYTES (128U << 10)

/* Needs the lock, as do the next three. A large value here keeps its share of -m even after the
 * store has let go of it, so a stalled peer must not hold many. */
static bool is_over_limit(const struct backlog *backlog)
{
    return spool_length(&backlog->frames) >= backlog->limit ||
           backlog->frames.blob_bytes >= store_options(backlog->store)->memory_limit / BLOB_SHARE;
}

static enum pressure measure_pressure(const struct backlog *backlog)
{
    uint64_t length = spool_length(&backlog->frames);
    uint64_t total = backlog->taken_bytes + length;
    uint64_t unconfirmed = total - SMALLER(total, backlog->confirmed_bytes);
    uint64_t allowed = SMALLER(UNCONFIRMED_BYTES, backlog->limit / 4);

    if (!backlog->streaming)
        return PRESSURE_NONE;
    if (buffer_length(&backlog->frames.bytes) >= backlog->limit)
        return PRESSURE_FULL;
    if (is_over_limit(backlog) || unconfirmed >= 2 * allowed)
        return PRESSURE_LARGE;
    return unconfirmed >= allowed ? PRESSURE_UNCONFIRMED : PRESSURE_NONE;
}

static void update_pressure(struct backlog *backlog)
{
    enum pressure pressure = measure_pressure(backlog);
    if (pressure != backlog_pressure(backlog))
        backlog->pressure = pressure;
}

static void append(struct backlog *backlog, const struct change *change)
{
    wire_put_change(&backlog->frames, change);
    update_pressure(backlog);
}

/* A patch needs a peer that has every change before it. */
static void keep_patch_if_usable(const struct backlog *backlog, struct change *change)
{
    if (change->kind == CHANGE_PUT &&
        !(backlog->sends_patches && backlog->streaming && !backlog->scanning))
        change->entry.patch.base = 0;
}

/* ---- The journal ---- */

static void record(void *context, struct change *change, bool answered)
{
    struct backlog *backlog = context;

    lock_acquire(&backlog->lock);
    store_stamp(backlog->store, change);
    uint64_t version = change->kind == CHANGE_FLUSH ? change->flush.version : change->entry.version;
    atomic_store_explicit(&backlog->last_change, version, memory_order_relaxed);
    if (change->kind == CHANGE_PUT) {
        atomic_store_explicit(&backlog->last_write, version, memory_order_relaxed);
    } else if (change->kind == CHANGE_REMOVE) {
        tombstones_add(&backlog->tombstones, change, version);
        atomic_raise(&backlog->last_removal, version);
    } else {
        backlog->last_flush = version;
    }
    keep_patch_if_usable(backlog, change);
    if (backlog->streaming && !answered)
        append(backlog, change);
    lock_release(&backlog->lock);
}

/* Needs the lock. */
static void keep_tombstone(struct backlog *backlog, const struct change *removal, uint64_t position)
{
    if (backlog->has_had_peer || tombstones_bytes(&backlog->tombstones) < LONE_EVICTION_BYTES)
        tombstones_add(&backlog->tombstones, removal, position);
    else
        tombstones_lose(&backlog->tombstones, &removal->entry, position);
    atomic_raise(&backlog->last_removal, position);
}

/* The peer must hold nothing that its master lacks, so it loses the item too. A later one stays. */
static void send_eviction(struct backlog *backlog, const struct change *item)
{
    struct change removal = *item;
    removal.kind = CHANGE_REMOVE;
    removal.entry.version++;

    lock_acquire(&backlog->lock);
    keep_tombstone(backlog, &removal, store_next_version(backlog->store));
    if (backlog->streaming)
        append(backlog, &removal);
    lock_release(&backlog->lock);
}

static void forget(void *context, const struct change *removal, bool evicted, bool from_peer)
{
    struct backlog *backlog = context;
    uint64_t version = removal->entry.version;

    if (evicted && backlog->sends_evictions) {
        send_eviction(backlog, removal);
        return;
    }
    if (evicted)
        atomic_raise(&backlog->last_gap, version);
    atomic_raise(&backlog->last_removal, version);
    if (from_peer || version <= backlog->acknowledged)
        return;

    /* If the peer never got this item, it must still learn that its own is out of date. */
    lock_acquire(&backlog->lock);
    keep_tombstone(backlog, removal, version);
    /* Outside a scan, the item itself is in the stream already. */
    if (backlog->scanning)
        append(backlog, removal);
    lock_release(&backlog->lock);
}

/* Whether an item that arrives from the peer may have been removed here since it was written. */
static bool outdates(void *context, const struct change *arrival)
{
    struct backlog *backlog = context;

    lock_acquire(&backlog->lock);
    struct lost_tombstones lost = tombstones_lost(&backlog->tombstones);
    bool removed = tombstones_find(&backlog->tombstones, arrival) > arrival->entry.version;
    bool suspect = !removed && lost_tombstones_cover(&lost, &arrival->entry);
    /* The filter may have grown since the peer was sent it, so the peer is told to drop this item.
     */
    if (suspect && backlog->reports_rejects && backlog->streaming) {
        struct change rejection = *arrival;
        rejection.kind = CHANGE_REMOVE;
        rejection.entry.version++;
        append(backlog, &rejection);
    } else if (suspect) {
        atomic_raise(&backlog->last_gap, arrival->entry.version);
    }
    lock_release(&backlog->lock);
    return removed || suspect;
}

void backlog_init(struct backlog *backlog, struct store *store, uint64_t removal_budget)
{
    backlog->store = store;
    backlog->sends_evictions = true;
    backlog->confirmed_bytes = UINT64_MAX;
    backlog->last_write = store_version(store);
    tombstones_init(&backlog->tombstones, removal_budget);
    store_set_journal(store, &(struct journal){backlog, record, forget, outdates});
}

void backlog_destroy(struct backlog *backlog)
{
    store_set_journal(backlog->store, NULL);
    spool_free(&backlog->frames);
    spool_free(&backlog->taken);
    tombstones_destroy(&backlog->tombstones);
}

/* ---- The link's side ---- */

static void put_tombstone(void *out, const struct change *removal)
{
    wire_put_change(out, removal);
}

bool backlog_begin_scan(struct backlog *backlog, uint64_t since, bool peer_is_empty,
                        unsigned wire_version, struct spool *out)
{
    struct lost_tombstones lost = {0};
    struct buffer folded = {0};

    lock_acquire(&backlog->lock);
    bool has_lost = !peer_is_empty && backlog->tombstones.lost_position > since;
    if (has_lost && wire_version == 1)
        lost = tombstones_lost_for_version_1(&backlog->tombstones, &folded);
    backlog->taken_bytes += spool_length(&backlog->frames);
    spool_move(out, &backlog->frames);
    wire_put_begin(out, &lost);
    if (!peer_is_empty)
        tombstones_visit(&backlog->tombstones, since, put_tombstone, out);
    backlog->streaming = backlog->scanning = true;
    update_pressure(backlog);
    lock_release(&backlog->lock);
    buffer_free(&folded);
    return has_lost;
}

/* The filter may grow between two pieces. Removals that it gains then are in the stream too. */
bool backlog_put_lost(struct backlog *backlog, uint32_t *offset, struct spool *out)
{
    lock_acquire(&backlog->lock);
    struct lost_tombstones piece = tombstones_lost(&backlog->tombstones);
    piece.filter += *offset;
    piece.filter_length = SMALLER(piece.whole_length - *offset, FILTER_PIECE_BYTES);
    wire_put_lost(out, &piece);
    lock_release(&backlog->lock);
    *offset += piece.filter_length;
    return *offset < piece.whole_length;
}

uint64_t backlog_set_streaming(struct backlog *backlog, bool streaming)
{
    lock_acquire(&backlog->lock);
    backlog->streaming = streaming;
    backlog->scanning = false;
    update_pressure(backlog);
    uint64_t version = store_version(backlog->store);
    lock_release(&backlog->lock);
    return version;
}

void backlog_discard(struct backlog *backlog)
{
    struct spool unsent = {0};
    backlog_set_streaming(backlog, false);
    backlog_take(backlog, &unsent);
    spool_free(&unsent);
    backlog_shrink(backlog);
}

void backlog_set_limit(struct backlog *backlog, uint64_t bytes)
{
    lock_acquire(&backlog->lock);
    backlog->limit = bytes;
    update_pressure(backlog);
    lock_release(&backlog->lock);
}

uint64_t backlog_take(struct backlog *backlog, struct spool *out)
{
    /* Into an empty spool first, so that nothing is copied under the lock. */
    lock_acquire(&backlog->lock);
    backlog->taken_bytes += spool_length(&backlog->frames);
    spool_move(&backlog->taken, &backlog->frames);
    update_pressure(backlog);
    uint64_t version = store_version(backlog->store);
    lock_release(&backlog->lock);
    spool_move(out, &backlog->taken);
    return version;
}

void backlog_shrink(struct backlog *backlog)
{
    struct spool unused = {0};

    lock_acquire(&backlog->lock);
    if (spool_length(&backlog->frames) == 0) {
        unused = backlog->frames;
        backlog->frames = (struct spool){0};
    }
    lock_release(&backlog->lock);
    spool_free(&unused);
    spool_free(&backlog->taken);
}

void backlog_add_answer(struct backlog *backlog, uint64_t ticket, const struct answer *answer,
                        const struct change *state)
{
    lock_acquire(&backlog->lock);
    wire_put_answer(&backlog->frames, ticket, answer, state);
    update_pressure(backlog);
    lock_release(&backlog->lock);
}

void backlog_add_change(struct backlog *backlog, const struct change *change)
{
    lock_acquire(&backlog->lock);
    append(backlog, change);
    lock_release(&backlog->lock);
}

void backlog_acknowledge(struct backlog *backlog, uint64_t version)
{
    if (version <= backlog->acknowledged)
        return;
    lock_acquire(&backlog->lock);
    backlog->acknowledged = version;
    tombstones_trim(&backlog->tombstones, version);
    lock_release(&backlog->lock);
}

void backlog_confirm_bytes(struct backlog *backlog, uint64_t bytes)
{
    lock_acquire(&backlog->lock);
    backlog->confirmed_bytes = bytes;
    update_pressure(backlog);
    lock_release(&backlog->lock);
}

void backlog_drop_arrival(struct backlog *backlog, const struct change *put)
{
    forget(backlog, put, true, true);
}

void backlog_adopt_removal(struct backlog *backlog, const struct change *removal)
{
    lock_acquire(&backlog->lock);
    /* A worker may just have removed the key too. */
    if (tombstones_find(&backlog->tombstones, removal) < removal->entry.version)
        keep_tombstone(backlog, removal, store_next_version(backlog->store));
    lock_release(&backlog->lock);
}

void backlog_meet_stranger(struct backlog *backlog)
{
    lock_acquire(&backlog->lock);
    backlog->acknowledged = 0;
    backlog->has_had_peer = true;
    lock_release(&backlog->lock);
}

void backlog_forget_all(struct backlog *backlog)
{
    lock_acquire(&backlog->lock);
    tombstones_trim(&backlog->tombstones, UINT64_MAX);
    backlog->acknowledged = backlog->last_change = backlog->last_removal = 0;
    backlog->last_flush = backlog->last_gap = 0;
    lock_release(&backlog->lock);
}

void backlog_suspect_all(struct backlog *backlog, uint64_t version)
{
    if (version == 0)
        return;
    lock_acquire(&backlog->lock);
    tombstones_lose_all(&backlog->tombstones, version, store_next_version(backlog->store));
    lock_release(&backlog->lock);
}

uint64_t backlog_absence_version(struct backlog *backlog, const struct command *command,
                                 uint64_t confirmed)
{
    struct change change = {.hash = command->hash,
                            .entry = {.key = command->key, .key_length = command->key_length}};
    uint64_t removed = 0;

    if (backlog->last_removal > confirmed) {
        lock_acquire(&backlog->lock);
        removed = tombstones_position(&backlog->tombstones, &change);
        lock_release(&backlog->lock);
    }
    uint64_t flushed = backlog->last_flush;
    return LARGER(removed, flushed);
}

struct backlog_size backlog_size(struct backlog *backlog)
{
    lock_acquire(&backlog->lock);
    struct backlog_size size = {spool_length(&backlog->frames),
                                buffer_length(&backlog->frames.bytes),
                                tombstones_bytes(&backlog->tombstones), is_over_limit(backlog)};
    lock_release(&backlog->lock);
    return size;
}
