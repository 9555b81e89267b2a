/* A seed is a few rounds. Each has some faults under load, then heals and must converge. */
#include <stdlib.h>
#include <xxhash.h>

#include "world.h"

#define START_MS 100000
#define ROUNDS 3
#define FAULTS_MAX 5
#define HEALING_MS 120000
#define HEALING_STEP_MS 50
/* Longer values fill buffers and stores within a few pipelines. */
#define LARGE_VALUE 1000
#define FLOOD_MAX 120
#define HOUR_MS 3600000

#define PICK(world, ...)                                                                           \
    ((const uint32_t[]){__VA_ARGS__})[below(world, COUNT_OF(((const uint32_t[]){__VA_ARGS__})))]

/* ---- The plan ---- */

static void draw_host(struct world *world, struct host_plan *host, bool cramped)
{
    const struct plan *plan = &world->plan;

    host->store = (struct store_options){.chunk_min = 48, .growth_factor = 4};
    host->store.seed = below(world, UINT32_MAX);
    host->store.memory_limit =
        (uint64_t)(cramped ? PICK(world, 2, 3, 5, 1024) : 1024) * STORE_PAGE_SIZE;
    host->store.refuse_when_full = cramped && one_in(world, 8);
    host->store.item_size_max = plan->item_size - (one_in(world, 8) ? plan->value_length / 4 : 0);

    host->replication.enabled = true;
    host->replication.sync = plan->sync;
    host->replication.timeout_ms = plan->timeout_ms;
    /* Below the daemon's least, so that a few commands overflow them. */
    host->replication.log_bytes = PICK(world, 2 << 10, 16 << 10, 16 << 10, 1 << 20);
    host->replication.removal_bytes = PICK(world, 512, 2 << 10, 64 << 10, 64 << 10);
    host->replication.listen = &host->address;
    host->replication.listen_count = 1;
}

/* Each host dials all the others that listen. One of two may only dial, or only listen. */
static void draw_addresses(struct world *world, struct host_plan *odd)
{
    struct plan *plan = &world->plan;
    bool odd_dials = plan->host_count > 2 || !one_in(world, 3);
    unsigned listeners = 0;

    odd->replication.listen_count = plan->host_count > 2 || !odd_dials || !one_in(world, 4);
    for (unsigned number = 0; number < plan->host_count; number++) {
        system_name_host(number, &plan->hosts[number].address);
        listeners |= (unsigned)plan->hosts[number].replication.listen_count << number;
        world->network.hosts[number].has_proxy = one_in(world, 4);
    }
    for (unsigned number = 0; number < plan->host_count; number++) {
        struct host_plan *host = &plan->hosts[number];
        unsigned others = listeners & ~(1U << number);
        if (others == 0 || (host == odd && !odd_dials))
            continue;
        host->dials = one_in(world, 4) ? listeners : others;
        host->replication.peer = (struct endpoint){PEER_NAME, REPLICATION_PORT};
        if (__builtin_popcount(host->dials) == 1 && one_in(world, 2))
            system_name_host((unsigned)__builtin_ctz(others), &host->replication.peer);
    }
}

static void draw_plan(struct world *world)
{
    struct plan *plan = &world->plan;

    plan->host_count = 2;
    plan->timeout_ms = PICK(world, 200, 400, 400, 2000);
    plan->keys = PICK(world, 4, 16, 48, KEYS_MAX);
    plan->key_length = PICK(world, 1, 20, 20, KEY_MAX_LENGTH);
    plan->value_length = PICK(world, 16, 16, 300, 300, 6000, VALUE_MAX);
    plan->item_size = plan->value_length + plan->key_length + 64;
    plan->think_ms = plan->timeout_ms * PICK(world, 1, 2, 4);
    plan->skew_ms = PICK(world, 0, 0, 0, 30, 5000, HOUR_MS);
    plan->delete_percent = PICK(world, 3, 10, 30);
    plan->flushes = one_in(world, 3);
    plan->expiries = one_in(world, 2);
    plan->sync = one_in(world, 3);
    world->network.delay_ms = PICK(world, 0, 1, 3, 15);
    world->network.buffer_size = LARGER(plan->value_length, 1024) * PICK(world, 1, 1, 4, 16) / 4;

    bool cramped = plan->value_length > LARGE_VALUE && one_in(world, 2);
    for (unsigned host = 0; host < HOSTS; host++)
        draw_host(world, &plan->hosts[host], cramped);

    /* The pair must go by the stricter of the two. */
    struct host_plan *odd = &plan->hosts[below(world, plan->host_count)];
    odd->replication.sync &= one_in(world, 2);
    odd->replication.timeout_ms *= PICK(world, 1, 1, 2);
    draw_addresses(world, odd);
}

/* ---- Taking turns ---- */

/* A host's threads are its workers and then its link, which also stands for its start. */
#define THREADS (WORKERS + 1)

