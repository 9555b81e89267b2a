/* One life of a daemon, made and ended as src/main.c does it. */
#include <stdio.h>

#include "world.h"

#define READERS_ONLY_ONE_IN 8
#define TIDY_MS 100
#define IDLE_TURNS_MAX 300

struct moment node_clock(const struct node *node)
{
    uint64_t now_ms = node->world->now_ms + node->afterlife_ms;
    return (struct moment){now_ms + now_ms * node->plan->clock_gain / SECOND_MS,
                           EPOCH_MS + now_ms + (uint64_t)node->wall_skew_ms};
}

uint64_t node_true_ms(const struct node *node, uint64_t duration_ms)
{
    uint64_t rate = SECOND_MS + node->plan->clock_gain;
    return (duration_ms * SECOND_MS + rate - 1) / rate;
}

void node_tick(struct node *node)
{
    system_enter(node);
    node->ticked_ms = node->world->now_ms;
    store_tick(node->store, node_clock(node));
}

static void open_client_ports(void *context)
{
    struct node *node = context;
    node->ports_open = true;
}

void node_start(struct world *world, unsigned host)
{
    struct node *node = memory_allocate(sizeof *node);
    struct history *history = &world->history;
    uint32_t skew_ms = world->plan.skew_ms;

    node->world = world;
    node->older = world->nodes[host];
    node->plan = &world->plan.hosts[host];
    node->host = host;
    node->alive = true;
    node->has_writers = !one_in(world, READERS_ONLY_ONE_IN);
    node->stop_ms = NEVER;
    node->part.clock_lead_ms = node->wall_skew_ms = below(world, skew_ms + 1);
    history->clock_lead_ms = LARGER(history->clock_lead_ms, node->wall_skew_ms);
    (void)snprintf(node->name, sizeof node->name, "%c%u", 'A' + host, ++world->lives);
    world->nodes[host] = world->youngest = node;
    world->start_ms[host] = NEVER;
    world->network.hosts[host].is_off = false;
    TRACE(node, "starts, with its clock %d ms ahead", (int)node->wall_skew_ms);

    system_enter(node);
    if (world->plan.scenario == SCENARIO_WITNESS && host == WITNESS_HOST) {
        witness_host_start(node);
        return;
    }
    node->store = store_create(&node->plan->store, node_clock(node));
    CHECK(node->store != NULL, node, "set-up", "the system refused a store's address space");
    node->replication = replication_create(&node->plan->replication, node->store);
    CHECK(node->replication != NULL, node, "set-up", "replication did not start");
    workers_open(node);
    state_files_load(node);
    replication_start(node->replication, open_client_ports, node);
}

static void count_paths(const struct node *node)
{
    struct paths *paths = node->world->paths;
    struct replication_stats stats;

    replication_stats(node->replication, &stats);
    paths->merges += stats.merges;
    paths->promotions += stats.promotions;
    paths->log_overflows += stats.overflows;
    paths->catch_up_scans += stats.catch_ups;
    paths->hints += stats.hints_received;
    paths->rejected_connections += stats.rejected;
}

void node_end(struct node *node, bool power_cut)
{
    TRACE(node, "ends");
    system_enter(node);
    node->alive = false;
    network_drop_host(&node->world->network, node->host, power_cut);
    if (node->witness != NULL) {
        witness_host_end(node, power_cut);
        return;
    }
    count_paths(node);
    if (node->link_has_ended && node->world->plan.state_files) {
        node->saved_id = inspect_witness_id(node);
        state_files_save(node);
    } else {
        node->world->data_loser = node;
    }

    /* Unseen by the others, its threads run to their ends, so that they free what they hold. */
    replication_stop(node->replication);
    while (!node->link_has_ended && threads_run_link(node))
        node->afterlife_ms += SECOND_MS;
    threads_run_lookups(node, NEVER);
    replication_destroy(node->replication);
    store_destroy(node->store);
}

uint64_t node_due_ms(const struct node *node)
{
    uint64_t due_ms = threads_due_ms(node);

    if (node->stopping_since_ms == 0)
        due_ms = SMALLER(due_ms, node->stop_ms);
    return LARGER(due_ms, node->frozen_until_ms);
}

static void check_progress(struct node *node)
{
    uint64_t now_ms = node->world->now_ms;
    const struct socket *link = has_model(node->world) ? node->record.link : inspect(node).link;
    uint64_t traffic = link != NULL ? link->written + link->other->written : 0;
    bool idle = node->turned_ms == now_ms && node->traffic == traffic;

    node->idle_turns = idle ? node->idle_turns + 1 : 0;
    node->turned_ms = now_ms;
    node->traffic = traffic;
    CHECK(node->idle_turns < IDLE_TURNS_MAX, node, "no busy loop", "its link thread spins");
}

void node_turn(struct node *node)
{
    uint64_t now_ms = node->world->now_ms;

    system_enter(node);
    if (node->witness != NULL) {
        witness_host_turn(node);
        return;
    }
    if (now_ms >= node->stop_ms && node->stopping_since_ms == 0) {
        node->stopping_since_ms = now_ms;
        replication_stop(node->replication);
    }
    threads_run_lookups(node, now_ms);
    node->ticked_ms = now_ms;
    node->link_has_ended = !threads_run_link(node);
    if (node->link_has_ended) {
        node_end(node, false);
        return;
    }
    referee_watch(node);
    if (has_model(node->world))
        promises_check_log(node);
    check_progress(node);
    if (now_ms >= node->tidy_ms) {
        node->tidy_ms = now_ms + TIDY_MS;
        store_maintain(node->store);
        if (has_model(node->world))
            history_note_horizon(node);
    }
}
