/* The two scenarios that have no model, and are judged by what their clients were told: a pair with
 * a witness under every fault, and a pair without one that stops and starts with state files. */
#include "world.h"

#define ROUNDS 3
#define FAULTS_MAX 6
#define HEALING_MS 60000
#define STEP_MS 50
#define RATE_SPREAD 95
/* Beyond --peer-timeout: for a grant, a lease, and a dial that must be repeated. */
#define TAKEOVER_MS 1500
/* One for each direction between two of the hosts. */
#define PARTITIONS (1U << HOSTS * (HOSTS - 1))

static bool has_witness(const struct world *world)
{
    return world->plan.scenario == SCENARIO_WITNESS;
}

void blackbox_plan(struct world *world)
{
    struct plan *plan = &world->plan;

    plan->host_count = has_witness(world) ? HOSTS : 2;
    plan->timeout_ms = PICK(world, 200, 400, 400, 2000);
    plan->keys = PICK(world, 3, 8, 24);
    plan->key_length = PICK(world, 1, 20, KEY_MAX_LENGTH);
    plan->item_size = KEY_MAX_LENGTH + LARGE_VALUE;
    plan->think_ms = PICK(world, 200, 600, 2000);
    plan->skew_ms = PICK(world, 0, 0, 30, 2000);
    plan->sync = has_witness(world) || !one_in(world, 3);
    plan->state_files = !has_witness(world) || !one_in(world, 4);
    world->network.delay_ms = PICK(world, 0, 1, 3, 15);
    world->network.buffer_size = PICK(world, 1 << 10, 4 << 10, 64 << 10);

    for (unsigned number = 0; number < plan->host_count; number++) {
        struct host_plan *host = &plan->hosts[number];

        plan_draw_host(world, host);
        /* A tombstone that is lost may cost other keys their items. */
        host->replication.removal_bytes = CHURN_REMOVAL_BYTES;
        host->store.item_size_max = plan->item_size;
        system_name_host(number, &host->address);
        system_name_host(number == 0, &host->replication.peer);
        if (!has_witness(world))
            continue;
        system_name_host(WITNESS_HOST, &host->replication.witness);
        host->clock_gain = PICK(world, 0, RATE_SPREAD, below(world, RATE_SPREAD));
    }
}

/* ---- What may be lost ---- */

static bool record_names(const struct world *world, uint64_t id)
{
    struct witness_record record = disk_record(&world->disk);
    return id == record.nodes[0] || id == record.nodes[1];
}

/* Whether the record names a node that runs, or that has left a state file. */
static bool record_names_data(const struct world *world)
{
    for (unsigned host = 0; host < 2; host++) {
        const struct node *node = world->nodes[host];
        if (node == NULL || (!node->alive && buffer_length(&world->state_files[host]) == 0))
            continue;
        if (record_names(world, node->alive ? inspect_witness_id(node) : node->saved_id))
            return true;
    }
    return false;
}

/* The pair may start empty if a node has lost its data, and the record names no other. */
static void watch_for_loss(struct world *world)
{
    if (world->data_loser == NULL || !has_witness(world) || record_names_data(world))
        return;
    TRACE(world->data_loser, "may have had the only copy");
    calls_allow_loss(world->data_loser);
    world->paths->losses_allowed++;
    world->data_loser = NULL;
}

static bool take_turn(struct world *world, uint64_t until_ms)
{
    world->clients_rest |= calls_count(world) - world->first_call > CALLS_MAX - 2 * KEYS_MAX;
    watch_for_loss(world);
    return scenario_take_turn(world, LARGER(until_ms, world->now_ms));
}

static void run_until(struct world *world, uint64_t until_ms)
{
    while (take_turn(world, until_ms))
        continue;
}

/* ---- Faults ---- */

static void hurry_clients(struct world *world)
{
    for (unsigned host = 0; host < 2; host++) {
        if (is_running(world->nodes[host]) && !one_in(world, 4))
            clients_hurry(world->nodes[host]);
    }
}

static void run_some_turns(struct world *world)
{
    uint64_t until_ms = world->now_ms + UINT64_C(20) * world->network.delay_ms;

    hurry_clients(world);
    for (unsigned turns = below(world, PICK(world, 2, 8, 64)); turns > 0; turns--)
        take_turn(world, until_ms);
}

/* Most of what can go wrong needs a command, a handshake or a vote under way. */
static void await_moment(struct world *world)
{
    const uint64_t *events =
        one_in(world, 2) ? &world->paths->records_written : &world->paths->dials;
    uint64_t enough = one_in(world, 3) ? UINT64_MAX : *events + 1;
    uint64_t until_ms = world->now_ms + faults_draw_duration(world);

    while (*events < enough && take_turn(world, until_ms))
        continue;
    run_some_turns(world);
}

static uint64_t draw_end_ms(struct world *world)
{
    uint64_t end_ms = world->now_ms + faults_draw_duration(world);

    world->faults_end_ms = LARGER(world->faults_end_ms, end_ms);
    return end_ms;
}

