/* A node's link thread. It gets a turn only when its timer, a wake or a socket says so. */
#include <stdio.h>

#include "replication/sender.h"
#include "world.h"

/* The daemon's own figures. */
#define REDIAL_MS 100
#define CONNECT_MS 1000
#define HANDSHAKE_MIN_MS 1000
#define BUSY_MEMORY_MS 300
#define TIDY_MS 100

#define IDLE_TURNS_MAX 300

struct moment node_clock(const struct node *node)
{
    uint64_t now_ms = node->world->now_ms;
    return (struct moment){now_ms, EPOCH_MS + now_ms + (uint64_t)node->wall_skew_ms};
}

void node_tick(struct node *node)
{
    node->ticked_ms = node->world->now_ms;
    store_tick(node->pair.store, node_clock(node));
}

static uint64_t read_steady_ms(void *context)
{
    const struct node *node = context;
    return node->world->now_ms;
}

static void wake_link(void *context)
{
    struct node *node = context;
    node->due_ms = 0;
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
    node->stop_ms = NEVER;
    node->witness.clock_lead_ms = node->wall_skew_ms = below(world, skew_ms + 1);
    history->clock_lead_ms = LARGER(history->clock_lead_ms, node->wall_skew_ms);
    (void)snprintf(node->name, sizeof node->name, "%c%u", 'A' + host, ++world->lives);
    world->nodes[host] = node;
    world->start_ms[host] = NEVER;
    TRACE(node, "starts, with its clock %d ms ahead", (int)node->wall_skew_ms);

    struct store *store = store_create(&node->plan->store, node_clock(node));
    CHECK(store != NULL, node, "set-up", "the system refused a store's address space");
    pair_init(&node->pair, &node->plan->replication, store,
              &(struct port_hooks){read_steady_ms, wake_link, node},
              (uint64_t)below(world, UINT32_MAX) << 32 | world->lives);
    workers_open(node);
    pair_start(&node->pair, node_clock(node));
}

void node_end(struct node *node, bool power_cut)
{
    struct paths *paths = node->world->paths;
    const struct replication_stats *stats = &node->pair.stats;

    TRACE(node, "ends");
    paths->merges += stats->merges;
    paths->promotions += stats->promotions;
    paths->log_overflows += stats->overflows;
    paths->catch_up_scans += stats->catch_ups;
    paths->hints += stats->hints_received;

    node->alive = false;
    network_drop_host(&node->world->network, node->host, power_cut);
    for (unsigned seat = 0; seat < node->visitor_count; seat++)
        meeting_end(&node->visitors[seat].meeting);
    pair_destroy(&node->pair);
    store_destroy(node->pair.store);
}

/* ---- Dialling ---- */

/* Like the kernel, it completes a connection to a node that is frozen. */
static struct visitor *queue_visitor(struct node *node, struct socket *socket)
{
    struct visitor *visitor = &node->visitors[node->visitor_count++];
    *visitor = (struct visitor){.socket = socket, .arrived_ms = NEVER};
    node->due_ms = 0;
    return visitor;
}

static void admit(struct node *node, struct visitor *visitor, bool dialled)
{
    visitor->arrived_ms = node->world->now_ms;
    meeting_start(&visitor->meeting, &node->pair, dialled);
}

static void finish_connecting(struct node *node)
{
    struct world *world = node->world;
    struct dialler *dialler = &node->dialler;
    struct node *target = dialler->at_self ? node : node_opposite(node);
    uint64_t open_ms = LARGER(world->network.cut_until_ms[0], world->network.cut_until_ms[1]);
    bool is_cut = target != node && open_ms > world->now_ms;

    if (is_cut && world->now_ms < dialler->give_up_ms) {
        dialler->next_ms = SMALLER(open_ms, dialler->give_up_ms);
        return;
    }
    dialler->give_up_ms = 0;
    if (is_cut || target == NULL || !target->alive || !target->plan->listens ||
        LARGER(target->visitor_count, node->visitor_count) + 2 > VISITORS_MAX)
        return;
    struct socket *socket = network_connect(&world->network, node->host, target->host);
    admit(node, queue_visitor(node, socket), true);
    queue_visitor(target, socket->other);
}

