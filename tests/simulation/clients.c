/* Workers and their clients. A client that was put off tries again only after a wake or after its
 * own answers, so a lost wake leaves it waiting for ever. */
#include <inttypes.h>

#include "world.h"

#define EACH_CLIENT(client, worker)                                                                \
    for (__typeof__ (&(worker)->clients[0])(client) = (worker)->clients;                           \
         (client) < (worker)->clients + CLIENTS_PER_WORKER; (client)++)

#define SLOW_WAKE_ONE_IN 20
#define SLOW_WAKE_MS 30
#define FLOOD_PAUSE_MS 8

static void wake(void *context)
{
    struct worker *worker = context;
    struct world *world = worker->node->world;

    if (worker->woken_ms == NEVER)
        worker->woken_ms =
            world->now_ms + (one_in(world, SLOW_WAKE_ONE_IN) ? below(world, SLOW_WAKE_MS) : 0);
}

void workers_open(struct node *node)
{
    for (struct worker *worker = node->workers; worker < node->workers + WORKERS; worker++) {
        worker->node = node;
        worker->woken_ms = NEVER;
        worker->port = replication_open_port(node->replication, wake, worker);
        EACH_CLIENT(client, worker)
        client->worker = worker;
    }
}

static bool is_idle(const struct client *client)
{
    return client->released == client->count;
}

static uint64_t client_due_ms(const struct client *client)
{
    const struct node *node = client->worker->node;
    bool may_send = node->ports_open && !node->world->clients_rest;
    return is_idle(client) && !may_send ? NEVER : client->due_ms;
}

uint64_t worker_due_ms(const struct worker *worker)
{
    const struct node *node = worker->node;
    uint64_t due_ms = worker->woken_ms;

    EACH_CLIENT(client, worker)
    due_ms = SMALLER(due_ms, client_due_ms(client));
    due_ms = LARGER(LARGER(due_ms, node->workers_frozen_until_ms), node->world->now_ms);
    return due_ms < node->stop_ms ? due_ms : NEVER;
}

void clients_hurry(struct node *node)
{
    for (struct worker *worker = node->workers; worker < node->workers + WORKERS; worker++) {
        EACH_CLIENT(client, worker)
        client->due_ms = is_idle(client) ? node->world->now_ms : client->due_ms;
    }
}

bool clients_are_idle(const struct node *node)
{
    bool idle = true;
    for (const struct worker *worker = node->workers; worker < node->workers + WORKERS; worker++) {
        EACH_CLIENT(client, worker)
        idle &= is_idle(client);
    }
    return idle;
}

/* ---- One client's pipeline ---- */

static void take_result(void *context, const struct result *result)
{
    struct client *client = context;
    struct node *node = client->worker->node;
    struct world *world = node->world;
    const struct request *request = request_at(world, client->first + client->answered++);

    referee_reply(node, request, result);
    if (result->cas != 0) {
        world->tokens[request->key] = result->cas;
        world->token_hosts[request->key] = node->host;
    }
}

static void take_answer(void *context, const struct result *result)
{
    struct client *client = context;
    struct node *node = client->worker->node;
    struct paths *paths = node->world->paths;

    CHECK(client->forwarded > 0, node, "replies in order", "an answer that nobody asked for");
    if (result != NULL) {
        const struct request *request = request_at(node->world, client->first + client->answered);
        TRACE(node, "has the answer to request %" PRIu32, request->command.flags);
        paths->answers_to_forwards++;
        paths->answers_from_receipts += !node->record.serving && node->record.link != NULL;
        take_result(client, result);
    } else {
        TRACE(node, "gets a command back");
        paths->forwards_returned++;
    }
    if (--client->forwarded == 0)
        client->due_ms = node->world->now_ms;
}

static void send_pipeline(struct client *client)
{
    struct node *node = client->worker->node;

    client->count = 1 + below(node->world, 1 + below(node->world, PIPELINE_MAX));
    client->answered = client->released = 0;
    client->first = workload_add_request(node);
    for (uint32_t count = 1; count < client->count; count++)
        workload_add_request(node);
}

static void execute(struct client *client)
{
    struct node *node = client->worker->node;
    struct replication_port *port = client->worker->port;
    enum replication_outcome outcome = REPLICATION_DONE;
    char value[VALUE_MAX];

    replication_begin(port, client->mark);
    while (outcome != REPLICATION_LATER && client->answered + client->forwarded < client->count) {
        uint32_t number = client->first + client->answered + client->forwarded;
        struct command command = workload_command(node->world, number, value);
        store_prepare(node->store, &command);
        outcome = replication_execute(port, &command, client->forwarded, take_result, client);
        client->forwarded += outcome == REPLICATION_FORWARDED;
        if (outcome != REPLICATION_DONE)
            TRACE(node, "%s request %" PRIu32,
                  outcome == REPLICATION_LATER ? "puts off" : "forwards", number);
    }
    uint64_t mark = replication_end(port);
    client->mark = mark != 0 ? mark : client->mark;
    node->world->paths->commands_put_off += outcome == REPLICATION_LATER;
}

static uint32_t draw_pause_ms(struct world *world)
{
    if (world->flood == 0)
        return 1 + below(world, world->plan.think_ms);
    world->flood--;
    return below(world, FLOOD_PAUSE_MS);
}

static void advance(struct client *client)
{
    struct node *node = client->worker->node;
    struct world *world = node->world;

    if (is_idle(client))
        send_pipeline(client);
    if (client->forwarded == 0 && client->answered < client->count)
        execute(client);
    if (client->mark != 0 &&
        replication_confirmed(client->worker->port, client->mark) == CONFIRMATION_GIVEN)
        client->mark = 0;
    while (client->mark == 0 && client->released < client->answered)
        referee_release(node, request_at(world, client->first + client->released++));
    client->due_ms = is_idle(client) ? world->now_ms + draw_pause_ms(world) : NEVER;
}

void worker_turn(struct worker *worker)
{
    struct node *node = worker->node;
    uint64_t now_ms = node->world->now_ms;
    bool woken = worker->woken_ms <= now_ms;

    node_tick(node);
    if (woken) {
        worker->woken_ms = NEVER;
        replication_collect(worker->port, take_answer);
    }
    EACH_CLIENT(client, worker)
    {
        if (client_due_ms(client) <= now_ms || (woken && !is_idle(client)))
            advance(client);
    }
    replication_flush(worker->port);
}