static void cut(struct world *world, unsigned from, unsigned to, uint64_t end_ms)
{
    uint64_t *until_ms = &world->network.hosts[to].cut_until_ms[from];

    *until_ms = LARGER(*until_ms, end_ms);
    if (world->nodes[from] != NULL)
        TRACE(world->nodes[from], "cannot reach %c for %u ms", 'A' + to,
              (unsigned)(end_ms - world->now_ms));
}

static void partition(struct world *world)
{
    unsigned directions = 1 + below(world, PARTITIONS - 1);
    uint64_t end_ms = draw_end_ms(world);

    for (unsigned bit = 0; directions >> bit != 0; bit++) {
        if (directions >> bit & 1)
            cut(world, bit / 2, (bit / 2 + 1 + bit % 2) % HOSTS, end_ms);
    }
    world->paths->partitions++;
}

/* In either order or at the same instant, and so they start again. */
static void stop_both(struct world *world)
{
    uint64_t stop_ms = world->now_ms;
    uint64_t start_ms = draw_end_ms(world);
    unsigned first = below(world, 2);

    for (unsigned count = 0; count < 2; count++) {
        struct node *node = world->nodes[first ^ count];

        if (is_running(node))
            faults_end_node(node, FAULT_STOP, one_in(world, 2) ? start_ms : draw_end_ms(world));
        if (count == 0 && one_in(world, 3))
            run_some_turns(world);
        else if (count == 0 && one_in(world, 2))
            run_until(world, stop_ms + faults_draw_duration(world));
    }
    world->paths->stops_of_both++;
    world->paths->stops_at_one_instant += world->now_ms == stop_ms;
}

/* Kills the first or the second node to load its file, at once or a little later. */
static void crash_after_load(struct world *world)
{
    uint64_t enough = world->paths->states_loaded + 1 + below(world, 2);

    while (world->paths->states_loaded < enough && take_turn(world, world->faults_end_ms))
        continue;
    if (world->paths->states_loaded < enough)
        return;
    struct node *node = world->youngest;
    if (one_in(world, 2))
        await_moment(world);
    if (!is_running(node))
        return;
    faults_end_node(node, FAULT_KILL, draw_end_ms(world));
    world->paths->crashes_after_loads++;
}

static void strike_witness(struct node *node, bool may_lose_file)
{
    struct world *world = node->world;

    if (one_in(world, 4)) {
        world->disk.fails_in = 1 + below(world, 4);
        return;
    }
    faults_end_node(node, PICK(world, FAULT_KILL, FAULT_POWER_CUT), draw_end_ms(world));
    if (!may_lose_file)
        return;
    TRACE(node, "loses its file");
    world->disk = (struct disk){0};
    world->paths->records_lost++;
}

/* The link falls silent one way and then the other, so that one node gives up while its peer still
 * has a lease. The witness may lose power just after its grant, and is then asked again. */
static void split(struct world *world, bool may_lose_file)
{
    unsigned first = below(world, 2);
    uint64_t end_ms = world->now_ms + world->plan.timeout_ms + TAKEOVER_MS;
    uint64_t written = world->paths->records_written;

    world->faults_end_ms = LARGER(world->faults_end_ms, end_ms);
    cut(world, first, !first, end_ms);
    run_until(world, world->now_ms + below(world, world->plan.timeout_ms));
    cut(world, !first, first, end_ms);
    while (world->paths->records_written == written && take_turn(world, end_ms))
        continue;
    for (unsigned count = below(world, 8); count > 0; count--) {
        run_until(world, world->now_ms + below(world, STEP_MS));
        hurry_clients(world);
    }
    if (is_running(world->nodes[WITNESS_HOST]) && one_in(world, 2))
        strike_witness(world->nodes[WITNESS_HOST], may_lose_file);
}

/* A witness without its file takes a node without its data for a new pair's first. So a round has
 * only one of these two losses. */
static void strike(struct world *world, bool may_lose_file)
{
    struct node *node = world->nodes[below(world, HOSTS)];
    bool may_stop = world->plan.state_files || !may_lose_file;
    enum fault fault = PICK(world, FAULT_CUT, FAULT_CUT, FAULT_CUT, FAULT_CUT, FAULT_FREEZE,
                            FAULT_FREEZE, FAULT_RESET, FAULT_KILL, FAULT_POWER_CUT, FAULT_STOP,
                            FAULT_STOP_OF_BOTH, FAULT_PROMOTE, FAULT_CLOCK_STEP);

    if (fault == FAULT_CUT && one_in(world, 4)) {
        split(world, may_lose_file);
    } else if (fault == FAULT_CUT) {
        partition(world);
    } else if (fault == FAULT_STOP_OF_BOTH && may_stop) {
        stop_both(world);
        if (!may_lose_file && one_in(world, 3))
            crash_after_load(world);
    } else if (!is_running(node)) {
        return;
    } else if (fault == FAULT_FREEZE) {
        faults_freeze(node, draw_end_ms(world));
    } else if (fault == FAULT_RESET) {
        faults_reset(node, PICK(world, 0, 5, world->plan.timeout_ms));
    } else if (node->host == WITNESS_HOST) {
        strike_witness(node, may_lose_file);
    } else if (fault == FAULT_PROMOTE) {
        clients_promote(node);
    } else if (fault == FAULT_CLOCK_STEP) {
        node->wall_skew_ms = below(world, world->plan.skew_ms + 1);
    } else if (fault == FAULT_STOP ? may_stop : !may_lose_file) {
        faults_end_node(node, fault, draw_end_ms(world));
    }
}

