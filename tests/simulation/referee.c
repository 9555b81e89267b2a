#include <inttypes.h>
#include <stdlib.h>

#include "world.h"

/* How long a node that stops waits for its peer. */
#define STOP_MS 10000

/* ---- Commands ---- */

struct reply reply_of(const struct command *command, const struct result *result)
{
    bool has_value = (command->options & WITH_VALUE) && result->status == STATUS_OK;
    return (struct reply){
        .value_hash =
            has_value ? history_hash_value(result->value, result->blob, result->value_length) : 0,
        .cas = result->cas,
        .number = result->number,
        .ttl = result->ttl,
        .flags = result->flags,
        .status = result->status,
        .won = result->won,
    };
}

static bool share_a_link(const struct node *node, const struct node *peer)
{
    return node->record.link != NULL && peer->alive &&
           peer->record.link == node->record.link->other;
}

/* With nothing else wrong, a node that its peer has given up on merges before it serves. */
static void check_thaw(struct node *node)
{
    struct world *world = node->world;

    if (world->fault != FAULT_FREEZE || world->victim != node ||
        node->record.peer->record.alone_ms < world->fault_ms)
        return;
    CHECK(node->record.paired && node->record.paired_ms > world->fault_ms, node,
          "a thawed node merges first", "it ran a command on what it held before the freeze");
    world->paths->thaws_checked++;
}

void referee_before_command(struct node *node, const struct command *command)
{
    struct world *world = node->world;
    struct request *request = request_at(world, command->flags);

    referee_watch(node);
    check_thaw(node);
    world->execution = (struct execution){.node = node, .request = request};
    if (request->key != KEY_FLUSH)
        world->execution.found = history_check_key(node, request->key, "on a command");
}

static bool sets_expiry(const struct command *command, const struct entry *entry, deed_id found)
{
    if (found == 0 || (command->options & (WITH_TOUCH | WITH_EMPTYING)))
        return true;
    return command->operation >= OPERATION_SET && command->operation <= OPERATION_REPLACE &&
           !entry->stale;
}

static struct deadline deadline_of(const struct world *world, const struct change *change)
{
    const struct execution *execution = &world->execution;
    const struct request *request = execution->request;
    /* A flush takes in the second before its time. */
    int64_t ttl_ms = (request->ttl - (change->kind == CHANGE_FLUSH)) * SECOND_MS;

    if (change->kind == CHANGE_PUT &&
        !sets_expiry(&request->command, &change->entry, execution->found))
        return deed_at(world, execution->found)->end;
    if (request->ttl == 0)
        return (struct deadline){NEVER, NEVER};
    if (request->ttl < 0)
        return (struct deadline){0, 0};
    /* Unix time is rounded on the client's node, at some moment since it was sent. */
    if (request->command.expiry != request->ttl)
        return (struct deadline){request->issued_ms + (uint64_t)ttl_ms - 3 * SECOND_MS,
                                 world->now_ms + (uint64_t)ttl_ms + 2 * SECOND_MS};
    bool is_backdated = change->kind == CHANGE_FLUSH && has_come_back(request, execution->node);
    return (struct deadline){(is_backdated ? request->forwarded_ms : world->now_ms) +
                                 (uint64_t)ttl_ms - SECOND_MS,
                             world->now_ms + (uint64_t)ttl_ms};
}

void referee_change(struct node *node, const struct change *change)
{
    struct world *world = node->world;
    const struct request *request = world->execution.request;
    const struct node *peer = node->record.peer;

    if (node->record.link != NULL && !node->record.is_master)
        CHECK(!node->record.paired && !(share_a_link(node, peer) && peer->record.paired), node,
              "one order", "the slave of a pair wrote key %u by itself", request->key);
    world->execution.made = history_add(node, request, change, deadline_of(world, change));
    promises_check_change(node, request, world->execution.made);
}

/* STATUS_COUNT where the answer needs more of the item than the history keeps. */
static enum status expected_status(const struct command *command, const struct deed *found)
{
    bool creates = command->options & WITH_CREATE;

