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
        worker->port = replication_open_handle(node->replication, wake, worker);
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

void clients_promote(struct node *node)
{
    TRACE(node, "is sent promote");
    node->workers[0].promotes = true;
    node->workers[0].woken_ms = node->world->now_ms;
}

bool clients_are_idle(const struct node *node)
{
    bool idle = true;
    for (const struct worker *worker = node->workers; worker < node->workers + WORKERS; worker++) {
        idle &= !worker->promotes;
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
    uint32_t number = client->first + client->answered++;

    if (!has_model(world)) {
        calls_take_result(call_at(world, number), result);
        return;
    }
    const struct request *request = request_at(world, number);
    referee_reply(node, request, result);
    if (result->cas != 0) {
        world->tokens[request->key] = result->cas;
        world->token_hosts[request->key] = node->host;
    }
}

static void close_connection(struct client *client)
{
    struct node *node = client->worker->node;

    if (client->closed)
        return;
    TRACE(node, "closes the connection of request %" PRIu32, client->first + client->released);
    if (has_model(node->world))
        promises_check_closed(node);
    client->closed = true;
}

static void take_answer(void *context, const struct result *result)
{
    struct client *client = context;
    struct node *node = client->worker->node;
    struct paths *paths = node->world->paths;

    CHECK(client->forwarded > 0, node, "replies in order", "an answer that nobody asked for");
    if (result == NULL) {
        close_connection(client);
    } else if (!client->closed) {
        TRACE(node, "has the answer to request %" PRIu32, client->first + client->answered);
        paths->answers_to_forwards++;
        paths->answers_from_receipts += !node->record.serving && node->record.link != NULL;
        take_result(client, result);
    }
    if (--client->forwarded == 0)
        client->due_ms = node->world->now_ms;
}

static void send_pipeline(struct client *client)
{
    struct node *node = client->worker->node;

    client->count = 1 + below(node->world, 1 + below(node->world, PIPELINE_MAX));
    client->answered = client->released = 0;
    uint32_t pipeline = calls_count(node->world) + 1;
    for (uint32_t count = 0; count < client->count; count++) {
        uint32_t number =
            has_model(node->world) ? workload_add_request(node) : calls_add(node, pipeline);
        client->first = number - count;
    }
}

/* False if the command was put off. */
static bool execute_next(struct client *client)
{
    struct node *node = client->worker->node;
    struct world *world = node->world;
    uint32_t number = client->first + client->answered + client->forwarded;
    char value[VALUE_MAX];
    struct command command =
        (has_model(world) ? workload_command : calls_command)(world, number, value);

    store_prepare(node->store, &command);
    enum replication_outcome outcome =
        replication_execute(client->worker->port, &command, client->forwarded, take_result, client);
    if (!has_model(world))
        call_at(world, number)->taken =
            outcome == REPLICATION_DONE || outcome == REPLICATION_FORWARDED;
    switch (outcome) {
    case REPLICATION_DONE:
        return true;
    case REPLICATION_FORWARDED:
        TRACE(node, "forwards request %" PRIu32, number);
        if (has_model(world))
            request_at(world, number)->forwarded_ms = world->now_ms;
        client->forwarded++;
        return true;
    case REPLICATION_REFUSED:
        TRACE(node, "refuses request %" PRIu32, number);
        CHECK(client->forwarded == 0, node, "replies in order", "a refusal overtook an answer");
        if (has_model(world))
            promises_check_refused(node);
        else
            world->paths->calls_refused++;
        client->answered++;
        return true;
    default:
        TRACE(node, "puts off request %" PRIu32, number);
        if (has_model(world) && client->answered == 0 && client->mark == 0)
            promises_check_put_off(node, request_at(world, number));
        world->paths->commands_put_off++;
        return false;
    }
}

static void execute(struct client *client)
{
    struct replication_handle *port = client->worker->port;

    if (!replication_begin(port, client->mark))
        close_connection(client);
    while (!client->closed && client->answered + client->forwarded < client->count &&
           execute_next(client))
        continue;
    client->mark = replication_end(port);
}

/* In a flood, one client of each node sends with noreply, and so does not wait to be confirmed. */
static bool is_loader(const struct client *client)
{
    return client == client->worker->node->workers[0].clients;
}

static bool is_loading(const struct client *client)
{
    return is_loader(client) && client->worker->node->world->flood > 0;
}

static void release_replies(struct client *client)
{
    struct node *node = client->worker->node;
    enum confirmation confirmation =
        client->mark == 0 ? CONFIRMATION_GIVEN
                          : replication_confirmed(client->worker->port, client->mark);

    if (confirmation == CONFIRMATION_VOID) {
        close_connection(client);
    } else if (confirmation == CONFIRMATION_PENDING) {
        if (is_loading(client) && client->answered == client->count)
            client->released = client->count;
        else if (has_model(node->world) && client->released == 0 && !is_loader(client))
            promises_check_held(node, client->first, client->first + client->answered);
    } else {
        client->mark = 0;
        while (client->released < client->answered) {
            uint32_t number = client->first + client->released++;
            if (has_model(node->world))
                promises_check_release(node, request_at(node->world, number));
            else
                calls_release(node->world, number);
        }
    }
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
    if (!client->closed && client->forwarded == 0 && client->answered < client->count)
        execute(client);
    if (!client->closed)
        release_replies(client);
    if (client->closed && client->forwarded == 0)
        *client = (struct client){.worker = client->worker};
    client->due_ms = is_idle(client) ? world->now_ms + draw_pause_ms(world) : NEVER;
}

/* A loader that has nothing more to send may still be unconfirmed. */
static void drop_void_mark(struct client *client)
{
    if (replication_confirmed(client->worker->port, client->mark) != CONFIRMATION_VOID)
        return;
    close_connection(client);
    *client = (struct client){.worker = client->worker, .due_ms = client->due_ms};
}

static void continue_promote(struct worker *worker)
{
    const char *error;

    if (!replication_promote(worker->port, false, &worker->ticket, &error))
        return;
    TRACE(worker->node, "answers promote: %s", error != NULL ? error : "OK");
    worker->promotes = false;
    worker->node->world->paths->promotes_granted += error == NULL;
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
        if (worker->promotes)
            continue_promote(worker);
    }
    EACH_CLIENT(client, worker)
    {
        if (client_due_ms(client) <= now_ms || (woken && !is_idle(client)))
            advance(client);
        else if (woken && client->mark != 0)
            drop_void_mark(client);
    }
    replication_flush(worker->port);
}
