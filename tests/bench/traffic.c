#include "traffic.h"

#include <err.h>
#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "base/buffer.h"
#include "base/log.h"
#include "base/memory.h"
#include "dialect.h"
#include "histogram.h"
#include "system.h"

#define RECEIVE_ROOM 32768
#define EVENT_LIMIT 64

struct connection {
    int socket;
    struct buffer input;
    struct buffer output;
    struct request *batch;
    uint32_t asked;
    uint32_t answered;
    uint32_t refills; /* look-aside: sets for this batch's misses, gathered at its front */
    uint64_t sent_ns;
    uint64_t due_ns; /* with a rate: when its next batch starts */
    bool blocked;    /* waiting for room to send */
    bool resting;    /* waiting for due_ns */
};

struct traffic {
    const struct plan *plan;
    const volatile sig_atomic_t *stop;
    struct workload workload;
    int poller;
    uint32_t busy_connections;
    uint64_t random;
    uint64_t deadline_ns;
    uint64_t gets;
    uint64_t hits;
    uint64_t misses;
    uint64_t refused;
    struct histogram latency;
};

static void watch(struct traffic *traffic, struct connection *connection, int operation)
{
    struct epoll_event event = {.events = EPOLLIN | (connection->blocked ? EPOLLOUT : 0),
                                .data.ptr = connection};
    if (epoll_ctl(traffic->poller, operation, connection->socket, &event) != 0)
        err(1, "epoll_ctl");
}

static void send_output(struct traffic *traffic, struct connection *connection)
{
    struct buffer *output = &connection->output;
    ssize_t sent = send(connection->socket, buffer_front(output), buffer_length(output),
                        MSG_DONTWAIT | MSG_NOSIGNAL);
    if (sent < 0 && errno != EAGAIN)
        err(1, "send");
    buffer_consume(output, sent < 0 ? 0 : (size_t)sent);
    if (connection->blocked != (buffer_length(output) > 0)) {
        connection->blocked = !connection->blocked;
        watch(traffic, connection, EPOLL_CTL_MOD);
    }
}

static uint32_t next_batch_size(const struct traffic *traffic, uint64_t now)
{
    bool over = *traffic->stop || now >= traffic->deadline_ns;
    return over ? 0 : workload_batch_size(&traffic->workload);
}

static void write_request(const struct plan *plan, struct buffer *output, struct request *request)
{
    size_t room = DIALECT_OVERHEAD + (request->set ? request->item.value_length : 0);
    char *start = buffer_reserve(output, room);
    buffer_commit(output, (size_t)(dialect_put_request(plan->protocol, start, request) - start));
    if (plan->canned)
        item_stamp(&request->item, 0);
}

static void start_batch(struct traffic *traffic, struct connection *connection, uint64_t now)
{
    const struct plan *plan = traffic->plan;
    connection->asked = connection->refills + next_batch_size(traffic, now);
    connection->answered = 0;
    if (connection->asked == 0) {
        traffic->busy_connections--;
        return;
    }
    for (uint32_t i = 0; i < connection->asked; i++) {
        struct request *request = &connection->batch[i];
        if (i >= connection->refills)
            workload_choose(&traffic->workload, request);
        if (plan->multi_get) {
            request->opens = i == 0;
            request->closes = i + 1 == connection->asked;
        }
        write_request(plan, &connection->output, request);
    }
    connection->refills = 0;
    if (plan->rest_us > 0)
        sleep_us(plan->rest_us);
    connection->sent_ns = now_ns();
    send_output(traffic, connection);
}

/* With a rate, each connection's batches fall due at random, as those of independent clients do,
 * however long the replies took. */
static void schedule_batch(struct traffic *traffic, struct connection *connection, uint64_t now)
{
    const struct plan *plan = traffic->plan;
    if (plan->rate == 0) {
        start_batch(traffic, connection, now);
        return;
    }
    double chance = (random_below(&traffic->random, UINT32_MAX) + 1.0) / UINT32_MAX;
    connection->due_ns += (uint64_t)(-log(chance) * 1e9 * plan->connections / plan->rate);
    connection->resting = true;
}

/* Returns whether any connection still rests. */
static bool start_due_batches(struct traffic *traffic, struct connection *connections)
{
    uint64_t now = now_ns();
    bool any_rests = false;
    for (uint32_t i = 0; i < traffic->plan->connections; i++) {
        if (connections[i].resting && SMALLER(connections[i].due_ns, traffic->deadline_ns) <= now) {
            connections[i].resting = false;
            start_batch(traffic, &connections[i], now);
        }
        any_rests |= connections[i].resting;
    }
    return any_rests;
}

static _Noreturn void reject(const char *question, const char *at, const char *end)
{
    char text[400];
    errx(1, "wrong reply to %s: %s", question,
         log_escape(text, sizeof text, at, (size_t)(end - at)));
}

static _Noreturn void reject_reply(const struct request *request, const char *at, const char *end)
{
    char question[DIALECT_OVERHEAD];
    *put_key(put_bytes(question, request->set ? "set " : "get ", 4), &request->item) = '\0';
    reject(question, at, end);
}

