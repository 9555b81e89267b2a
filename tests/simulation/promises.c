/* What a client was told, judged by what happened to the pair and not by what the node believes. */
#include <inttypes.h>

#include "world.h"

#define SMALL_VALUE 100
/* A shorter log is full after a few values, and then everybody waits. */
#define ROOMY_LOG_BYTES (1U << 20)

/* Both nodes have lived, and could reach each other, ever since the pair last converged. */
static bool is_whole(const struct world *world)
{
    return world->fault == FAULT_NONE || world->fault == FAULT_CLOCK_STEP ||
           world->fault == FAULT_SPARE || world->fault == FAULT_RESET;
}

/* The node is the master of the --sync pair that last converged, and at worst its link is slow. */
static bool leads_steady_sync(const struct node *node)
{
    const struct world *world = node->world;

    return world->plan.sync && node->record.paired && node->record.is_master &&
           node->record.paired_ms <= world->converged_ms &&
           (world->fault == FAULT_NONE || world->fault == FAULT_STALL);
}

/* ---- Changes ---- */

static void check_no_split(const struct node *node, deed_id id)
{
    const struct world *world = node->world;
    const struct deed *deed = deed_at(world, id);
    const struct deed *previous = deed_at(world, deed->previous);

    if (!is_whole(world) || deed->previous == 0 || previous->made_ms <= world->converged_ms)
        return;
    CHECK(deed->basis == deed->previous || previous->author == node, node,
          "a broken link is not a split", "change %u to key %u was made in ignorance of change %u",
          id, deed->key, deed->previous);
    world->paths->writes_checked_after_resets += world->fault == FAULT_RESET;
}

/* A slave that is promoted cannot know whether a forwarded write ran, so it runs it. If it did, the
 * second run must not undo what the master took after the first. */
static void check_second_run(const struct node *node, const struct request *request, deed_id id)
{
    const struct world *world = node->world;
    const struct deed *second = deed_at(world, id);
    /* What a flush removes in any case need not stand. */
    uint64_t floor = second->key == KEY_FLUSH
                         ? deed_at(world, request->deed)->flush_due * (uint64_t)SECOND_MS
                               << VERSION_CLOCK_SHIFT
                         : store_flush_state(node->store).floor;
    deed_id arrival = request->key == KEY_FLUSH ? 0 : node->part.last_arrival[request->key];

    CHECK(!is_whole(world) && request->executor != node &&
              (arrival < request->deed || deed_at(world, arrival)->author != request->executor),
          node, "takes effect once", "it repeated change %u", request->deed);
    for (deed_id later = request->deed + 1; later < id; later++) {
        const struct deed *deed = deed_at(world, later);
        if (deed->author == request->executor && deed->origin != node && deed->version >= floor &&
            (deed->key == second->key || second->key == KEY_FLUSH))
            CHECK(second->version < deed->version, node, "the later write stands",
                  "change %u repeats change %u, and outranks change %u", id, request->deed, later);
    }
    world->paths->forwards_run_on_both++;
}

void promises_check_change(const struct node *node, const struct request *request, deed_id id)
{
    check_no_split(node, id);
    if (request->deed != 0)
        check_second_run(node, request, id);
}

/* ---- Replies under --sync ---- */

static bool has_heard_of(const struct node *node, deed_id id)
{
    unsigned key = deed_at(node->world, id)->key;
    return node->part.knows.of[key] == id ||
           (key != KEY_FLUSH && node->part.last_arrival[key] == id);
}

/* A reply that was held must not go out once another node has written the key in ignorance of it,
 * if the node has every reason to suspect that since it was frozen, or has heard of it. A reply
 * counts as gone from the moment that the node carries on alone, or that a slave other than the
 * rival has the write. */
static void check_no_rival(const struct node *node, const struct request *request)
{
    const struct world *world = node->world;
    uint64_t version = deed_at(world, request->deed)->version;
    const struct node *slave = deed_at(world, request->deed)->first_copy;
    bool went_alone = node->record.alone_ms >= deed_at(world, request->deed)->made_ms;

    for (deed_id id = world->history.last[request->key]; id > request->deed;
         id = deed_at(world, id)->previous) {
        const struct deed *rival = deed_at(world, id);
        if (rival->author != node && (slave == NULL || slave == rival->author) &&
            deed_at(world, rival->basis)->version < version)
            CHECK(world->fault != FAULT_FREEZE &&
                      (went_alone || rival->version < version || !has_heard_of(node, id)),
                  node, "a reply is true", "it acknowledged change %u, which change %u ignores",
                  request->deed, id);
    }
}

