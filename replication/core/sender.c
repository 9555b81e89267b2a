/* Every step takes the backlog before it writes a slice or a status. That order carries two
 * promises: an answer arrives before any slice that shows its effect, and an acknowledgement
 * arrives after every change that was made without knowing what it acknowledges. */
#include "replication/core/sender.h"

#include <inttypes.h>

#include "replication/core/receiver.h"

#define SCAN_BYTES_PER_STEP (128U << 10)
#define SCAN_SLICES_PER_STEP 8
#define LAZY_STATUS_MS 10
#define HEARTBEAT_MAX_MS 100
#define REPORT_INTERVAL_MS 1000
/* After this long with nothing to send, the buffers are given back. */
#define QUIET_MS 10000
/* How long writes wait for room in the backlog before the stream gives up. */
#define PATIENCE_MS 100
/* A scan that follows a failed one must end, so writes wait for as long as the peer reads at all.
 * They wait in small steps, behind a short backlog. */
#define RETRY_PATIENCE_MS 1000
#define RETRY_BACKLOG_BYTES (1U << 20)

/* Under --sync writes wait for as long as the link lasts, so only what cannot wait overflows the
 * backlog: the evictions after cache_memlimit. */
#define SYNC_EXCESS_BYTES (4U << 20)

struct checkpoint {
    uint64_t mark;
    uint64_t bytes;
};

uint64_t sender_backlog_limit(const struct session *session)
{
    uint64_t bytes = session->replica->options.log_bytes;
    return (bytes - SMALLER(bytes / 2, OUTPUT_LOW_WATER)) / 2;
}

uint8_t sender_percent(const struct session *session)
{
    const struct sending *sending = &session->sending;
    if (sending->phase != SCANNING)
        return sending->phase == STREAMING ? 100 : 0;
    return (uint8_t)(sending->next_slice * UINT64_C(100) /
                     store_slice_count(session->replica->store));
}

bool sender_is_current(const struct session *session)
{
    const struct sending *sending = &session->sending;
    return sending->phase == STREAMING && sending->first_mark != 0 &&
           session->replica->backlog.acknowledged >= sending->first_mark;
}

/* ---- Scans ---- */

static void begin_scan(struct session *session)
{
    struct replica *replica = session->replica;
    struct sending *sending = &session->sending;
    uint64_t limit = sender_backlog_limit(session);

    backlog_set_limit(&replica->backlog,
                      sending->failed_scans > 0 ? SMALLER(limit, RETRY_BACKLOG_BYTES) : limit);
    bool has_lost = backlog_begin_scan(&replica->backlog, sending->since,
                                       session->peer_is_fresh && sending->scans == 0,
                                       session->agreement.wire_version, &session->output);
    sending->scan_since = has_lost ? 0 : sending->since;
    sending->owes_lost = has_lost && session->agreement.wire_version > 1;
    sending->filter_offset = 0;
    wire_put_change(&session->output, &(struct change){.kind = CHANGE_FLUSH,
                                                       .flush = store_flush_state(replica->store)});
    /* An empty node must not scan the peer's items back to it as they arrive. */
    bool has_nothing =
        store_item_count(replica->store) == 0 || replica->backlog.last_write <= sending->scan_since;
    sending->next_slice = has_nothing ? store_slice_count(replica->store) : 0;
    sending->phase = SCANNING;
    sending->first_mark = 0;
    sending->reported_ms = replica->now.steady_ms;
    replica->stats.catch_ups += sending->scans++ > 0;
}

void sender_start(struct session *session)
{
    struct replica *replica = session->replica;

    /* In version 1 each receipt brings its key's state. From version 2 on, the scan does that. */
    session->sending.owes_receipts = session->agreement.wire_version > 1;
    if (!session->sending.owes_receipts)
        receipts_repeat(&replica->receipts, &session->output);
    backlog_confirm_bytes(&replica->backlog, replica->gate.mode == GATE_SYNC
                                                 ? replica->backlog.taken_bytes
                                                 : UINT64_MAX);
    begin_scan(session);
}

static void send_scanned(void *context, const struct change *change)
{
    struct session *session = context;
    wire_put_change(&session->output, change);
    session->replica->stats.copy_items_sent += change->kind == CHANGE_PUT;
}

static void continue_scan(struct session *session)
{
    struct replica *replica = session->replica;
    struct sending *sending = &session->sending;
    uint32_t slices = store_slice_count(replica->store);
    uint32_t stop = SMALLER(sending->next_slice + SCAN_SLICES_PER_STEP, slices);
    size_t enough = spool_length(&session->output) + SCAN_BYTES_PER_STEP;

    if (sending->owes_lost) {
        sending->owes_lost =
            backlog_put_lost(&replica->backlog, &sending->filter_offset, &session->output);
        return;
    }
    while (sending->next_slice < stop && spool_length(&session->output) < enough)
        store_scan_slice(replica->store, sending->next_slice++, sending->scan_since, send_scanned,
                         session);

    if (sending->next_slice == slices) {
        backlog_set_streaming(&replica->backlog, true);
        backlog_set_limit(&replica->backlog, sender_backlog_limit(session));
        /* Evictions that the scan came too late for belong before its end. */
        backlog_take(&replica->backlog, &session->output);
        if (sending->owes_receipts)
            receipts_repeat(&replica->receipts, &session->output);
        sending->owes_receipts = false;
        wire_put_empty(&session->output, FRAME_END);
        sending->phase = STREAMING;
        sending->failed_scans = 0;
    }
}