    if (command->options & WITH_CAS) {
        if (found == NULL)
            return STATUS_NOT_FOUND;
        if (found->cas != command->cas)
            return command->options & WITH_INVALIDATE ? STATUS_COUNT : STATUS_EXISTS;
    }
    switch (command->operation) {
    case OPERATION_ADD:
        return found ? STATUS_NOT_STORED : STATUS_OK;
    case OPERATION_REPLACE:
        return found ? STATUS_OK : STATUS_NOT_STORED;
    case OPERATION_APPEND:
    case OPERATION_PREPEND:
        return found || creates ? STATUS_COUNT : STATUS_NOT_STORED;
    case OPERATION_INCREMENT:
    case OPERATION_DECREMENT:
        if (found && !found->is_counter)
            return STATUS_COUNT;
        /* fall through */
    case OPERATION_GET:
    case OPERATION_DELETE:
        return found || creates ? STATUS_OK : STATUS_NOT_FOUND;
    default:
        return STATUS_OK;
    }
}

static void check_result(const struct execution *execution, const struct reply *reply)
{
    const struct node *node = execution->node;
    const struct command *command = &execution->request->command;
    const struct deed *found = execution->found ? deed_at(node->world, execution->found) : NULL;
    enum status expected = expected_status(command, found);

    if (reply->status == STATUS_TOO_LARGE || reply->status == STATUS_NO_MEMORY)
        return;
    CHECK(expected == STATUS_COUNT || expected == reply->status, node, "right reply",
          "status %u, not %u", reply->status, expected);
    if (found == NULL || reply->status != STATUS_OK)
        return;
    if (command->operation == OPERATION_INCREMENT && found->is_counter)
        CHECK(reply->number == found->number + command->delta, node, "right reply",
              "increments do not add up");
    if (command->options & WITH_VALUE)
        CHECK(reply->value_hash == found->value_hash && reply->cas == found->cas &&
                  reply->flags == found->flags,
              node, "right reply", "it read something else than change %u", execution->found);
}

/* A miss shows a delete or a flush. One that an eviction or an expiry explains shows nothing. */
static deed_id shown_change(const struct execution *execution)
{
    const struct world *world = execution->node->world;
    const struct knowledge *knows = &execution->node->part.knows;
    deed_id known = knows->of[execution->request->key];

    if (execution->made != 0 || execution->found != 0)
        return execution->made != 0 ? execution->made : execution->found;
    if (known == 0 || deed_at(world, known)->kind == CHANGE_REMOVE)
        return known;
    return deed_at(world, known)->version < deed_at(world, knows->of[KEY_FLOOR])->version &&
                   !deed_at(world, known)->evicted &&
                   !history_may_have_expired(world, deed_at(world, known))
               ? knows->of[KEY_FLOOR]
               : 0;
}

void referee_after_command(struct world *world, const struct result *result)
{
    const struct execution *execution = &world->execution;
    struct node *node = execution->node;
    struct request *request = execution->request;

    TRACE(node, "runs request %" PRIu32 " (operation %u, options %x, key %u): status %u",
          request->command.flags, request->command.operation, request->command.options,
          request->key, result->status);
    request->reply = reply_of(&request->command, result);
    check_result(execution, &request->reply);
    world->paths->forwards_run_at_promotion += has_come_back(request, node);
    request->executor = node;
    request->deed = execution->made;
    request->basis = node->part.knows.of[request->key];
    request->shows = shown_change(execution);
    request->shows_confirmed = request->shows != 0 && deed_at(world, request->shows)->confirmed;
    request->sync_link = world->plan.sync && node->record.paired && !has_come_back(request, node)
                             ? node->record.link
                             : NULL;
    history_note_horizon(node);
    world->paths->commands_executed++;
    world->paths->tokens_used_across_nodes += (request->command.options & WITH_CAS) &&
                                              result->status == STATUS_OK &&
                                              world->token_hosts[request->key] != node->host;
}