static void lose_one_of_three(struct world *world)
{
    struct node *node = world->nodes[below(world, HOSTS)];
    enum fault fault = PICK(world, FAULT_CUT, FAULT_FREEZE, FAULT_KILL, FAULT_POWER_CUT);
    uint64_t due_ms = world->now_ms + world->plan.timeout_ms + TAKEOVER_MS;
    uint64_t end_ms = world->faults_end_ms = due_ms + SECOND_MS;

    if (fault == FAULT_FREEZE)
        faults_freeze(node, end_ms);
    else if (fault != FAULT_CUT)
        faults_end_node(node, fault, end_ms);
    for (unsigned step = 1; fault == FAULT_CUT && step < HOSTS; step++) {
        cut(world, node->host, (node->host + step) % HOSTS, end_ms);
        cut(world, (node->host + step) % HOSTS, node->host, end_ms);
    }
    run_until(world, due_ms);

    uint64_t answered = world->paths->calls_answered;
    for (unsigned host = 0; host < 2; host++)
        clients_hurry(world->nodes[host]);
    run_until(world, end_ms - 1);
    CHECK(world->paths->calls_answered > answered || world->clients_rest, node,
          "two of three serve", "nobody is served without it");
    world->paths->takeovers_checked++;
}

/* Without a witness, a node that has crashed may serve empty while its peer is stopped. Their
 * clocks then order the writes, so they must agree. */
static void restart_without_witness(struct world *world)
{
    for (unsigned count = 1 + below(world, 3); count > 0; count--) {
        struct node *node = world->nodes[below(world, 2)];

        if (is_running(node) && one_in(world, 3))
            clients_promote(node);
        await_moment(world);
        if (is_running(node) && one_in(world, 3))
            faults_end_node(node, FAULT_STOP, draw_end_ms(world));
        else
            stop_both(world);
    }
    if (world->plan.sync && world->plan.skew_ms == 0 && one_in(world, 2))
        crash_after_load(world);
}

/* ---- Rounds ---- */

static bool is_at_rest(const struct world *world, struct node *node)
{
    struct replication_stats stats;

    if (!is_running(node) || !clients_are_idle(node))
        return false;
    replication_stats(node->replication, &stats);
    return strcmp(stats.state, "paired") == 0 && inspect_is_settled(node) &&
           (!has_witness(world) || (stats.witness_connected && stats.witness_recorded &&
                                    record_names(world, inspect_witness_id(node))));
}

/* It must hold for some time, so that what was on its way has arrived. */
static void settle(struct world *world)
{
    uint64_t deadline_ms = world->now_ms + HEALING_MS;

    world->clients_rest = true;
    world->disk.fails_in = 0;
    for (unsigned streak = 0; streak < 2;) {
        run_until(world, world->now_ms + STEP_MS);
        bool rests = is_at_rest(world, world->nodes[0]) && is_at_rest(world, world->nodes[1]) &&
                     (!has_witness(world) || is_running(world->nodes[WITNESS_HOST]));
        streak = rests ? streak + 1 : 0;
        CHECK(world->now_ms < deadline_ms, world->youngest, "convergence",
              "long after healing, the nodes are not one recorded pair, or a client still waits");
    }
}

static void play_round(struct world *world, bool is_first)
{
    world->clients_rest = false;
    if (!has_witness(world)) {
        restart_without_witness(world);
    } else if (!is_first && one_in(world, 8)) {
        await_moment(world);
        lose_one_of_three(world);
    } else {
        bool may_lose_file = !is_first && one_in(world, 4);
        for (unsigned faults = 1 + below(world, FAULTS_MAX); faults > 0; faults--) {
            await_moment(world);
            strike(world, may_lose_file);
        }
    }
    run_until(world, world->faults_end_ms);
    if (one_in(world, 2))
        await_moment(world);
    settle(world);
}

void blackbox_play(struct world *world)
{
    uint64_t values[KEYS_MAX] = {0};

    if (!has_witness(world))
        settle(world);
    for (unsigned round = 0; round < ROUNDS; round++) {
        play_round(world, round == 0);
        calls_read_store(world->nodes[0]);
        calls_read_store(world->nodes[1]);
        for (unsigned key = 0; key < world->plan.keys; key++)
            values[key] = linearizable_check(world, key, world->first_call, values[key],
                                             !has_witness(world) && world->data_loser != NULL);
        world->first_call = calls_count(world);
        world->data_loser = NULL;
    }
}