static void count_reply(struct traffic *traffic, struct connection *connection, enum reply reply)
{
    const struct request *request = &connection->batch[connection->answered++];
    if (!request->set && traffic->gets++ >= traffic->plan->warm_up) {
        traffic->hits += reply == REPLY_HIT;
        traffic->misses += reply == REPLY_MISS;
    }
    traffic->refused += reply == REPLY_NO_MEMORY;
    if (reply == REPLY_MISS) {
        connection->batch[connection->refills] = *request;
        connection->batch[connection->refills++].set = true;
    }
}

static void check_replies(struct traffic *traffic, struct connection *connection)
{
    const char *front = buffer_front(&connection->input);
    const char *end = front + buffer_length(&connection->input);
    const char *at = front;
    while (at < end) {
        if (connection->answered == connection->asked)
            reject("no request", at, end);
        const struct request *request = &connection->batch[connection->answered];
        const char *start = at;
        enum reply reply = dialect_check_reply(traffic->plan->protocol, &at, end, request);
        if (reply == REPLY_INCOMPLETE)
            break;
        bool success = reply == REPLY_HIT || reply == REPLY_STORED;
        bool excused =
            traffic->plan->look_aside || (reply == REPLY_NO_MEMORY && traffic->plan->may_refuse);
        if (reply == REPLY_WRONG || !(success || excused))
            reject_reply(request, start, end);
        count_reply(traffic, connection, reply);
    }
    buffer_consume(&connection->input, (size_t)(at - front));
}

static void receive(struct traffic *traffic, struct connection *connection)
{
    size_t room = RECEIVE_ROOM + traffic->plan->value_size;
    ssize_t length = recv(connection->socket, buffer_reserve(&connection->input, room), room, 0);
    if (length == 0)
        errx(1, "the server closed a connection");
    if (length < 0)
        err(1, "recv");
    buffer_commit(&connection->input, (size_t)length);

    uint64_t now = now_ns();
    uint32_t answered_before = connection->answered;
    check_replies(traffic, connection);
    histogram_add(&traffic->latency, now - connection->sent_ns,
                  connection->answered - answered_before);
    if (connection->answered == connection->asked)
        schedule_batch(traffic, connection, now);
}

/* While a connection rests this polls, because a timer is too coarse and would send in bursts. */
static void serve_events(struct traffic *traffic, struct connection *connections)
{
    bool polls = traffic->plan->rate > 0 && start_due_batches(traffic, connections);
    if (traffic->busy_connections == 0)
        return;
    struct epoll_event events[EVENT_LIMIT];
    int count =
        epoll_wait(traffic->poller, events, EVENT_LIMIT, polls ? 0 : PATIENCE_SECONDS * 1000);
    if (count == 0 && polls)
        sched_yield();
    else if (count == 0)
        errx(1, "no reply for %d seconds", PATIENCE_SECONDS);
    if (count < 0 && errno != EINTR)
        err(1, "epoll_wait");
    for (int i = 0; i < count; i++) {
        if (events[i].events & EPOLLOUT)
            send_output(traffic, events[i].data.ptr);
        if (events[i].events & ~EPOLLOUT)
            receive(traffic, events[i].data.ptr);
    }
}

static struct connection *open_connections(struct traffic *traffic)
{
    const struct plan *plan = traffic->plan;
    struct connection *connections = memory_allocate(plan->connections * sizeof *connections);
    for (uint32_t i = 0; i < plan->connections; i++) {
        connections[i].socket = connect_to_loopback(plan->port);
        /* Room for a whole batch behind the sets for a whole batch of misses. */
        connections[i].batch = memory_allocate(sizeof(struct request) * plan->depth * 2);
        watch(traffic, &connections[i], EPOLL_CTL_ADD);
    }
    return connections;
}

static void close_connections(struct connection *connections, uint32_t count)
{
    for (uint32_t i = 0; i < count; i++) {
        close(connections[i].socket);
        buffer_free(&connections[i].input);
        buffer_free(&connections[i].output);
        free(connections[i].batch);
    }
    free(connections);
}

void traffic_run(const struct plan *plan, const volatile sig_atomic_t *stop)
{
    struct traffic traffic = {.plan = plan,
                              .stop = stop,
                              .workload = workload_create(plan),
                              .poller = epoll_create1(0),
                              .random = ~(uint64_t)plan->seed,
                              .busy_connections = plan->connections};
    struct connection *connections = open_connections(&traffic);
    uint64_t start = announce_start();
    traffic.deadline_ns = deadline_after(start, plan->milliseconds);
    for (uint32_t i = 0; i < plan->connections; i++) {
        connections[i].due_ns = start;
        start_batch(&traffic, &connections[i], start);
    }
    while (traffic.busy_connections > 0)
        serve_events(&traffic, connections);

    printf("{\"operations\": %" PRIu64 ", \"seconds\": %.6f, \"hits\": %" PRIu64
           ", \"misses\": %" PRIu64 ", \"refused\": %" PRIu64 ", ",
           traffic.latency.total, (double)(now_ns() - start) / 1e9, traffic.hits, traffic.misses,
           traffic.refused);
    histogram_print(&traffic.latency);
    close_connections(connections, plan->connections);
    close(traffic.poller);
    workload_destroy(&traffic.workload);
}