static uint64_t thread_due_ms(struct world *world, unsigned host, unsigned thread)
{
    struct node *node = world->nodes[host];

    if (node == NULL || !node->alive)
        return thread == WORKERS ? world->start_ms[host] : NEVER;
    return thread == WORKERS ? node_due_ms(node) : worker_due_ms(&node->workers[thread]);
}

/* Runs the network, or one of the threads that are due first. False if none is due by that time. */
static bool take_turn(struct world *world, uint64_t until_ms)
{
    unsigned due[HOSTS * THREADS];
    unsigned count = 0;

    for (unsigned number = 0; number < world->plan.host_count * THREADS; number++) {
        uint64_t due_ms = thread_due_ms(world, number / THREADS, number % THREADS);
        due_ms = LARGER(due_ms, world->now_ms);
        if (due_ms < until_ms) {
            until_ms = due_ms;
            count = 0;
        }
        if (due_ms == until_ms)
            due[count++] = number;
    }
    if (world->network.due_ms <= until_ms) {
        world->now_ms = LARGER(world->now_ms, world->network.due_ms);
        network_turn(&world->network);
        return true;
    }
    world->now_ms = until_ms;
    if (count == 0)
        return false;

    unsigned number = due[below(world, count)];
    struct node *node = world->nodes[number / THREADS];
    if (node == NULL || !node->alive)
        node_start(world, number / THREADS);
    else if (number % THREADS == WORKERS)
        node_turn(node);
    else
        worker_turn(&node->workers[number % THREADS]);
    return true;
}

static void run_for(struct world *world, uint64_t duration_ms)
{
    uint64_t until_ms = world->now_ms + duration_ms;
    while (take_turn(world, until_ms))
        continue;
}

/* ---- Faults ---- */

static uint32_t draw_duration(struct world *world)
{
    uint32_t timeout_ms = world->plan.timeout_ms;
    return 1 + below(world, PICK(world, 20, timeout_ms, timeout_ms * 2, timeout_ms * 2 + 1000));
}

static void hurry_clients(struct world *world)
{
    for (unsigned host = 0; host < HOSTS; host++) {
        if (world->nodes[host] != NULL && !one_in(world, 4))
            clients_hurry(world->nodes[host]);
    }
}

/* Most of what can go wrong needs a command, a handshake or a promotion under way. */
static void await_moment(struct world *world)
{
    const uint64_t *events = one_in(world, 2) ? &world->paths->links : &world->paths->links_lost;
    uint64_t enough = one_in(world, 3) ? UINT64_MAX : *events + 1;
    uint64_t until_ms = world->now_ms + draw_duration(world);

    while (*events < enough && take_turn(world, until_ms))
        continue;
    if (world->plan.value_length > LARGE_VALUE && one_in(world, 5))
        world->flood = below(world, FLOOD_MAX);
    hurry_clients(world);
    until_ms = world->now_ms + UINT64_C(20) * world->network.delay_ms;
    for (unsigned turns = below(world, PICK(world, 2, 8, 64)); turns > 0; turns--)
        take_turn(world, until_ms);
}

static void cut(struct world *world, struct node *node, uint64_t end_ms)
{
    struct host *hosts = world->network.hosts;
    bool both_ways = !one_in(world, 4);

    TRACE(node, "is cut off %s for %u ms", both_ways ? "both ways" : "inbound",
          (unsigned)(end_ms - world->now_ms));
    for (unsigned other = 0; other < HOSTS; other++) {
        uint64_t *inbound = &hosts[node->host].cut_until_ms[other];
        uint64_t *outbound = &hosts[other].cut_until_ms[node->host];
        if (other == node->host)
            continue;
        *inbound = LARGER(*inbound, end_ms);
        if (both_ways)
            *outbound = LARGER(*outbound, end_ms);
    }
}

static void freeze(struct world *world, struct node *node, uint64_t end_ms)
{
    bool wholly = !one_in(world, 4);

    TRACE(node, "freezes %s for %u ms", wholly ? "wholly" : "its link thread",
          (unsigned)(end_ms - world->now_ms));
    node->frozen_until_ms = LARGER(node->frozen_until_ms, end_ms);
    node->process.interrupted = one_in(world, 2);
    if (wholly)
        node->workers_frozen_until_ms = node->frozen_until_ms;
}

