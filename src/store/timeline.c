/* The timeline is the store's clock, the versions that are taken from it, and the flushes. A flush
 * is a version, the floor, below which every item is dead, so it takes no walk over the items. */
#include "store/state.h"

#define RELATIVE_EXPIRY_MAX (INT64_C(30) * 24 * 60 * 60)

static void set_clock(struct timeline *timeline, uint64_t clock_ms)
{
    uint32_t now = (uint32_t)(clock_ms / 1000) - timeline->skipped_seconds;
    timeline->clock_ms = clock_ms;
    if (timeline->steady_ms <= timeline->lease_ms)
        timeline->stamp_ms = clock_ms;
    if (now > timeline->now)
        timeline->now = now;
}

void timeline_init(struct timeline *timeline, struct moment now)
{
    timeline->steady_ms = now.steady_ms;
    timeline->lease_ms = UINT64_MAX;
    /* A machine without a real-time clock starts near 0, where a Unix time would be read as a
     * relative expiry. */
    set_clock(timeline, LARGER(now.wall_ms, RELATIVE_EXPIRY_MAX * 1000));
    timeline->version = timeline->clock_ms << VERSION_CLOCK_SHIFT;
}

void store_restart_clock(struct store *store, struct moment now, uint64_t clock_ms)
{
    struct timeline *timeline = &store->timeline;

    lock_acquire(&timeline->lock);
    timeline->now = 0;
    timeline->floor = 0;
    timeline->flush_version = timeline->flush_due = timeline->flushed_at = 0;
    timeline_init(timeline, (struct moment){.steady_ms = now.steady_ms, .wall_ms = clock_ms});
    timeline->wall_lead = clock_lead_seconds((int64_t)now.wall_ms, (int64_t)timeline->clock_ms);
    lock_release(&timeline->lock);
}

/* With every shard held, no command can read an item before a flush and write it after. */
static void lock_all(struct store *store)
{
    for (uint32_t number = 0; number < store->index.shard_count; number++)
        lock_acquire(&store->index.shards[number].lock);
}

static void unlock_all(struct store *store)
{
    for (uint32_t number = 0; number < store->index.shard_count; number++)
        lock_release(&store->index.shards[number].lock);
}

/* Needs the timeline and every shard. */
static void raise_floor(struct store *store, uint64_t floor)
{
    if (floor <= store->timeline.floor)
        return;
    store->timeline.floor = floor;
    store->timeline.flushed_at = store->timeline.now;
    store_observe_version(store, floor);
    for (uint32_t number = 0; number < store->index.shard_count; number++)
        atomic_store_explicit(&store->index.shards[number].next_death, 0, memory_order_relaxed);
    store->much_is_dead = true;
}

/* Needs the timeline. Both nodes fire a delayed flush by themselves, and reach the same floor. */
static void move_clock(struct store *store, uint64_t clock_ms)
{
    struct timeline *timeline = &store->timeline;
    uint64_t due_ms = timeline_to_shared(store, timeline->flush_due) * UINT64_C(1000);

    if (due_ms == 0 || due_ms > clock_ms) {
        set_clock(timeline, clock_ms);
        return;
    }
    lock_all(store);
    set_clock(timeline, clock_ms);
    raise_floor(store, due_ms << VERSION_CLOCK_SHIFT);
    timeline->flush_due = 0;
    unlock_all(store);
}

void store_tick(struct store *store, struct moment now)
{
    struct timeline *timeline = &store->timeline;
    if (now.steady_ms <= timeline->steady_ms)
        return;

    lock_acquire(&timeline->lock);
    if (now.steady_ms > timeline->steady_ms) {
        uint64_t elapsed = now.steady_ms - timeline->steady_ms;
        timeline->steady_ms = now.steady_ms;
        move_clock(store, timeline->clock_ms + elapsed);

        int64_t local_ms = (int64_t)timeline->clock_ms - timeline->skipped_seconds * INT64_C(1000);
        int64_t lead = clock_lead_seconds((int64_t)now.wall_ms, local_ms);
        if (lead != timeline->wall_lead)
            timeline->wall_lead = lead;
    }
    lock_release(&timeline->lock);
}

uint64_t store_clock_ms(const struct store *store)
{
    return store->timeline.clock_ms;
}

/* How many seconds of a clock jump are not to count against TTLs. It is at most the whole seconds
 * that the clock gains: local seconds cannot go back, so with more they would run ahead of the
 * peer's, and items would expire here first. */
static uint32_t seconds_to_skip(uint64_t from_ms, uint64_t to_ms)
{
    return (uint32_t)SMALLER((to_ms - from_ms + 500) / 1000, to_ms / 1000 - from_ms / 1000);
}

void store_advance_clock(struct store *store, uint64_t clock_ms, bool keep_ttls)
{
    struct timeline *timeline = &store->timeline;
    if (clock_ms <= timeline->clock_ms)
        return;

    lock_acquire(&timeline->lock);
    if (clock_ms > timeline->clock_ms) {
        uint32_t seconds = keep_ttls ? seconds_to_skip(timeline->clock_ms, clock_ms) : 0;
        if (seconds > 0) {
            /* With every shard held, no command can convert an expiry before the jump and back
             * after it. */
            lock_all(store);
            timeline->skipped_seconds += seconds;
            unlock_all(store);
        }
        move_clock(store, clock_ms);
    }
    lock_release(&timeline->lock);
}

/* ---- Expiries ---- */