static void report_progress(struct session *session)
{
    struct replica *replica = session->replica;
    bool sends = session->sending.phase == SCANNING;

    if (!sends && !session->receiving.in_scan)
        session->sending.reported_ms = replica->now.steady_ms;
    if (replica->now.steady_ms - session->sending.reported_ms < REPORT_INTERVAL_MS)
        return;
    session->sending.reported_ms = replica->now.steady_ms;
    log_event("replication: copy %u%% done (%" PRIu64 " items %s)",
              sends ? sender_percent(session) : session->receiving.status.percent,
              sends ? replica->stats.copy_items_sent : replica->stats.copy_items_received,
              sends ? "sent" : "received");
}

/* ---- A peer that does not keep up ---- */

static bool patience_is_over(struct session *session)
{
    const struct sending *sending = &session->sending;
    uint64_t now = session->replica->now.steady_ms;
    /* A handover needs both nodes between scans at once, which two that keep overflowing miss. */
    bool delays_handover = !session->paired && sending->scans > 1;

    if (session->replica->gate.mode == GATE_SYNC)
        return backlog_size(&session->replica->backlog).copied_bytes >
               sender_backlog_limit(session) + SYNC_EXCESS_BYTES;
    if ((sending->phase == SCANNING && sending->failed_scans > 0) || delays_handover)
        return now - LARGER(sending->progress_ms, sending->full_since_ms) >= RETRY_PATIENCE_MS;
    return now - sending->full_since_ms >= PATIENCE_MS;
}

static void check_full_backlog(struct session *session)
{
    struct replica *replica = session->replica;
    struct sending *sending = &session->sending;

    if (!backlog_is_full(&replica->backlog))
        return;
    if (sending->full_since_ms == 0)
        sending->full_since_ms = replica->now.steady_ms;
    if (!patience_is_over(session))
        return;

    uint64_t complete = backlog_set_streaming(&replica->backlog, false);
    if (sending->phase == STREAMING)
        sending->since = complete;
    else
        sending->failed_scans++;
    sending->phase = SCAN_NEEDED;
    replica->stats.overflows++;
    if (log_limit_allows(&replica->overflow_warning, replica->now.steady_ms))
        log_warning("replication: peer %s is more than --replication-buffer behind; it will catch "
                    "up by a scan",
                    replica->stats.peer);
}

/* ---- Status ---- */

void sender_confirm(struct session *session, uint64_t version)
{
    struct buffer *checkpoints = &session->sending.checkpoints;
    const struct checkpoint *last = NULL;

    while (buffer_length(checkpoints) > 0) {
        const struct checkpoint *next = (const void *)(checkpoints->bytes + checkpoints->start);
        if (next->mark > version)
            break;
        last = next;
        buffer_consume(checkpoints, sizeof *next);
    }
    if (last != NULL)
        backlog_confirm_bytes(&session->replica->backlog, last->bytes);
}

/* Answers take room without taking a version, so a checkpoint may repeat the last one's mark. */
static void add_checkpoint(struct session *session, uint64_t mark)
{
    struct sending *sending = &session->sending;
    struct checkpoint checkpoint = {mark, session->replica->backlog.taken_bytes};

    if (checkpoint.bytes != sending->checkpoint_bytes)
        buffer_append(&sending->checkpoints, &checkpoint, sizeof checkpoint);
    sending->checkpoint_bytes = checkpoint.bytes;
}

static uint32_t heartbeat_ms(const struct session *session)
{
    return SMALLER(session->agreement.timeout_ms / 8,
                   session->replica->quorum.in_force ? QUORUM_HEARTBEAT_MS : HEARTBEAT_MAX_MS);
}

