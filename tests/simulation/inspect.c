/* All that the simulation reads of replication's own state. The stats cannot serve for this: they
 * are published once a turn, and workers run in the middle of one. */
#include "replication/core/sender.h"
#include "replication/net/link.h"
#include "world.h"

/* A batch of the receiver's, and the write that filled the backlog. */
#define FRAMES_PAST_THE_LIMIT 33
/* A scan's step, its last slice and its filter. */
#define SCAN_ALLOWANCE (384U << 10)

static struct link *link_of(const struct node *node)
{
    return node->process.link.argument;
}

struct view inspect(const struct node *node)
{
    const struct link *link = link_of(node);
    const struct pair *pair = &link->pair;
    bool linked = pair_is_linked(pair) && link->socket.io != NULL;

    return (struct view){
        .link = linked ? system_socket(node, link->socket.channel.socket) : NULL,
        .is_master = pair->session.agreement.is_master,
        .is_copy = pair->session.agreement.is_copy,
        .paired = linked && pair->session.paired,
        .receives_scan = pair->session.receiving.in_scan,
        .ready = pair->ready,
        .serving = pair_is_serving(pair),
        .alone = pair_is_serving(pair) && !pair_is_linked(pair) && !pair->reconnecting,
    };
}

bool inspect_is_settled(const struct node *node)
{
    const struct pair *pair = &link_of(node)->pair;
    return pair->replica.receipts.count == 0 &&
           pair->replica.backlog.acknowledged >= store_version(node->store);
}

struct lost_removals inspect_lost_removals(const struct node *node)
{
    struct lost_tombstones lost = tombstones_lost(&link_of(node)->pair.replica.backlog.tombstones);
    return (struct lost_removals){lost.version, lost.floor};
}

bool inspect_is_in_first_merge(const struct node *node)
{
    const struct replica *replica = &link_of(node)->pair.replica;
    return replica->has == 0 && replica->backlog.last_change != 0;
}

uint64_t inspect_witness_id(const struct node *node)
{
    return link_of(node)->pair.replica.quorum.node;
}

void inspect_check_buffers(const struct node *node)
{
    const struct replication_options *options = &node->plan->replication;
    struct pair *pair = &link_of(node)->pair;
    struct backlog_size size = backlog_size(&pair->replica.backlog);
    size_t output = spool_length(&pair->session.output);
    uint64_t frame = 2 * (uint64_t)node->world->plan.item_size;
    uint64_t log_limit = options->log_bytes / 2 + FRAMES_PAST_THE_LIMIT * frame;

    CHECK(size.removal_bytes <= options->removal_bytes && size.frame_bytes <= log_limit &&
              output <= OUTPUT_LOW_WATER + log_limit + options->removal_bytes + SCAN_ALLOWANCE,
          node, "bounded buffers", "log %zu, removals %zu, output %zu", (size_t)size.frame_bytes,
          (size_t)size.removal_bytes, output);
}