void referee_reply(struct node *node, const struct request *request, const struct result *result)
{
    const struct reply *expected = &request->reply;
    struct reply reply = reply_of(&request->command, result);

    CHECK(request->executor != NULL, node, "replies in order",
          "request %" PRIu32 " got a reply before it ran", request->command.flags);
    /* A slave with no memory for a large value cannot pass it on, and says so. */
    bool lacks_memory =
        reply.status == STATUS_NO_MEMORY && request->executor != node && node->world->plan.cramped;
    CHECK(lacks_memory || (reply.status == expected->status &&
                           reply.value_hash == expected->value_hash && reply.cas == expected->cas &&
                           reply.number == expected->number && reply.ttl == expected->ttl &&
                           reply.flags == expected->flags && reply.won == expected->won),
          node, "right reply", "request %" PRIu32 " got another reply than its result",
          request->command.flags);
    if (request->executor == node)
        return;
    history_learn(node, request->key, request->basis);
    if (request->key != KEY_FLUSH && node->record.serving)
        history_check_key(node, request->key, "after its own write");
}

/* ---- Links and roles ---- */

/* A jump of the clock spares items whole seconds only, reckoned from an introduction that is as old
 * as the connection at most. */
static void compare_clocks(struct node *node, const struct node *peer)
{
    struct world *world = node->world;
    int64_t lead_ms = peer->part.clock_lead_ms - node->part.clock_lead_ms;
    uint64_t error_ms = SECOND_MS + world->now_ms - node->record.link->opened_ms;

    if (lead_ms <= 0)
        return;
    node->part.clock_lead_ms += lead_ms;
    world->history.drift_ms += SMALLER((uint64_t)lead_ms, error_ms);
    world->paths->merges_of_skewed_clocks += !inspect(node).is_copy;
}

static bool was_throughout(const struct node *node, bool serving, const struct socket *link)
{
    return node->record.serving == serving && node->record.serving_changed_ms < link->opened_ms;
}

static void note_link(struct node *node, const struct view *view)
{
    struct world *world = node->world;
    struct record *record = &node->record;
    struct node *peer = view->link->other->owner;
    bool is_master = view->is_master;

    TRACE(node, "links with %s, as the %s", peer->name, is_master ? "master" : "slave");
    if (peer != record->peer)
        history_forget_hearsay(node);
    record->link = view->link;
    record->is_master = is_master;
    record->peer = peer;
    record->knew_at_link = node->part.knows;
    compare_clocks(node, peer);
    history_note_horizon(node);
    world->paths->links++;

    if (share_a_link(node, peer))
        CHECK(is_master != peer->record.is_master, node, "one master",
              "both ends of a link took the same role");
    if (was_throughout(node, false, view->link) && was_throughout(peer, true, view->link)) {
        CHECK(!is_master, node, "no preemption", "it returned as the master");
        world->paths->returns_as_slave++;
    }
}

static void note_unlink(struct node *node)
{
    struct world *world = node->world;

    TRACE(node, "has lost the link");
    CHECK(world->fault != FAULT_NONE && world->fault != FAULT_CLOCK_STEP &&
              world->fault != FAULT_SPARE,
          node, "a steady link", "the link ended with nothing wrong");
    world->paths->links_lost++;
    world->paths->links_lost_before_pairing += !node->record.paired;
    node->record.link = NULL;
    node->record.paired = false;
}

/* Each has what the other had when they met, and the master has all that the slave ever wrote. */
static void note_pairing(struct node *node)
{
    const struct node *peer = node->record.peer;

    node->record.paired = true;
    node->record.paired_ms = node->world->now_ms;
    if (share_a_link(node, peer))
        history_learn_all(node,
                          node->record.is_master ? &peer->part.knows : &peer->record.knew_at_link);
    node->part.vouches = node->part.knows;
    history_check_all(node, node->record.ready ? "after a merge" : "when its port opens");
}

/* After a power cut the peer goes on believing in the old link, so it does not dial in time. */
static void note_readiness(struct node *node)
{
    struct world *world = node->world;

    node->record.ready = true;
    CHECK(world->fault != FAULT_SPARE, node, "a spare does not serve", "its port opened");
    if (world->fault == FAULT_KILL || world->fault == FAULT_STOP ||
        (world->fault == FAULT_POWER_CUT && node->plan->dials)) {
        CHECK(node->record.paired, node, "ready only when complete",
              "its port opened with no copy from a healthy peer");
        world->paths->joins_checked++;
    }
}

