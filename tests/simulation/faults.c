/* What goes wrong, and when. */
#include "world.h"

#define FLOOD_MAX 120
/* Ends that learn of a reset within this time can reach each other again at once. */
#define PROMPT_RESET_MS 5

uint32_t faults_draw_duration(struct world *world)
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
    uint64_t until_ms = world->now_ms + faults_draw_duration(world);

    while (*events < enough && scenario_take_turn(world, until_ms))
        continue;
    if (world->plan.value_length > LARGE_VALUE && one_in(world, 5))
        world->flood = below(world, FLOOD_MAX);
    hurry_clients(world);
    until_ms = world->now_ms + UINT64_C(20) * world->network.delay_ms;
    for (unsigned turns = below(world, PICK(world, 2, 8, 64)); turns > 0; turns--)
        scenario_take_turn(world, until_ms);
}

static void cut(struct world *world, struct node *node, uint64_t end_ms, bool both_ways)
{
    struct host *hosts = world->network.hosts;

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

void faults_freeze(struct node *node, uint64_t end_ms)
{
    struct world *world = node->world;
    bool wholly = !one_in(world, 4);

    TRACE(node, "freezes %s for %u ms", wholly ? "wholly" : "its link thread",
          (unsigned)(end_ms - world->now_ms));
    node->frozen_until_ms = LARGER(node->frozen_until_ms, end_ms);
    node->process.interrupted = one_in(world, 2);
    if (wholly)
        node->workers_frozen_until_ms = node->frozen_until_ms;
}

void faults_reset(struct node *node, uint32_t within_ms)
{
    TRACE(node, "has its connections reset, and learns of it within %u ms", within_ms);
    network_reset(&node->world->network, within_ms);
}

void faults_end_node(struct node *node, enum fault fault, uint64_t restart_ms)
{
    struct world *world = node->world;

    world->start_ms[node->host] = restart_ms;
    if (fault == FAULT_STOP) {
        TRACE(node, "is told to stop");
        node->stop_ms = SMALLER(node->stop_ms, world->now_ms);
    } else {
        node_end(node, fault == FAULT_POWER_CUT);
        world->paths->kills++;
    }
}

/* ---- A third host ---- */

static bool is_vacant(const struct world *world, unsigned host)
{
    return !is_running(world->nodes[host]) && world->start_ms[host] == NEVER;
}

static unsigned count_vacancies(const struct world *world)
{
    unsigned count = 0;

    for (unsigned host = 0; host < world->plan.host_count; host++)
        count += is_vacant(world, host);
    return count;
}

static void start_third(struct world *world)
{
    for (unsigned host = 0; host < world->plan.host_count; host++) {
        if (is_vacant(world, host))
            world->start_ms[host] = world->now_ms;
    }
}

/* Returns the node's next life, a few turns into its copy. */
static struct node *restart_and_link(struct world *world, struct node *node)
{
    unsigned host = node->host;
    uint64_t until_ms = world->now_ms + SECOND_MS;

    faults_end_node(node, FAULT_KILL, world->now_ms);
    while ((world->nodes[host] == node || world->nodes[host]->record.link == NULL) &&
           scenario_take_turn(world, until_ms))
        continue;
    for (unsigned turns = below(world, PICK(world, 8, 64)); turns > 0; turns--)
        scenario_take_turn(world, until_ms);
    return world->nodes[host];
}

/* The node is cut off for long enough that a third takes its place. */
static void replace(struct world *world, struct node *node)
{
    if (one_in(world, 2))
        node = restart_and_link(world, node);
    world->faults_end_ms =
        LARGER(world->faults_end_ms,
               world->now_ms + UINT64_C(3) * world->plan.timeout_ms + faults_draw_duration(world));
    cut(world, node, world->faults_end_ms, true);
    start_third(world);
    world->paths->replacements++;
}

void faults_retire_one_of_three(struct world *world)
{
    struct node *node = world->nodes[below(world, HOSTS)];

    if (world->plan.host_count < HOSTS || count_vacancies(world) > 0 || !is_running(node))
        return;
    world->fault = FAULT_SEVERAL;
    faults_end_node(node, PICK(world, FAULT_KILL, FAULT_POWER_CUT, FAULT_STOP), NEVER);
}

void faults_restart_cut_off(struct node *node, uint64_t end_ms)
{
    node->world->fault = FAULT_SEVERAL;
    cut(node->world, node, end_ms, true);
    faults_end_node(node, FAULT_KILL, node->world->now_ms);
}

/* ---- Choosing one ---- */

static enum fault draw_fault(struct world *world)
{
    if (count_vacancies(world) > 0 && one_in(world, 2))
        return one_in(world, 4) ? FAULT_SPARE : FAULT_REPLACEMENT;
    return PICK(world, FAULT_CUT, FAULT_CUT, FAULT_CUT, FAULT_RESET, FAULT_RESET, FAULT_LATE_RESET,
                FAULT_FREEZE, FAULT_FREEZE, FAULT_FREEZE, FAULT_KILL, FAULT_POWER_CUT, FAULT_STOP,
                FAULT_CLOCK_STEP, FAULT_STALL, FAULT_STALL);
}

/* With a spare at hand, any fault may end with another pair. */
static void note_fault(struct world *world, enum fault fault, struct node *victim)
{
    bool has_spare = world->plan.host_count > 2 && count_vacancies(world) == 0;

    world->fault = world->fault == FAULT_NONE && !has_spare ? fault : FAULT_SEVERAL;
    world->victim = victim;
    world->fault_ms = world->now_ms;
}

void faults_inject(struct world *world)
{
    await_moment(world);

    enum fault fault = draw_fault(world);
    struct node *node = world->nodes[below(world, world->plan.host_count)];
    uint64_t end_ms = world->now_ms + (fault == FAULT_STALL ? world->plan.timeout_ms * 3 / 4
                                                            : faults_draw_duration(world));

    if (node == NULL || !node->alive || is_vacant(world, node->host))
        return;
    note_fault(world, fault, node);
    world->faults_end_ms = LARGER(world->faults_end_ms, end_ms);
    switch (fault) {
    case FAULT_STALL:
        cut(world, node, end_ms, !one_in(world, 4));
        world->flood = world->plan.value_length > LARGE_VALUE ? below(world, FLOOD_MAX) : 0;
        hurry_clients(world);
        break;
    case FAULT_CUT:
        cut(world, node, end_ms, !one_in(world, 4));
        break;
    case FAULT_RESET:
        faults_reset(node, PICK(world, 0, PROMPT_RESET_MS));
        break;
    case FAULT_LATE_RESET:
        faults_reset(node, world->plan.timeout_ms);
        break;
    case FAULT_FREEZE:
        faults_freeze(node, end_ms);
        break;
    case FAULT_CLOCK_STEP:
        node->wall_skew_ms = below(world, world->plan.skew_ms + 1);
        break;
    case FAULT_SPARE:
        start_third(world);
        break;
    case FAULT_REPLACEMENT:
        replace(world, node);
        break;
    default:
        faults_end_node(node, fault, end_ms);
    }
}
