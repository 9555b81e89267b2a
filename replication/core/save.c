/* Writes a node's state: the record, the tombstones, the filter of lost ones, the flush state, the
 * items, and END. */
#include "replication/core/restart.h"
#include "replication/wire/state_format.h"

static void describe_pair(const struct pair *pair, struct saved_node *node)
{
    const struct restart *restart = &pair->restart;
    const struct quorum *quorum = &pair->replica.quorum;
    bool may_be_old = restart->may_be_old || restart->peer_may_serve || pair->spare ||
                      quorum->standing == STANDING_REFUSED;

    node->bits = SAVED_REPLICATING | (pair->is_slave ? SAVED_SLAVE : 0) |
                 (may_be_old ? SAVED_MAY_BE_OLD : 0);
    node->id = pair->id;
    node->peer_id = pair->peer_id;
    node->pairing_id = pair->pairing_id;
    node->lineage = pair->lineage;
    node->lost_link = pair->lost_link;
    node->term = pair->term;
    node->has = pair->replica.has;
    node->acknowledged = pair->replica.backlog.acknowledged;
    node->settled = pair->replica.settled;
    node->last_write = pair->replica.backlog.last_write;
    node->last_removal = pair->replica.backlog.last_removal;
    node->last_gap = pair->replica.backlog.last_gap;
    node->forwarded = LARGER(pair->replica.forwards.last_sent, pair->replica.forwards.answered);
    node->executed = pair->replica.receipts.executed;
    node->last_change = pair->replica.backlog.last_change;
    node->witness_id = quorum->in_force ? quorum->node : 0;
    node->witness_epoch = quorum->in_force ? quorum->epoch : 0;
}

static void put_change(void *context, const struct change *change)
{
    struct state_writer *writer = context;

    writer->items += change->kind == CHANGE_PUT;
    wire_put_change(&writer->stream, change);
    state_writer_flush(writer);
}

static void put_tombstones(struct state_writer *writer, struct backlog *backlog)
{
    uint32_t offset = 0;

    tombstones_visit(&backlog->tombstones, 0, put_change, writer);
    for (bool more = backlog->tombstones.lost_position != 0; more; state_writer_flush(writer))
        more = backlog_put_lost(backlog, &offset, &writer->stream);
}

bool restart_save(struct store *store, struct pair *pair, struct moment now,
                  const struct state_sink *sink)
{
    struct state_writer writer = {.sink = sink};
    uint32_t slices = store_slice_count(store);

    store_tick(store, now);
    struct saved_node node = {
        .clock_ms = store_clock_ms(store),
        .wall_ms = now.wall_ms,
        .steady_ms = now.steady_ms,
        .version = store_version(store),
        .memory_limit = store_memory_limit(store),
        .item_size_max = store_options(store)->item_size_max,
    };
    if (pair != NULL)
        describe_pair(pair, &node);
    state_writer_start(&writer, &node);
    if (pair != NULL)
        put_tombstones(&writer, &pair->replica.backlog);
    put_change(&writer, &(struct change){.kind = CHANGE_FLUSH, .flush = store_flush_state(store)});
    for (uint32_t slice = 0; slice < slices && !writer.failed; slice++) {
        store_scan_slice(store, slice, 0, put_change, &writer);
        if (sink->progress != NULL)
            sink->progress(sink->context, (unsigned)(slice * UINT64_C(100) / slices), writer.items);
    }
    wire_put_empty(&writer.stream, FRAME_END);
    return state_writer_finish(&writer);
}
