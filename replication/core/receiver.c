#include "replication/core/receiver.h"

#include <inttypes.h>

#include "replication/core/sender.h"

/* Frames are decoded a batch at a time, so that their cache misses overlap. */
#define BATCH_FRAMES 32
#define PASS_SLICES_PER_STEP 8
/* Left free before each batch. A slave that runs the batch itself may evict, which takes versions,
 * and must still stay below the writes that followed the batch here. */
#define RERUN_VERSIONS 1024
/* The clocks agreed when the link began, and neither follows its wall clock. */
#define CLOCK_JUMP_MAX_MS (UINT64_C(24) * 60 * 60 * 1000)

static const char out_of_turn[] = "it sent a frame out of turn";

/* ---- The peer's scan ---- */

static bool is_suspect(void *lost, const struct entry *entry)
{
    return lost_tombstones_cover(lost, entry);
}

static void start_pass(struct receiving *receiving, int pass)
{
    receiving->pass = pass;
    receiving->next_slice = 0;
}

static void continue_pass(struct session *session)
{
    struct replica *replica = session->replica;
    struct receiving *receiving = &session->receiving;
    uint32_t slices = store_slice_count(replica->store);
    uint32_t stop = SMALLER(receiving->next_slice + PASS_SLICES_PER_STEP, slices);

    receiving->heard_ms = replica->now.steady_ms;
    for (; receiving->next_slice < stop; receiving->next_slice++) {
        if (receiving->pass == PASS_SUSPECT)
            store_suspect_slice(replica->store, receiving->next_slice, is_suspect,
                                &receiving->lost);
        else
            receiving->dropped += store_drop_suspects_slice(replica->store, receiving->next_slice);
    }
    if (stop < slices)
        return;
    buffer_free(&receiving->filter);
    if (receiving->pass == PASS_DROP) {
        log_line(receiving->dropped > 0 ? LOG_WARNINGS : LOG_EVENTS,
                 "replication: peer %s lost track of some removals (see --removal-buffer); "
                 "dropped %" PRIu64 " items that it may have removed",
                 replica->stats.peer, receiving->dropped);
        receiving->in_scan = false;
    }
    receiving->pass = PASS_NONE;
}

/* Once the filter is whole, the items that it covers are marked as suspect. */
static const char *take_lost(struct receiving *receiving, const struct lost_tombstones *piece,
                             uint32_t whole_length)
{
    size_t length = buffer_length(&receiving->filter) + piece->filter_length;

    if (!receiving->in_scan || receiving->has_suspects || length > whole_length)
        return out_of_turn;
    /* The first piece has the oldest versions, and only they are sure to be in all the pieces. */
    if (buffer_length(&receiving->filter) == 0)
        receiving->lost = *piece;
    buffer_reserve(&receiving->filter, whole_length - buffer_length(&receiving->filter));
    buffer_append(&receiving->filter, piece->filter, piece->filter_length);
    if (length < whole_length)
        return NULL;
    receiving->lost.filter = buffer_front(&receiving->filter);
    receiving->lost.filter_length = whole_length;
    receiving->has_suspects = true;
    start_pass(receiving, PASS_SUSPECT);
    return NULL;
}

static const char *begin_scan(struct session *session, const struct lost_tombstones *lost)
{
    struct receiving *receiving = &session->receiving;

    session->replica->stats.catch_ups += receiving->had_scan || receiving->in_scan;
    receiving->in_scan = true;
    receiving->has_suspects = false;
    receiving->status.percent = 0;
    receiving->dropped = 0;
    buffer_free(&receiving->filter);
    return lost->version != 0 ? take_lost(receiving, lost, lost->filter_length) : NULL;
}

static const char *end_scan(struct receiving *receiving)
{
    if (!receiving->in_scan)
        return out_of_turn;
    receiving->had_scan = true;
    receiving->in_scan = receiving->has_suspects;
    if (receiving->has_suspects)
        start_pass(receiving, PASS_DROP);
    return NULL;
}

/* ---- Changes ---- */

/* A patch that cannot be resolved counts as an item that did not fit. The caller releases the blob.
 */
static struct change resolve(struct session *session, const struct change *patch,
                             char small[BLOB_MIN_LENGTH])
{
    struct change put = *patch;

    if (!store_resolve_patch(session->replica->store, &put, small)) {
        put.entry.value = NULL;
        put.entry.value_length = LENGTH_OF_LOST_VALUE;
    }
    put.entry.patch.base = 0;
    return put;
}

