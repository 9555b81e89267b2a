/* Reads what save.c wrote into an empty store. The node takes up its old identity only once the
 * last frame has come. */
#include "replication/core/restart.h"
#include "replication/wire/state_format.h"

/* Frames are decoded a batch at a time, so that their cache misses overlap. */
#define BATCH_FRAMES 32
#define BODY_LIMIT (STORE_ITEM_SIZE_LIMIT + WIRE_FRAME_ALLOWANCE)

struct load {
    struct store *store;
    struct pair *pair;
    struct state_report *report;
    struct state_reader reader;
    struct saved_node node;
    enum {
        PART_TOMBSTONES,
        PART_ITEMS,
        PART_END
    } part;
    uint32_t filter_offset;
    uint64_t oldest_version;
};

/* ---- The clock ---- */

/* If the wall clock has gone back, the steady one gives the time since the save, or since the
 * machine started again. Either has passed for certain. */
static void resume_clock(struct load *load, struct moment now)
{
    const struct saved_node *node = &load->node;
    struct state_report *report = load->report;

    if (now.wall_ms >= node->wall_ms) {
        report->stopped_ms = now.wall_ms - node->wall_ms;
    } else {
        report->clock_back_ms = node->wall_ms - now.wall_ms;
        report->stopped_ms = now.steady_ms - (now.steady_ms >= node->steady_ms) * node->steady_ms;
    }
    store_restart_clock(load->store, now,
                        SMALLER(node->clock_ms + report->stopped_ms, WIRE_CLOCK_LIMIT - 1));
    store_observe_version(load->store, node->version);
}

/* ---- Frames ---- */

/* The peer has acknowledged none of the saved removals, so they all take the last place in the
 * saved order of changes. */
static void take_lost(struct load *load, const struct lost_tombstones *piece)
{
    if (load->pair != NULL)
        tombstones_restore_lost(&load->pair->replica.backlog.tombstones, piece, load->filter_offset,
                                load->node.version);
    load->filter_offset += piece->filter_length;
}

static void take_item(struct load *load, const struct change *change)
{
    enum arrival arrival = store_restore(load->store, change);

    if (arrival == ARRIVAL_OUTDATED)
        return;
    load->report->items++;
    load->report->too_large +=
        arrival == ARRIVAL_TOO_LARGE && change->entry.value_length != LENGTH_OF_LOST_VALUE;
    load->oldest_version = SMALLER(load->oldest_version, change->entry.version);
}

/* False if the frame is out of place. */
static bool take_frame(struct load *load, const struct frame *frame)
{
    if (load->part == PART_ITEMS && (frame->type == FRAME_PUT || frame->type == FRAME_REMOVE)) {
        take_item(load, &frame->change);
    } else if (load->part == PART_ITEMS && frame->type == FRAME_END) {
        load->part = PART_END;
    } else if (load->part == PART_TOMBSTONES && frame->type == FRAME_REMOVE) {
        if (load->pair != NULL)
            tombstones_add(&load->pair->replica.backlog.tombstones, &frame->change,
                           load->node.version);
    } else if (load->part == PART_TOMBSTONES && frame->type == FRAME_LOST) {
        take_lost(load, &frame->lost);
    } else if (load->part == PART_TOMBSTONES && frame->type == FRAME_FLUSH) {
        store_apply(load->store, &frame->change, true);
        load->part = PART_ITEMS;
    } else {
        return false;
    }
    return true;
}

static enum state_outcome take_large_frame(struct load *load, struct large_frame *large)
{
    enum state_outcome outcome = STATE_OK;

    while (outcome == STATE_OK && !large_frame_continue(large, load->store, &load->reader.stream))
        outcome = state_reader_next(&load->reader);
    if (outcome == STATE_OK) {
        store_prepare_change(load->store, &large->frame.change);
        outcome = take_frame(load, &large->frame) ? STATE_OK : STATE_DAMAGED;
    }
    large_frame_end(large);
    return outcome;
}

/* The stream ends within a frame of `size` bytes. Only an item may be longer than a filter's piece.
 */
static enum state_outcome read_on(struct load *load, size_t size)
{
    struct buffer *stream = &load->reader.stream;

    if (size >= LARGE_FRAME_MIN && buffer_length(stream) >= LARGE_FRAME_HEAD) {
        struct large_frame large = {0};
        if (stream->bytes[stream->start + WIRE_HEADER_SIZE - 1] == FRAME_PUT &&
            large_frame_start(&large, load->store, stream, size))
            return take_large_frame(load, &large);
        if (size > WIRE_TAIL_MAX + WIRE_FRAME_ALLOWANCE)
            return STATE_DAMAGED;
    }
    /* Nobody else does yet, and the index would keep every table that it has outgrown. */
    while (store_maintain(load->store))
        continue;
    return state_reader_next(&load->reader);
}

static enum state_outcome take_batch(struct load *load)
{
    struct buffer *stream = &load->reader.stream;
    struct frame frames[BATCH_FRAMES];
    uint64_t hashes[BATCH_FRAMES];
    enum wire_outcome decoded = WIRE_FRAME;
    size_t count = 0;
    size_t keys = 0;
    size_t size = 0;

