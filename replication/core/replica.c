#include "replication/core/replica.h"

#include "replication/wire/large_frame.h"

#define DISCARD_SLICES_PER_STEP 8

/* Whether the change removes an item that this node may have written, in a first merge with its
 * peer. If the merge never ends, only a tombstone keeps a third node's older value out. */
static bool needs_tombstone(struct replica *replica, const struct change *change)
{
    const struct entry *entry = &change->entry;

    return change->kind == CHANGE_REMOVE && replica->has == 0 &&
           replica->backlog.last_change != 0 &&
           store_has_key(replica->store, &(struct command){.hash = change->hash,
                                                           .key = entry->key,
                                                           .key_length = entry->key_length});
}

void replica_apply(struct replica *replica, const struct change *change, bool from_master)
{
    bool leaves_tombstone = needs_tombstone(replica, change);
    enum arrival arrival = store_apply(replica->store, change, from_master);

    if (leaves_tombstone && arrival == ARRIVAL_APPLIED)
        backlog_adopt_removal(&replica->backlog, change);
    if (change->kind == CHANGE_FLUSH && arrival == ARRIVAL_OUTDATED) {
        /* A delayed flush fired here just as the peer called it off. */
        backlog_add_change(
            &replica->backlog,
            &(struct change){.kind = CHANGE_FLUSH, .flush = store_flush_state(replica->store)});
    }
    /* The link may end before the mark that covers this change, and the next peer be another. */
    if (change->kind != CHANGE_FLUSH && replica->has != 0)
        replica->settled = LARGER(replica->settled, change->entry.version);
    if (change->kind == CHANGE_REMOVE)
        atomic_raise(&replica->backlog.last_removal, change->entry.version);
    if (arrival != ARRIVAL_TOO_LARGE && arrival != ARRIVAL_NO_MEMORY)
        return;
    backlog_drop_arrival(&replica->backlog, change);
    if (log_limit_allows(&replica->dropped_warning, replica->now.steady_ms)) {
        char key[4 * KEY_MAX_LENGTH + 1];
        log_private("replication: warning: the peer's item %s %s, so it is a miss on this node",
                    log_escape(key, sizeof key, change->entry.key, change->entry.key_length),
                    arrival == ARRIVAL_TOO_LARGE &&
                            change->entry.value_length != LENGTH_OF_LOST_VALUE
                        ? "is larger than -I"
                        : "does not fit in -m");
    }
}

/* ---- Forwarded commands ---- */

void replica_answer_forward(struct replica *replica, const struct result *result)
{
    const struct forward *forward = forwards_front(&replica->forwards);
    gate_deliver(&replica->gate, forward->handle, result, forward->command.options & WITH_VALUE);
    forwards_pop(&replica->forwards);
}

void replica_fail_forwards(struct replica *replica, uint64_t ticket)
{
    while (replica->forwards.answered < ticket && forwards_front(&replica->forwards))
        replica_answer_forward(replica, NULL);
}

static void deliver_own_result(void *context, const struct result *result)
{
    struct replica *replica = context;
    const struct forward *forward = forwards_front(&replica->forwards);
    gate_deliver(&replica->gate, forward->handle, result, forward->command.options & WITH_VALUE);
}

/* A delayed flush fires when it would have on the master. Returns the version that it follows. */
static uint64_t backdate_flush(struct command *flush, uint64_t sent_version, uint64_t clock_ms)
{
    int64_t due = (int64_t)(sent_version >> VERSION_CLOCK_SHIFT) / 1000 + flush->expiry - 1;
    int64_t left = due - (int64_t)clock_ms / 1000;

    if (flush->expiry <= 1)
        return sent_version;
    flush->expiry = left > 0 ? left + 1 : 0;
    return left > 0 ? sent_version : (uint64_t)due * 1000 << VERSION_CLOCK_SHIFT;
}

/* Runs here what the master has not answered. The master may be alive and may have run them too, so
 * each is dated when it was sent: the master's run and its later writes then win the merge. */
void replica_run_forwards(struct replica *replica)
{
    uint64_t clock_ms = store_clock_ms(replica->store);
    uint64_t fired = flush_fired_version(store_flush_state(replica->store));
    struct forward *forward;

    gate_take_forwards(&replica->gate, &replica->forwards.queue);
    replica_fail_forwards(replica, replica->forwards.executed);
    if (forwards_front(&replica->forwards) == NULL)
        return;
    store_backdate_versions(replica->store);
    while ((forward = forwards_front(&replica->forwards)) != NULL) {
        uint64_t version = forward->sent_version;
        /* It cannot be dated before a flush that has fired since, which took the master's run. */
        if (version != 0 && version < fired) {
            replica_answer_forward(replica, NULL);
            continue;
        }
        if (version == 0)
            version = clock_ms << VERSION_CLOCK_SHIFT;
        else if (forward->command.operation == OPERATION_FLUSH)
            version = backdate_flush(&forward->command, version, clock_ms);
        store_observe_version(replica->store, version);
        store_execute(replica->store, &forward->command, deliver_own_result, replica);
        forwards_pop(&replica->forwards);
    }
    store_set_lease(replica->store, replica->gate.lease_ms);
}

uint64_t replica_headroom(const struct replica *replica)
{
    return SMALLER(replica->options.log_bytes, store_memory_limit(replica->store)) / 4;
}

void replica_abandon_writes(struct replica *replica)
{
    gate_void(&replica->gate);
    gate_take_forwards(&replica->gate, &replica->forwards.queue);
    replica_fail_forwards(replica, UINT64_MAX);
}

/* ---- Starting empty ---- */

void replica_start_discarding(struct replica *replica)
{
    replica_abandon_writes(replica);
    receipts_clear(&replica->receipts);
    quorum_start_empty(&replica->quorum);
    replica->has = replica->settled = 0;
    replica->slices_to_discard = store_slice_count(replica->store);
}

/* Not by a flush, which would empty the peer too. */
void replica_continue_discarding(struct replica *replica)
{
    for (int count = 0; count < DISCARD_SLICES_PER_STEP && replica->slices_to_discard > 0; count++)
        store_clear_slice(replica->store, --replica->slices_to_discard);
    if (replica->slices_to_discard > 0)
        return;
    store_forget_flushes(replica->store);
    backlog_forget_all(&replica->backlog);
}