static bool is_patch(const struct change *change)
{
    return change->kind == CHANGE_PUT && change->entry.patch.base != 0;
}

static void apply(struct session *session, const struct change *change)
{
    replica_apply(session->replica, change, !session->agreement.is_master);
}

/* With a result, the patch is the answer to the oldest forwarded command. */
static void apply_patch(struct session *session, const struct change *patch, struct result *result)
{
    char small[BLOB_MIN_LENGTH];
    struct change put = resolve(session, patch, small);

    apply(session, &put);
    if (result != NULL) {
        const struct command *command = &forwards_front(&session->replica->forwards)->command;
        result->value = put.entry.value;
        result->blob = put.entry.blob;
        if (put.entry.value_length != LENGTH_OF_LOST_VALUE)
            result->value_length = put.entry.value_length;
        else if (command->options & WITH_VALUE)
            *result = (struct result){.status = STATUS_NO_MEMORY};
        replica_answer_forward(session->replica, result);
    }
    blob_release(put.entry.blob);
}

/* ---- Forwarded commands ---- */

struct answering {
    struct session *session;
    const struct frame *request;
};

/* An answer brings the key's state, so that the slave never has the one without the other. It need
 * not if the command changed nothing and the stream has had no gap. A receipt needs it only for its
 * value, since it comes after a scan. */
static void send_answer(void *context, const struct result *result, const struct change *state)
{
    const struct answering *answering = context;
    const struct frame *request = answering->request;
    struct session *session = answering->session;
    struct answer answer = {.result = *result, .with_value = request->command.options & WITH_VALUE};
    bool may_omit = session->agreement.wire_version > 1 && !answer.with_value;

    if (request->command.value_length == LENGTH_OF_LOST_VALUE && result->status == STATUS_TOO_LARGE)
        answer.result.status = STATUS_NO_MEMORY;
    answer.stateless = may_omit && state->kind == CHANGE_PUT &&
                       state->entry.version == result->version &&
                       session->sending.phase == STREAMING;
    answer.echoes = may_omit && result->status == STATUS_OK && state->kind == CHANGE_PUT &&
                    request->command.operation >= OPERATION_SET &&
                    request->command.operation <= OPERATION_REPLACE;
    backlog_add_answer(&session->replica->backlog, request->number, &answer, state);
    answer.stateless = may_omit;
    answer.echoes = false;
    receipts_add(&session->replica->receipts, request->number, &answer, state);
}

bool receiver_has_stalled(const struct session *session)
{
    return session->replica->now.steady_ms - session->receiving.alive_ms >
           session->agreement.timeout_ms / 4;
}

/* A slave that has given up has run its forwards itself, and a run here would undo its later
 * writes. It sends none during a stall, so that is three quarters of the timeout after it sent them
 * at the soonest. A link that is merely slow brings old forwards too, but without a stall. */
static bool is_late(const struct session *session)
{
    const struct receiving *receiving = &session->receiving;

    return receiving->batch_ms != 0 &&
           receiving->batch_ms + session->agreement.timeout_ms / 8 * 5 <
               store_clock_ms(session->replica->store) &&
           (receiving->stall_end_ms > receiving->batch_ms || receiver_has_stalled(session));
}

static const char *execute_forwarded(struct session *session, const struct frame *frame)
{
    struct receipts *receipts = &session->replica->receipts;

    if (!session->agreement.is_master || !session->handed_over)
        return out_of_turn;
    if (session->agreement.wire_version == 1)
        receipts_limit(receipts);
    else if (receipts->count >= WIRE_WINDOW || receipts->reads >= WIRE_WINDOW_READS)
        return "it forwarded more commands than the window allows";
    session->receiving.is_late |= is_late(session);
    /* A master that is stopping leaves them to the slave, which runs them once it is promoted. */
    if (session->replica->stop_by_ms == 0 && !session->receiving.is_late)
        store_answer(session->replica->store, &frame->command, send_answer,
                     &(struct answering){session, frame});
    return NULL;
}

static void take_answer(struct session *session, const struct frame *frame)
{
    struct forwards *forwards = &session->replica->forwards;

    session->receiving.answers++;
    /* A receipt may be for a command that is settled already. */
    if (frame->number != forwards->answered + 1 || frame->number > forwards->last_sent)
        return;
    /* The scan before a receipt has brought a later state than the receipt's own. */
    bool applies = !frame->answer.stateless && frame->number > forwards->executed;
    struct result result = frame->answer.result;
    struct change change = frame->change;
    if (applies && is_patch(&change)) {
        apply_patch(session, &change, &result);
        return;
    }
    if (applies && frame->answer.echoes) {
        const struct command *command = &forwards_front(forwards)->command;
        change.entry.value = command->value;
        change.entry.blob = command->blob;
        change.entry.value_length = result.value_length = command->value_length;
    }
    if (applies)
        apply(session, &change);
    replica_answer_forward(session->replica, &result);
}