static bool may_dial(const struct node *node)
{
    for (unsigned seat = 0; seat < node->visitor_count; seat++) {
        if (node->visitors[seat].meeting.dialled)
            return false;
    }
    return node->plan->dials && node->link == NULL;
}

static void dial(struct node *node)
{
    struct world *world = node->world;
    struct dialler *dialler = &node->dialler;

    while (may_dial(node) && dialler->next_ms <= world->now_ms) {
        if (dialler->give_up_ms != 0) {
            finish_connecting(node);
        } else if (!dialler->in_round) {
            dialler->in_round = true;
            dialler->addresses_left = 1U + node->plan->dials_itself;
        } else if (dialler->addresses_left > 0) {
            dialler->at_self = --dialler->addresses_left > 0;
            dialler->next_ms = world->now_ms + network_delay(&world->network);
            dialler->give_up_ms = world->now_ms + CONNECT_MS;
        } else {
            *dialler = (struct dialler){.next_ms = world->now_ms + REDIAL_MS};
        }
    }
}

/* ---- The lobby ---- */

static bool another_has_offered(const struct node *node, const struct visitor *visitor)
{
    for (unsigned seat = 0; seat < node->visitor_count; seat++) {
        const struct visitor *other = &node->visitors[seat];
        if (other != visitor && other->meeting.stage == MEETING_OFFERED)
            return true;
    }
    return false;
}

/* Returns whether the visitor stays. */
static bool attend(struct node *node, struct visitor *visitor)
{
    struct world *world = node->world;
    struct network *network = &world->network;
    struct meeting *meeting = &visitor->meeting;
    enum meeting_outcome outcome;

    if (visitor->arrived_ms == NEVER)
        admit(node, visitor, false);
    socket_read(network, visitor->socket, &meeting->input);
    do
        outcome = meeting_advance(meeting, &node->pair, another_has_offered(node, visitor), "peer");
    while (outcome == MEETING_GREETED);

    if (outcome == MEETING_LINKED) {
        TRACE(node, "links, as the %s", node->pair.session.terms.is_master ? "master" : "slave");
        node->link = visitor->socket;
        node->dialler = (struct dialler){0};
        referee_watch(node);
        return false;
    }
    while (socket_write(network, visitor->socket, &meeting->output) > 0)
        continue;
    world->paths->self_connections += outcome == MEETING_SELF;
    world->paths->crossed_connections += outcome == MEETING_SPARE;
    world->paths->busy_refusals += outcome == MEETING_REFUSED;
    CHECK(outcome != MEETING_REFUSED || node->link != NULL, node, "a lawful peer", "%s",
          meeting->complaint);
    if (outcome == MEETING_BUSY)
        node->busy_until_ms = world->now_ms + BUSY_MEMORY_MS;
    if (outcome == MEETING_WAITS && !socket_has_ended(network, visitor->socket) &&
        world->now_ms - visitor->arrived_ms <=
            LARGER(node->plan->replication.timeout_ms, HANDSHAKE_MIN_MS))
        return true;
    socket_close(network, visitor->socket);
    return false;
}

/* Returns whether there is some sign of a peer. */
static bool find_peer(struct node *node)
{
    for (unsigned seat = 0; seat < node->visitor_count;) {
        struct visitor *visitor = &node->visitors[seat];
        if (attend(node, visitor)) {
            seat++;
            continue;
        }
        meeting_end(&visitor->meeting);
        *visitor = node->visitors[--node->visitor_count];
    }
    dial(node);
    return node->dialler.in_round || node->visitor_count > 0 ||
           node->world->now_ms < node->busy_until_ms;
}

/* ---- One turn ---- */