    for (; count < BATCH_FRAMES; count++) {
        struct frame *frame = &frames[count];
        decoded =
            wire_decode(buffer_front(stream), buffer_length(stream), BODY_LIMIT, frame, &size);
        if (decoded != WIRE_FRAME)
            break;
        buffer_consume(stream, size);
        if (frame_has_change(frame)) {
            store_prepare_change(load->store, &frame->change);
            hashes[keys++] = frame->change.hash;
        }
    }
    store_prefetch(load->store, hashes, keys);
    for (size_t number = 0; number < count; number++) {
        if (!take_frame(load, &frames[number]))
            return STATE_DAMAGED;
    }
    if (decoded == WIRE_FRAME || load->part == PART_END)
        return STATE_OK;
    return decoded == WIRE_INCOMPLETE ? read_on(load, size) : STATE_DAMAGED;
}

/* ---- The node's place in the pair ---- */

/* An item that does not fit is this node's own affair, like a slave's eviction: the peer keeps it.
 */
static void prepare_pair(struct pair *pair, const struct saved_node *node)
{
    pair->replica.backlog.sends_evictions = false;
    pair->replica.backlog.acknowledged = node->acknowledged;
    pair->replica.backlog.has_had_peer = node->pairing_id != 0;
    pair->replica.backlog.last_removal = node->last_removal;
    pair->replica.backlog.last_gap = node->last_gap;
    if (node->bits & SAVED_SLAVE)
        store_set_headroom(pair->replica.store, replica_headroom(&pair->replica));
}

static void resume_pair(const struct load *load)
{
    const struct saved_node *node = &load->node;
    struct pair *pair = load->pair;
    struct restart *restart = &pair->restart;
    uint64_t clock_ms = store_clock_ms(load->store);
    bool has_grown = store_memory_limit(load->store) > node->memory_limit ||
                     store_options(load->store)->item_size_max > node->item_size_max;

    restart->age_ms = clock_ms - SMALLER(clock_ms, load->oldest_version >> VERSION_CLOCK_SHIFT);
    pair->replica.backlog.last_write =
        node->bits & SAVED_REPLICATING ? node->last_write : node->version;
    if (!(node->bits & SAVED_REPLICATING))
        return;
    restart->may_be_old = restart->waits = restart->peer_may_serve = node->bits & SAVED_MAY_BE_OLD;
    restart->was_last = !restart->may_be_old && node->pairing_id != 0;
    load->report->waits = restart->waits && !pair->replica.quorum.in_force;
    pair->is_slave = node->bits & SAVED_SLAVE;
    /* Only a peer knows the id. Two nodes with copies of a lone node's file must not share one. */
    if (node->pairing_id != 0)
        pair->id = node->id;
    pair->peer_id = node->peer_id;
    pair->pairing_id = node->pairing_id;
    pair->lineage = node->lineage;
    pair->lost_link = node->lost_link;
    pair->term = node->term;
    /* Without a mark it gets a full copy, and so the items that it had no room for until now. */
    pair->replica.has = restart->may_be_old && has_grown && node->last_gap != 0 ? 0 : node->has;
    pair->replica.settled = node->settled;
    pair->replica.forwards.answered = pair->replica.forwards.last_sent = node->forwarded;
    pair->replica.receipts.executed = node->executed;
    pair->replica.backlog.last_change = node->last_change;
    restart->had_witness = node->witness_id != 0 && node->witness_epoch != 0;
    if (restart->had_witness) {
        pair->replica.quorum.node = node->witness_id;
        pair->replica.quorum.epoch = node->witness_epoch;
    }
    store_set_tie_bit(load->store, node->id > node->peer_id);
}

static enum state_outcome load_frames(struct load *load, struct moment now)
{
    struct state_report *report = load->report;
    enum state_outcome outcome = STATE_OK;

    resume_clock(load, now);
    if (load->pair != NULL)
        prepare_pair(load->pair, &load->node);
    while (outcome == STATE_OK && load->part != PART_END)
        outcome = take_batch(load);
    if (outcome != STATE_OK) {
        restart_discard(load->store, load->pair);
        store_restart_clock(load->store, now, now.wall_ms);
        return outcome;
    }
    report->evicted = report->items - report->too_large - store_item_count(load->store);
    if (load->pair != NULL)
        resume_pair(load);
    return STATE_OK;
}

enum state_outcome restart_load(struct store *store, struct pair *pair, struct moment now,
                                const struct state_source *source, struct state_report *report)
{
    struct load load = {store, pair, report, {.source = source}, .oldest_version = UINT64_MAX};

    *report = (struct state_report){0};
    enum state_outcome outcome = state_reader_start(&load.reader, &load.node);
    if (outcome == STATE_OK && pair == NULL && (load.node.bits & SAVED_MAY_BE_OLD))
        outcome = STATE_NEEDS_PEER;
    if (outcome == STATE_OK)
        outcome = load_frames(&load, now);
    buffer_free(&load.reader.stream);
    return outcome;
}