static void inject_fault(struct world *world)
{
    enum fault fault = PICK(world, FAULT_CUT, FAULT_CUT, FAULT_CUT, FAULT_RESET, FAULT_RESET,
                            FAULT_FREEZE, FAULT_FREEZE, FAULT_FREEZE, FAULT_KILL, FAULT_POWER_CUT,
                            FAULT_STOP, FAULT_CLOCK_STEP, FAULT_STALL, FAULT_STALL);
    struct node *node = world->nodes[below(world, world->plan.host_count)];
    uint64_t end_ms = world->now_ms + (fault == FAULT_STALL ? world->plan.timeout_ms * 3 / 4
                                                            : draw_duration(world));

    if (node == NULL || !node->alive)
        return;
    world->fault = world->fault == FAULT_NONE ? fault : FAULT_SEVERAL;
    world->victim = node;
    world->fault_ms = world->now_ms;
    world->faults_end_ms = LARGER(world->faults_end_ms, end_ms);
    if (fault == FAULT_STALL) {
        cut(world, node, end_ms);
        world->flood = world->plan.value_length > LARGE_VALUE ? below(world, FLOOD_MAX) : 0;
        hurry_clients(world);
    } else if (fault == FAULT_CUT) {
        cut(world, node, end_ms);
    } else if (fault == FAULT_RESET) {
        TRACE(node, "has its connections reset");
        network_reset(&world->network, PICK(world, 0, 20, world->plan.timeout_ms));
    } else if (fault == FAULT_FREEZE) {
        freeze(world, node, end_ms);
    } else if (fault == FAULT_CLOCK_STEP) {
        node->wall_skew_ms = below(world, world->plan.skew_ms + 1);
    } else if (fault == FAULT_STOP) {
        TRACE(node, "is told to stop");
        node->stop_ms = SMALLER(node->stop_ms, world->now_ms);
        world->start_ms[node->host] = end_ms;
    } else {
        node_end(node, fault == FAULT_POWER_CUT);
        world->start_ms[node->host] = end_ms;
        world->paths->kills++;
    }
}

/* ---- Healing ---- */

static bool is_paired(struct node *node)
{
    return node != NULL && node->alive && node->stop_ms == NEVER && node->record.paired &&
           node->record.link->end_ms == NEVER && !node->record.link->other->closed;
}

static bool is_at_rest(struct node *node)
{
    struct replication_stats stats;

    if (!is_paired(node) || !clients_are_idle(node))
        return false;
    replication_stats(node->replication, &stats);
    return strcmp(stats.state, "paired") == 0 && stats.buffer_bytes == 0 &&
           stats.removal_bytes == 0 && stats.lag_ms == 0 && inspect_is_settled(node);
}

/* It must hold twice running: what was on its way at first has arrived by then. */
static void await_both(struct world *world, bool (*condition)(struct node *))
{
    uint64_t deadline_ms = world->now_ms + HEALING_MS;

    for (unsigned streak = 0; streak < 2;) {
        run_for(world, HEALING_STEP_MS);
        streak = condition(world->nodes[0]) && condition(world->nodes[1]) ? streak + 1 : 0;
        if (world->now_ms < deadline_ms)
            continue;
        for (unsigned host = 0; host < 2; host++)
            CHECK(!world->clients_rest || clients_are_idle(world->nodes[host]), world->nodes[host],
                  "no client waits for ever", "a request has no reply long after healing");
        fail(world->nodes[0], "convergence", "the pair has not settled long after healing");
    }
}

static void play_round(struct world *world)
{
    world->clients_rest = false;
    for (unsigned faults = one_in(world, 3) ? 1 : 1 + below(world, FAULTS_MAX); faults > 0;
         faults--) {
        await_moment(world);
        inject_fault(world);
    }
    run_for(world, world->faults_end_ms - SMALLER(world->faults_end_ms, world->now_ms));
    /* Later writes would mend a key that the merge got wrong, so some rounds have none. */
    world->clients_rest = one_in(world, 2);
    await_both(world, is_paired);
    world->clients_rest = true;
    await_both(world, is_at_rest);
    referee_converged(world->nodes[0], world->nodes[1]);
    world->fault = FAULT_NONE;
}

static void destroy(struct world *world)
{
    for (unsigned host = 0; host < 2; host++) {
        node_end(world->nodes[host], false);
        for (struct node *node = world->nodes[host], *older; node != NULL; node = older) {
            older = node->older;
            free(node);
        }
    }
    network_destroy(&world->network);
    buffer_free(&world->requests);
    buffer_free(&world->history.deeds);
    free(world);
}

void scenario_run(uint64_t seed, bool traced, struct paths *paths)
{
    struct world *world = memory_allocate(sizeof *world);

    /* Neighbouring seeds would otherwise draw related numbers. */
    world->random = XXH3_64bits_withSeed("", 0, seed);
    world->now_ms = START_MS;
    world->traced = traced;
    world->paths = paths;
    world->fault = FAULT_SEVERAL;
    world->network = (struct network){.random = &world->random, .now_ms = &world->now_ms};
    draw_plan(world);
    workload_name_keys(world);
    for (unsigned host = 0; host < 2; host++)
        world->start_ms[host] = START_MS + (one_in(world, 2) ? 0 : draw_duration(world));
    world->faults_end_ms = LARGER(world->start_ms[0], world->start_ms[1]);

    for (unsigned round = 0; round < ROUNDS; round++)
        play_round(world);
    destroy(world);
}