uint64_t node_due_ms(struct node *node)
{
    const struct network *network = &node->world->network;
    uint64_t due_ms = node->due_ms;

    if (node->link != NULL && pair_wants_input(&node->pair))
        due_ms = SMALLER(due_ms, socket_readable_ms(network, node->link));
    if (node->link != NULL && spool_length(&node->pair.session.output) > 0 &&
        socket_is_writable(network, node->link))
        due_ms = 0;
    for (unsigned seat = 0; seat < node->visitor_count; seat++)
        due_ms = SMALLER(due_ms, socket_readable_ms(network, node->visitors[seat].socket));
    if (may_dial(node))
        due_ms = SMALLER(due_ms, node->dialler.next_ms);
    if (node->pair.stop_by_ms == 0)
        due_ms = SMALLER(due_ms, node->stop_ms);
    return LARGER(due_ms, node->frozen_until_ms);
}

static void close_if_unlinked(struct node *node)
{
    referee_watch(node);
    if (node->link == NULL || pair_is_linked(&node->pair))
        return;
    TRACE(node, "has lost the link");
    socket_close(&node->world->network, node->link);
    node->link = NULL;
}

static void take_input(struct node *node)
{
    struct network *network = &node->world->network;
    struct pair *pair = &node->pair;
    bool listens = node->link != NULL && pair_wants_input(pair);
    size_t received = listens ? socket_read(network, node->link, &pair->session.input) : 0;
    bool ended = listens && received == 0 && socket_has_ended(network, node->link);

    node->ticked_ms = node->world->now_ms;
    pair_tick(pair, node_clock(node));
    if (received > 0 && pair_is_linked(pair))
        pair_count_received(pair, received);
    if (node->world->now_ms >= node->stop_ms)
        pair_stop(pair);
    if (ended)
        pair_unlink(pair, "it closed the connection");
    close_if_unlinked(node);
}

static bool is_blocked(const struct pair *pair)
{
    return spool_length(&pair->session.output) >= OUTPUT_LOW_WATER;
}

static uint32_t plan_sleep(struct pair *pair, uint32_t wait_ms, bool sent_changes)
{
    if (!pair_is_linked(pair) || is_blocked(pair))
        return wait_ms;
    if (!sent_changes && pair->ports.alertness == LINK_TICKING)
        pair->ports.alertness = LINK_ASLEEP;
    return sent_changes || change_log_size(&pair->log).frame_bytes > 0 ? SMALLER(wait_ms, 1)
                                                                       : wait_ms;
}

static uint32_t work(struct node *node)
{
    struct pair *pair = &node->pair;

    pair->ports.alertness = LINK_TICKING;
    take_input(node);
    bool searching = find_peer(node);
    bool has_changes = change_log_size(&pair->log).frame_bytes > 0;
    bool was_blocked = is_blocked(pair);
    unsigned failed_scans = pair->session.sending.failed_scans;
    uint32_t wait_ms = pair_step(pair, searching);
    node->world->paths->overflows_in_scans += pair->session.sending.failed_scans > failed_scans;
    close_if_unlinked(node);
    referee_check_buffers(node);

    size_t sent =
        node->link ? socket_write(&node->world->network, node->link, &pair->session.output) : 0;
    if (sent > 0)
        pair_count_sent(pair, sent);
    return plan_sleep(pair, was_blocked && !is_blocked(pair) ? 0 : wait_ms, has_changes);
}

void node_turn(struct node *node)
{
    struct pair *pair = &node->pair;
    uint64_t now_ms = node->world->now_ms;
    uint64_t traffic = pair->stats.bytes_sent + pair->stats.bytes_received;
    bool same_instant = pair->now.steady_ms == now_ms;

    node->due_ms = NEVER;
    uint64_t due_ms = now_ms + work(node);
    node->due_ms = SMALLER(node->due_ms, due_ms);

    bool idle = same_instant && traffic == pair->stats.bytes_sent + pair->stats.bytes_received;
    node->idle_turns = idle ? node->idle_turns + 1 : 0;
    CHECK(node->idle_turns < IDLE_TURNS_MAX, node, "no busy loop", "its link thread spins");
    if (now_ms >= node->tidy_ms) {
        node->tidy_ms = now_ms + TIDY_MS;
        store_tidy(pair->store);
        history_note_horizon(node);
    }
    if (pair_has_stopped(pair)) {
        referee_stopped(node);
        node_end(node, false);
    }
}