/* ---- The rest ---- */

static const char *take_status(struct session *session, const struct link_status *status)
{
    struct replica *replica = session->replica;
    struct receiving *receiving = &session->receiving;

    if (status->has > store_version(replica->store) || (status->mark != 0 && receiving->in_scan))
        return out_of_turn;
    receiving->status = *status;
    receiving->owes_reply |= status->wants_reply;
    quorum_take_status(&replica->quorum, status, replica->now.steady_ms);
    store_advance_clock(replica->store, status->clock_ms, false);
    store_observe_version(replica->store, status->mark);
    replica->has = LARGER(replica->has, status->mark);
    /* Removals are forgotten only by a node that has all of its peer's items: a stranger will be
     * told to drop whatever this node lacks. */
    if (replica->has != 0) {
        replica->settled = LARGER(replica->settled, LARGER(replica->has, status->has));
        backlog_acknowledge(&replica->backlog, status->has);
        atomic_raise(&replica->backlog.last_removal,
                     status->extended ? status->last_removal : replica->has);
    }
    sender_confirm(session, status->has);
    receipts_acknowledge(&replica->receipts, status->answers);
    gate_confirm(&replica->gate, status->has);
    session->complete |= status->paired && session->handed_over;
    return NULL;
}

static const char *take_handover(struct session *session)
{
    if (!session->agreement.is_master || session->handed_over || !session->receiving.had_scan ||
        session->receiving.in_scan)
        return out_of_turn;
    session->handed_over = session->complete = true;
    return NULL;
}

static void take_hints(struct session *session, const char *keys, uint32_t length)
{
    for (uint32_t offset = 0; offset < length; offset += 1U + (uint8_t)keys[offset]) {
        store_warm(session->replica->store, keys + offset + 1, (uint8_t)keys[offset]);
        session->replica->stats.hints_received++;
    }
}

static const char *take_frame(struct session *session, const struct frame *frame)
{
    switch (frame->type) {
    case FRAME_PUT:
        session->replica->stats.copy_items_received += session->receiving.in_scan;
        /* fall through */
    case FRAME_REMOVE:
    case FRAME_FLUSH:
        if (is_patch(&frame->change))
            apply_patch(session, &frame->change, NULL);
        else
            apply(session, &frame->change);
        return NULL;
    case FRAME_FORWARD:
        return execute_forwarded(session, frame);
    case FRAME_ANSWER:
        take_answer(session, frame);
        return NULL;
    case FRAME_STATUS:
        return take_status(session, &frame->status);
    case FRAME_HINTS:
        take_hints(session, frame->hints.keys, frame->hints.length);
        return NULL;
    case FRAME_BEGIN:
        return begin_scan(session, &frame->lost);
    case FRAME_LOST:
        return take_lost(&session->receiving, &frame->lost, frame->lost.whole_length);
    case FRAME_SWITCH:
        session->receiving.switch_step = frame->switch_step;
        return NULL;
    case FRAME_BATCH:
        session->receiving.batch_ms = frame->batch.version >> VERSION_CLOCK_SHIFT;
        store_observe_version(session->replica->store,
                              LARGER(frame->batch.version, store_version(session->replica->store)) +
                                  RERUN_VERSIONS);
        receipts_acknowledge(&session->replica->receipts, frame->batch.answers);
        return NULL;
    case FRAME_END:
        return end_scan(&session->receiving);
    case FRAME_HANDOVER:
        return take_handover(session);
    case FRAME_OPTIONAL:
        return NULL;
    default:
        return out_of_turn;
    }
}

/* The latest moment, on the pair's clock, that the frame would have this node adopt. */
static uint64_t latest_ms(const struct frame *frame)
{
    uint64_t version = 0;

    if (frame_has_change(frame))
        version = frame->change.kind == CHANGE_FLUSH
                      ? LARGER(frame->change.flush.version, frame->change.flush.floor)
                      : frame->change.entry.version;
    else if (frame->type == FRAME_BATCH)
        version = frame->batch.version;
    else if (frame->type == FRAME_STATUS)
        version = LARGER(frame->status.mark, frame->status.clock_ms << VERSION_CLOCK_SHIFT);
    return version >> VERSION_CLOCK_SHIFT;
}