/* A master may go on without its peer only if the peer may be gone. */
static bool owes_confirmation(const struct node *node, const struct request *request)
{
    const struct world *world = node->world;

    return request->sync_link == node->record.link || is_whole(world) ||
           (world->fault == FAULT_FREEZE && world->victim == node);
}

void promises_check_release(struct node *node, const struct request *request)
{
    struct world *world = node->world;

    referee_watch(node);
    if (request->executor != node || request->sync_link == NULL || request->shows == 0)
        return;
    if (request->deed != 0)
        check_no_rival(node, request);
    if (!owes_confirmation(node, request))
        return;

    struct node *peer = request->sync_link->other->owner;
    struct deed *shown = deed_at(world, request->shows);
    history_learn(peer, shown->key, request->shows);
    shown->confirmed |= request->deed != 0;
    world->paths->sync_writes_checked += request->deed != 0;
    world->paths->sync_reads_checked += request->deed == 0;
    if (peer->alive && request->key != KEY_FLUSH)
        history_check_key(peer, request->key,
                          request->deed != 0 ? "on its peer's reply under --sync"
                                             : "after its peer's read under --sync");
}

/* ---- Waits ---- */

void promises_check_held(const struct node *node, uint32_t first, uint32_t end)
{
    const struct world *world = node->world;

    for (uint32_t number = first; number < end; number++) {
        const struct request *request = request_at(world, number);
        if (request->command.options != WITH_VALUE || request->reply.status != STATUS_OK ||
            request->executor != node || !request->shows_confirmed)
            return;
    }
    CHECK(first == end || !leads_steady_sync(node), node, "a read waits only for its own key",
          "request %" PRIu32 " is held, and shows nothing unconfirmed", first);
}

void promises_check_put_off(const struct node *node, const struct request *request)
{
    uint8_t operation = request->command.operation;
    bool is_small = request->command.value_length <= SMALL_VALUE &&
                    (operation == OPERATION_SET || operation == OPERATION_INCREMENT);
    bool has_room = node->plan->replication.log_bytes >= ROOMY_LOG_BYTES;

    CHECK(!is_small || !has_room || !leads_steady_sync(node), node, "a loader blocks nobody else",
          "request %" PRIu32 " is small and its client's first, and must wait",
          request->command.flags);
}

void promises_check_log(struct node *node)
{
    struct replication_stats stats;

    if (!node->world->plan.sync)
        return;
    replication_stats(node->replication, &stats);
    CHECK(stats.overflows == node->record.overflows || !leads_steady_sync(node), node,
          "a loader blocks nobody else", "the log overflowed under --sync");
    node->record.overflows = stats.overflows;
}

/* ---- Clients that get no result ---- */

void promises_check_closed(const struct node *node)
{
    const struct world *world = node->world;
    bool peer_ended =
        world->fault == FAULT_KILL || world->fault == FAULT_POWER_CUT || world->fault == FAULT_STOP;
    const struct node *next_life = peer_ended ? world->nodes[world->victim->host] : NULL;

    /* A write in flight has no place in the order if a delayed flush fired during the failover. */
    bool flushed = flush_fired_version(store_flush_state(node->store)) >> VERSION_CLOCK_SHIFT >=
                   EPOCH_MS + world->fault_ms;

    CHECK(!is_whole(world) &&
              (flushed || !(peer_ended && (next_life == world->victim || !next_life->ports_open))),
          node, "clients keep their connections", "it closed one, with no split to fear");
    node->world->paths->connections_closed++;
}

void promises_check_refused(const struct node *node)
{
    CHECK(node->world->plan.host_count > 2 && !node->record.paired, node, "both keep serving",
          "it refused a command, and no other node has its place");
    node->world->paths->commands_refused++;
}
