/* A seed is a few rounds. Each has some faults under load, then heals and must converge. */
#include <stdlib.h>
#include <xxhash.h>

#include "world.h"

#define START_MS 100000
#define ROUNDS 3
#define FAULTS_MAX 5
#define HEALING_MS 120000
#define HEALING_STEP_MS 50

/* ---- Taking turns ---- */

/* A host's threads are its workers and then its link, which also stands for its start. */
#define THREADS (WORKERS + 1)

static uint64_t thread_due_ms(struct world *world, unsigned host, unsigned thread)
{
    struct node *node = world->nodes[host];

    if (node == NULL || !node->alive)
        return thread == WORKERS ? world->start_ms[host] : NEVER;
    if (thread == WORKERS)
        return node_due_ms(node);
    return node->witness != NULL ? NEVER : worker_due_ms(&node->workers[thread]);
}

bool scenario_take_turn(struct world *world, uint64_t until_ms)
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

void scenario_run_for(struct world *world, uint64_t duration_ms)
{
    uint64_t until_ms = world->now_ms + duration_ms;
    while (scenario_take_turn(world, until_ms))
        continue;
}

/* ---- Healing ---- */

static bool is_paired(struct node *node)
{
    return is_running(node) && node->record.paired && node->record.link->end_ms == NEVER &&
           !node->record.link->other->closed;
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

/* The master, if the condition holds for it and its peer, and a third is gone or does not serve. */
static struct node *find_pair(const struct world *world, bool (*condition)(struct node *))
{
    struct node *master = NULL;
    unsigned count = 0;

    for (unsigned host = 0; host < HOSTS; host++) {
        struct node *node = world->nodes[host];
        if (condition(node)) {
            count++;
            master = node->record.is_master ? node : master;
        } else if (world->start_ms[host] != NEVER ||
                   (node != NULL && node->alive &&
                    (!is_running(node) || node->record.serving || !clients_are_idle(node)))) {
            return NULL;
        }
    }
    return count == 2 ? master : NULL;
}

static _Noreturn void give_up(const struct world *world)
{
    const struct node *last = NULL;

    for (unsigned host = 0; host < HOSTS; host++) {
        if (!is_running(world->nodes[host]))
            continue;
        last = world->nodes[host];
        CHECK(!world->clients_rest || clients_are_idle(last), last, "no client waits for ever",
              "a request has no reply long after healing");
    }
    fail(last, "convergence", "the nodes have not settled as one pair long after healing");
}

/* Spares that outlive the pair wait for an operator, who restarts one that has never served. */
static void restart_orphaned_spare(struct world *world)
{
    struct node *spare = NULL;
    unsigned former_members = 0;

    for (unsigned host = 0; host < HOSTS; host++) {
        struct node *node = world->nodes[host];
        if (!is_running(node))
            continue;
        former_members += node->ports_open;
        if (node->record.serving || former_members > 1)
            return;
        spare = node->ports_open ? spare : node;
    }
    if (spare != NULL && world->plan.host_count > 2) {
        node_end(spare, false);
        world->start_ms[spare->host] = world->now_ms;
    }
}

/* It must hold twice running: what was on its way at first has arrived by then. */
static struct node *await_pair(struct world *world, bool (*condition)(struct node *))
{
    uint64_t deadline_ms = world->now_ms + HEALING_MS;
    struct node *master = NULL;

    for (unsigned streak = 0; streak < 2;) {
        scenario_run_for(world, HEALING_STEP_MS);
        master = find_pair(world, condition);
        streak = master != NULL ? streak + 1 : 0;
        if (world->now_ms == deadline_ms - HEALING_MS / 2)
            restart_orphaned_spare(world);
        if (world->now_ms >= deadline_ms)
            give_up(world);
    }
    return master;
}

void scenario_settle(struct world *world)
{
    world->clients_rest = true;
    struct node *master = await_pair(world, is_at_rest);
    referee_converged(master, master->record.peer);
    world->fault = FAULT_NONE;
    world->converged_ms = world->now_ms;
}

static void play_round(struct world *world)
{
    world->clients_rest = false;
    for (unsigned faults = one_in(world, 3) ? 1 : 1 + below(world, FAULTS_MAX); faults > 0;
         faults--)
        faults_inject(world);
    scenario_run_for(world, world->faults_end_ms - SMALLER(world->faults_end_ms, world->now_ms));
    if (!one_in(world, 4))
        faults_retire_one_of_three(world);
    /* Later writes would mend a key that the merge got wrong, so some rounds have none. */
    world->clients_rest = one_in(world, 2);
    await_pair(world, is_paired);
    scenario_settle(world);
}

static void destroy(struct world *world)
{
    for (unsigned host = 0; host < HOSTS; host++) {
        if (world->nodes[host] != NULL && world->nodes[host]->alive)
            node_end(world->nodes[host], false);
        for (struct node *node = world->nodes[host], *older; node != NULL; node = older) {
            older = node->older;
            free(node);
        }
        buffer_free(&world->state_files[host]);
    }
    network_destroy(&world->network);
    buffer_free(&world->requests);
    buffer_free(&world->calls);
    buffer_free(&world->history.deeds);
    free(world);
}

void scenario_run(enum scenario scenario, uint64_t seed, bool traced, struct paths *paths)
{
    struct world *world = memory_allocate(sizeof *world);

    /* Neighbouring seeds would otherwise draw related numbers. */
    world->random = XXH3_64bits_withSeed("", 0, seed);
    world->now_ms = START_MS;
    world->traced = traced;
    world->paths = paths;
    world->fault = FAULT_SEVERAL;
    world->network = (struct network){.random = &world->random, .now_ms = &world->now_ms};
    world->plan.scenario = scenario;
    if (has_model(world))
        plan_draw(world);
    else
        blackbox_plan(world);
    workload_name_keys(world);
    for (unsigned host = 0; host < 2; host++)
        world->start_ms[host] = START_MS + (one_in(world, 2) ? 0 : faults_draw_duration(world));
    world->start_ms[2] = scenario == SCENARIO_WITNESS ? START_MS : NEVER;
    world->faults_end_ms = LARGER(world->start_ms[0], world->start_ms[1]);

    if (!has_model(world))
        blackbox_play(world);
    for (unsigned round = 0; has_model(world) && round < ROUNDS; round++)
        play_round(world);
    if (world->plan.churns)
        churn_play_round(world);
    destroy(world);
}