/* `taken` is the last version that the output covers, and `news` says that it has just grown. */
static uint32_t send_status(struct session *session, uint64_t taken, bool news)
{
    struct replica *replica = session->replica;
    struct sending *sending = &session->sending;
    const struct link_status *last = &sending->status;
    bool streaming = sending->phase == STREAMING;
    struct link_status status = {
        .clock_ms = store_clock_ms(replica->store),
        .mark = streaming ? taken : 0,
        .has = replica->has,
        .answers = session->receiving.answers,
        .percent = sender_percent(session),
        .paired = session->paired && streaming,
        .extended = session->agreement.wire_version > 1,
        .last_removal = replica->backlog.last_removal,
        .leases = replica->quorum.in_force,
        .asked_ms =
            replica->quorum.in_force && replica->stop_by_ms == 0 ? replica->now.steady_ms : 0,
        .echoed_ms = replica->quorum.peer_asked_ms,
    };
    bool new_mark = status.mark > last->mark;
    bool awaited = replica->gate.mode == GATE_SYNC || replica->stop_by_ms != 0 ||
                   (streaming && sending->first_mark == 0);
    bool changed = new_mark || status.has != last->has || status.answers != last->answers;

    status.wants_reply = (new_mark && awaited) || status.paired != last->paired ||
                         (status.asked_ms == 0) != (last->asked_ms == 0);
    uint64_t due_ms = sending->status_ms + (changed ? LAZY_STATUS_MS : heartbeat_ms(session));
    if (!news && !status.wants_reply && !session->receiving.owes_reply &&
        replica->now.steady_ms < due_ms)
        return (uint32_t)(due_ms - replica->now.steady_ms);

    if (news) {
        sending->news_ms = replica->now.steady_ms;
    } else if (replica->now.steady_ms - sending->news_ms > QUIET_MS &&
               spool_length(&session->output) == 0) {
        spool_free(&session->output);
        backlog_shrink(&replica->backlog);
    }
    wire_put_status(&session->output, &status);
    if (replica->gate.mode == GATE_SYNC && streaming)
        add_checkpoint(session, status.mark);
    sending->status = status;
    sending->status_ms = replica->now.steady_ms;
    session->receiving.owes_reply = false;
    if (sending->first_mark == 0)
        sending->first_mark = status.mark;
    return heartbeat_ms(session);
}

void sender_put_mark(struct session *session)
{
    send_status(session, backlog_take(&session->replica->backlog, &session->output), true);
}

/* Times one unacknowledged version after another. */
static void time_lag(struct session *session)
{
    struct replica *replica = session->replica;
    uint64_t version = store_version(replica->store);

    if (session->sending.lag_version > replica->backlog.acknowledged)
        return;
    session->sending.lag_version = version > replica->backlog.acknowledged ? version : 0;
    session->sending.lag_since_ms = replica->now.steady_ms;
}

/* ---- The step ---- */

/* Each node has now sent the other all it had, so the slave can stop writing for itself. */
static bool may_hand_over(const struct session *session)
{
    return !session->agreement.is_master && !session->handed_over &&
           session->sending.phase == STREAMING && session->receiving.had_scan &&
           !session->receiving.in_scan;
}

/* A slave with less room than its master may lose the item before the answer comes. */
static bool lacks_item(void *context, const struct command *command)
{
    const struct session *session = context;
    return session->agreement.wire_version > 1 &&
           (session->slave_headroom == 0 || !store_has_key(session->replica->store, command));
}

/* A command that this node ends up running itself is dated in the middle of the millisecond in
 * which it was sent: after the master's writes so far, and before the master's run of it. */
static void send_forwards(struct session *session)
{
    struct replica *replica = session->replica;
    struct batch batch = {(2 * store_clock_ms(replica->store) + 1) << (VERSION_CLOCK_SHIFT - 1),
                          session->receiving.answers};

    if (forwards_all_sent(&replica->forwards))
        gate_take_forwards(&replica->gate, &replica->forwards.queue);
    if (!forwards_can_send(&replica->forwards) || receiver_has_stalled(session))
        return;
    if (session->agreement.wire_version > 1)
        wire_put_batch(&session->output, &batch);
    replica->stats.forwarded +=
        forwards_send(&replica->forwards, batch.version, lacks_item, session, &session->output);
}

static uint32_t fill_output(struct session *session)
{
    struct replica *replica = session->replica;
    struct sending *sending = &session->sending;
    size_t before = spool_length(&session->output);

    sending->full_since_ms = 0;
    if (sending->phase == SCAN_NEEDED)
        begin_scan(session);
    if (sending->phase == SCANNING) {
        backlog_take(&replica->backlog, &session->output);
        continue_scan(session);
    }
    bool hands_over = may_hand_over(session);
    if (hands_over && replica->gate.mode < GATE_FORWARD)
        gate_set_mode(&replica->gate, GATE_FORWARD);

    uint64_t taken = backlog_take(&replica->backlog, &session->output);
    if (hands_over) {
        replica->backlog.reports_rejects = false;
        replica->backlog.sends_evictions = false;
        wire_put_empty(&session->output, FRAME_HANDOVER);
        session->handed_over = true;
        replica_fail_forwards(replica, replica->forwards.executed);
    }
    if (session->handed_over && !session->agreement.is_master)
        send_forwards(session);
    replica->stats.hints_sent += gate_take_hints(&replica->gate, &session->output);

    uint32_t wait_ms = send_status(session, taken, spool_length(&session->output) > before);
    return sending->phase == SCANNING ? 0 : wait_ms;
}

uint32_t sender_step(struct session *session)
{
    time_lag(session);
    report_progress(session);
    if (spool_length(&session->output) < OUTPUT_LOW_WATER)
        return fill_output(session);
    check_full_backlog(session);
    return backlog_is_full(&session->replica->backlog) ? LAZY_STATUS_MS : heartbeat_ms(session);
}