static void prepare(struct session *session, struct frame *frame)
{
    if (frame_has_change(frame))
        store_prepare_change(session->replica->store, &frame->change);
    else if (frame->type == FRAME_FORWARD)
        store_prepare(session->replica->store, &frame->command);
}

/* Consumes the frames, whose bytes stay in place. A batch ends where a pass may have to begin, and
 * before a large value. */
static size_t decode_batch(struct session *session, struct frame *frames,
                           enum wire_outcome *outcome)
{
    struct buffer *input = &session->input;
    size_t count = 0;

    while (count < BATCH_FRAMES) {
        struct frame *frame = &frames[count];
        size_t size;
        *outcome = wire_decode(buffer_front(input), buffer_length(input), session->frame_limit,
                               frame, &size);
        session->receiving.awaited = 0;
        if (size >= LARGE_FRAME_MIN && *outcome != WIRE_TOO_LONG) {
            session->receiving.awaited = LARGE_FRAME_HEAD;
            if (count > 0 || buffer_length(input) < LARGE_FRAME_HEAD ||
                large_frame_start(&session->receiving.large, session->replica->store, input, size))
                break;
            if (size > WIRE_TAIL_MAX + LARGE_FRAME_HEAD)
                *outcome = WIRE_MALFORMED;
        }
        session->receiving.awaited = *outcome == WIRE_INCOMPLETE ? size : 0;
        if (*outcome != WIRE_FRAME)
            break;
        buffer_consume(input, size);
        count++;
        prepare(session, frame);
        if (frame->type == FRAME_BEGIN || frame->type == FRAME_LOST || frame->type == FRAME_END)
            break;
    }
    return count;
}

static void prefetch(struct session *session, const struct frame *frames, size_t count)
{
    uint64_t hashes[BATCH_FRAMES];
    size_t keys = 0;

    for (const struct frame *frame = frames; frame < frames + count; frame++) {
        if (frame_has_change(frame))
            hashes[keys++] = frame->change.hash;
        else if (frame->type == FRAME_FORWARD)
            hashes[keys++] = frame->command.hash;
    }
    if (keys > 1)
        store_prefetch(session->replica->store, hashes, keys);
}

static const char *take_frames(struct session *session, const struct frame *frames, size_t count)
{
    const char *error = NULL;

    prefetch(session, frames, count);
    for (size_t number = 0; number < count && error == NULL; number++) {
        if (latest_ms(&frames[number]) >
            store_clock_ms(session->replica->store) + CLOCK_JUMP_MAX_MS)
            return "its clock has jumped ahead by more than a day";
        error = take_frame(session, &frames[number]);
    }
    return error;
}

static const char *take_batch(struct session *session)
{
    struct frame frames[BATCH_FRAMES];
    enum wire_outcome outcome;
    const char *error = take_frames(session, frames, decode_batch(session, frames, &outcome));

    if (error != NULL)
        return error;
    if (outcome == WIRE_TOO_LONG)
        return "it sent a frame longer than its -I allows";
    return outcome == WIRE_MALFORMED ? "it sent a malformed frame" : NULL;
}

static const char *take_large_frame(struct session *session)
{
    struct large_frame *large = &session->receiving.large;

    if (!large_frame_continue(large, session->replica->store, &session->input))
        return NULL;
    session->receiving.awaited = 0;
    prepare(session, &large->frame);
    const char *error = take_frames(session, &large->frame, 1);
    large_frame_end(large);
    return error;
}

/* Answers go into the backlog whatever its size, so a master with a full one takes no more
 * commands. A slave never pauses for long, which is why the two cannot wait for each other. */
bool receiver_is_paused(struct session *session)
{
    return session->receiving.pass != PASS_NONE ||
           (session->agreement.is_master && session->handed_over &&
            backlog_size(&session->replica->backlog).over_limit);
}

static bool can_decode(struct session *session)
{
    size_t awaited = session->receiving.large.missing > 0 ? 1 : session->receiving.awaited;
    return buffer_length(&session->input) >= LARGER(awaited, 1) && !receiver_is_paused(session);
}

bool receiver_has_work(struct session *session)
{
    return session->receiving.pass != PASS_NONE || can_decode(session);
}

const char *receiver_step(struct session *session)
{
    const char *error = NULL;

    if (session->receiving.pass != PASS_NONE)
        continue_pass(session);
    while (error == NULL && can_decode(session))
        error =
            session->receiving.large.missing > 0 ? take_large_frame(session) : take_batch(session);
    return error;
}