/* 0 stays never, and whatever is over becomes -1. */
static int64_t relative(const struct store *store, int64_t expiry, unsigned options)
{
    if (expiry <= RELATIVE_EXPIRY_MAX || (options & WITH_RELATIVE))
        return LARGER(SMALLER(expiry, UINT32_MAX), -1);
    int64_t left = SMALLER(expiry, UINT32_MAX) - store->timeline.wall_lead - timeline_now(store);
    return left > 0 ? left : -1;
}

uint32_t timeline_expiry(const struct store *store, int64_t expiry, unsigned options)
{
    int64_t left = relative(store, expiry, options);
    if (left <= 0)
        return left == 0 ? 0 : LONG_AGO;
    return (uint32_t)SMALLER(timeline_now(store) + left, UINT32_MAX);
}

void store_make_relative(const struct store *store, struct command *command)
{
    command->expiry = relative(store, command->expiry, command->options);
    command->create_expiry = relative(store, command->create_expiry, command->options);
    command->recache_expiry = relative(store, command->recache_expiry, command->options);
    command->options |= WITH_RELATIVE;
}

/* ---- Versions ---- */

uint64_t store_version(const struct store *store)
{
    return store->timeline.version;
}

void store_observe_version(struct store *store, uint64_t version)
{
    atomic_raise(&store->timeline.version, version);
}

void store_set_tie_bit(struct store *store, bool bit)
{
    store->timeline.tie_bit = bit;
}

void store_set_lease(struct store *store, uint64_t steady_ms)
{
    struct timeline *timeline = &store->timeline;
    lock_acquire(&timeline->lock);
    timeline->lease_ms = steady_ms;
    set_clock(timeline, timeline->clock_ms);
    lock_release(&timeline->lock);
}

void store_backdate_versions(struct store *store)
{
    struct timeline *timeline = &store->timeline;
    lock_acquire(&timeline->lock);
    timeline->lease_ms = timeline->stamp_ms = 0;
    lock_release(&timeline->lock);
}

uint64_t store_next_version(struct store *store)
{
    struct timeline *timeline = &store->timeline;
    uint64_t from_clock = timeline->stamp_ms << VERSION_CLOCK_SHIFT;
    uint64_t last = timeline->version;
    uint64_t version;

    do {
        version = LARGER((last | 1) + 1, from_clock) | timeline->tie_bit;
    } while (!atomic_compare_exchange_weak(&timeline->version, &last, version));
    return version;
}

void store_stamp(struct store *store, struct change *change)
{
    uint64_t version = store_next_version(store);

    if (change->kind == CHANGE_FLUSH) {
        change->flush.version = version;
        if (change->flush.due == 0)
            change->flush.floor = version;
    } else {
        change->entry.version = version;
        if (!change->entry.has_cas)
            change->entry.cas = version;
    }
}

void timeline_record(struct store *store, struct change *change, bool answered)
{
    if (store->journal.record != NULL)
        store->journal.record(store->journal.context, change, answered);
    else
        store_stamp(store, change);
}

/* ---- Flushes ---- */

void timeline_flush(struct store *store, const struct command *command, answer_handler *handler,
                    void *context, bool answered)
{
    struct timeline *timeline = &store->timeline;

    lock_acquire(&timeline->lock);
    /* As in memcached, a delay of N seconds also covers the second before. */
    uint32_t due = timeline_expiry(store, command->expiry, command->options);
    due = due > timeline->now + 1 ? due - 1 : 0;
    struct change change = {
        .kind = CHANGE_FLUSH,
        .flush = {.floor = timeline->floor, .due = timeline_to_shared(store, due)},
    };

    lock_all(store);
    timeline_record(store, &change, answered);
    raise_floor(store, change.flush.floor);
    timeline->flush_version = change.flush.version;
    timeline->flush_due = due;
    handler(context, &(struct result){.status = STATUS_OK}, &change);
    unlock_all(store);
    lock_release(&timeline->lock);
}

enum arrival timeline_merge_flush(struct store *store, const struct flush_state *flush,
                                  bool wins_ties)
{
    struct timeline *timeline = &store->timeline;

    lock_acquire(&timeline->lock);
    store_observe_version(store, flush->version);
    if (flush->floor > timeline->floor) {
        lock_all(store);
        raise_floor(store, flush->floor);
        unlock_all(store);
    }
    if (flush->version + wins_ties > timeline->flush_version) {
        timeline->flush_version = flush->version;
        timeline->flush_due = timeline_to_local(store, flush->due);
        move_clock(store, timeline->clock_ms);
    }
    bool outdated = timeline->floor > flush->floor;
    lock_release(&timeline->lock);
    return outdated ? ARRIVAL_OUTDATED : ARRIVAL_APPLIED;
}

struct flush_state store_flush_state(struct store *store)
{
    struct timeline *timeline = &store->timeline;

    lock_acquire(&timeline->lock);
    struct flush_state flush = {timeline->floor, timeline->flush_version,
                                timeline_to_shared(store, timeline->flush_due)};
    lock_release(&timeline->lock);
    return flush;
}

void store_forget_flushes(struct store *store)
{
    struct timeline *timeline = &store->timeline;

    lock_acquire(&timeline->lock);
    lock_all(store);
    timeline->floor = timeline->flush_version = 0;
    timeline->flush_due = timeline->flushed_at = 0;
    unlock_all(store);
    lock_release(&timeline->lock);
}