void referee_watch(struct node *node)
{
    struct record *record = &node->record;

    if (!node->alive || !has_model(node->world))
        return;
    struct view view = inspect(node);
    bool serving = view.serving;
    if (record->link != NULL && view.link != record->link)
        note_unlink(node);
    if (record->link == NULL && view.link != NULL)
        note_link(node, &view);
    if (view.alone)
        record->alone_ms = node->world->now_ms;
    if (view.paired && !record->paired)
        note_pairing(node);
    if (view.ready && !record->ready)
        note_readiness(node);
    if (serving != record->serving) {
        record->serving = serving;
        record->serving_changed_ms = node->world->now_ms;
        node->world->paths->holds_after_freezes += !serving;
    }
}

/* ---- Endings ---- */

void referee_stopped(struct node *node)
{
    struct world *world = node->world;
    struct node *peer = node->record.peer;
    bool in_time = world->now_ms < node->stopping_since_ms + STOP_MS;

    referee_watch(node);
    if (world->fault != FAULT_STOP && !(node->record.ready && share_a_link(node, peer) && in_time))
        return;
    history_learn_all(peer, &node->part.knows);
    history_check_all(peer, "after its peer's graceful stop");
    world->paths->drained_stops++;
}

/* Between strangers with skewed clocks, an earlier item can replace a later one, and then expire.
 */
static bool may_have_lost_to_expired(const struct world *world, const struct deed *held)
{
    for (deed_id id = held->previous; id != 0; id = deed_at(world, id)->previous) {
        const struct deed *deed = deed_at(world, id);
        if (deed->version > held->version && history_may_have_expired(world, deed))
            return true;
    }
    return false;
}

/* False if the key is on one node only, with a reason. */
static bool check_agreement(struct node *const nodes[2], unsigned key)
{
    struct world *world = nodes[0]->world;
    deed_id held[2];
    struct entry entries[2] = {0};

    for (unsigned side = 0; side < 2; side++) {
        held[side] = history_check_key(nodes[side], key, "after healing");
        probe_key(nodes[side], key, &entries[side]);
    }
    if (held[0] == held[1] && (held[0] == 0 || entries[0].expiry == entries[1].expiry))
        return true;

    const struct deed *deed = deed_at(world, LARGER(held[0], held[1]));
    bool clocks_differ =
        store_clock_ms(nodes[0]->store) / SECOND_MS != store_clock_ms(nodes[1]->store) / SECOND_MS;
    bool time_tells = clocks_differ && (history_may_have_expired(world, deed) ||
                                        history_may_be_flushed(world, deed));
    CHECK(held[0] != 0 || time_tells, nodes[1], "the slave holds nothing more",
          "key %u holds change %u here, and nothing on the master", key, held[1]);
    CHECK(SMALLER(held[0], held[1]) == 0 &&
              (deed->evicted || deed->version <= world->history.horizons[key] || time_tells ||
               may_have_lost_to_expired(world, deed)),
          nodes[0], "convergence", "key %u holds change %u here and %u on the peer", key, held[0],
          held[1]);
    return false;
}

void referee_converged(struct node *master, struct node *slave)
{
    struct world *world = master->world;
    struct node *const nodes[2] = {master, slave};
    struct digest digests[2] = {0};
    bool agree = true;

    for (unsigned side = 0; side < 2; side++) {
        struct node *node = nodes[side];
        node_tick(node);
        history_learn_all(node, &nodes[!side]->part.knows);
        for (uint32_t slice = 0; slice < store_slice_count(node->store); slice++)
            store_digest_slice(node->store, slice, &digests[side]);
    }
    for (unsigned key = 0; key < world->plan.keys; key++)
        agree &= check_agreement(nodes, key);
    CHECK(agree == (digests[0].sum == digests[1].sum), nodes[0], "convergence",
          "the digests tell another story than the keys");
    world->paths->convergences++;
    world->paths->equal_digests += agree;
}
