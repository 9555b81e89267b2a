#include "stats/metrics.h"

#include <errno.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/event.h>
#include <event2/http.h>
#include <event2/listener.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"
#include "replication/witness.h"
#include "stats/ages.h"
#include "stats/metrics_page.h"
#include "stats/snapshot.h"
#include "stats/status_page.h"

#define ADDRESS_LIMIT 8
#define BACKLOG 16
#define CONNECTION_LIMIT 32
#define CONNECTION_SECONDS 5
#define HEADER_LIMIT 8192
/* Of input that libevent has not parsed yet. */
#define INPUT_LIMIT 65536
#define ACCEPT_PAUSE_MICROSECONDS 100000

/* One HTTP connection, which serves one request. libevent 2.1 limits neither the number of
 * connections nor their age, so they are kept in a ring of slots. A connection is closed when its
 * deadline passes, or when a new one needs its slot. Idle connections therefore cannot lock a
 * health check out. */
struct slot {
    struct bufferevent *connection; /* a reference, which keeps the descriptor from being reused */
    struct event *deadline;
};

struct metrics {
    struct event_base *base;
    struct evhttp *http;
    struct slot slots[CONNECTION_LIMIT];
    size_t next_slot;
    int stop_descriptor;
    struct stats *stats;
    struct report *walk; /* the unfinished walk for the items' ages, or NULL */
    struct events *events;
    pthread_t thread;
    bool started;
};

/* ---- Connections ---- */

/* Shuts the socket down. libevent then reads the end of the stream and frees the connection. */
static void hang_up(struct bufferevent *connection)
{
    shutdown(bufferevent_getfd(connection), SHUT_RDWR);
}

static void vacate(struct slot *slot)
{
    if (slot->connection == NULL)
        return;
    event_del(slot->deadline);
    hang_up(slot->connection);
    bufferevent_decref(slot->connection);
    slot->connection = NULL;
}

static void on_deadline(evutil_socket_t descriptor, short events, void *slot)
{
    (void)descriptor;
    (void)events;
    vacate(slot);
}

static void on_input(struct evbuffer *input, const struct evbuffer_cb_info *change,
                     void *connection)
{
    if (change->n_added > 0 && evbuffer_get_length(input) > INPUT_LIMIT)
        hang_up(connection);
}

static struct bufferevent *on_connection(struct event_base *base, void *context)
{
    struct metrics *metrics = context;
    struct slot *slot = &metrics->slots[metrics->next_slot++ % CONNECTION_LIMIT];
    vacate(slot);
    slot->connection = bufferevent_socket_new(base, -1, BEV_OPT_CLOSE_ON_FREE);
    if (slot->connection == NULL)
        return NULL;
    bufferevent_incref(slot->connection);
    evbuffer_add_cb(bufferevent_get_input(slot->connection), on_input, slot->connection);
    event_add(slot->deadline, &(struct timeval){.tv_sec = CONNECTION_SECONDS});
    return slot->connection;
}

static void resume_accepting(evutil_socket_t descriptor, short events, void *listener)
{
    (void)descriptor;
    (void)events;
    evconnlistener_enable(listener);
}

/* Pauses accepting. When descriptors run out the port stays readable, so the loop would spin. */
static void on_accept_error(struct evconnlistener *listener, void *context)
{
    (void)context;
    evconnlistener_disable(listener);
    event_base_once(evconnlistener_get_base(listener), -1, EV_TIMEOUT, resume_accepting, listener,
                    &(struct timeval){.tv_usec = ACCEPT_PAUSE_MICROSECONDS});
}

/* ---- Routes ---- */

static void reply(struct evhttp_request *request, int status, const char *reason)
{
    struct evkeyvalq *headers = evhttp_request_get_output_headers(request);
    evhttp_add_header(headers, "Connection", "close");
    struct evbuffer *body = evhttp_request_get_output_buffer(request);
    if (evhttp_request_get_command(request) == EVHTTP_REQ_HEAD)
        evbuffer_drain(body, evbuffer_get_length(body));
    evhttp_send_reply(request, status, reason, NULL);
}

/* Takes one step, and leaves the next for after the loop has looked for requests. */
static void continue_walk(evutil_socket_t descriptor, short events, void *context)
{
    struct metrics *metrics = context;
    (void)descriptor;
    (void)events;
    if (ages_step(metrics->walk) || event_base_once(metrics->base, -1, EV_TIMEOUT, continue_walk,
                                                    metrics, &(struct timeval){0, 1}) != 0) {
        report_destroy(metrics->walk);
        metrics->walk = NULL;
    }
}

/* A small cache is walked at once. The walk of a large one ends in the background, so that /ready
 * is still answered, and this scrape gets the ages of the walk before. */
static void find_ages(struct metrics *metrics, struct ages *ages)
{
    if (ages_recall(metrics->stats, ages) || metrics->walk != NULL)
        return;
    struct report *walk = report_create(metrics->stats, NULL, NULL);
    while (!ages_step(walk)) {
        if (walk->items > AGES_KEPT_ABOVE_ITEMS) {
            metrics->walk = walk;
            continue_walk(-1, 0, metrics);
            return;
        }
    }
    report_destroy(walk);
    ages_recall(metrics->stats, ages);
}

static void serve_metrics(struct evhttp_request *request, void *context)
{
    struct metrics *metrics = context;
    struct snapshot snapshot;
    struct ages ages;
    find_ages(metrics, &ages);
    snapshot_take(metrics->stats, &snapshot);
    metrics_page_write(evhttp_request_get_output_buffer(request), &snapshot, &ages,
                       atomic_load(&metrics->stats->ready));
    reply(request, HTTP_OK, "OK");
}

static void reply_readiness(struct evhttp_request *request, bool ready, const char *role,
                            const char *state)
{
    evbuffer_add_printf(evhttp_request_get_output_buffer(request), "%s: %s, %s\n",
                        ready ? "ready" : "not ready", role, state);
    if (ready)
        reply(request, HTTP_OK, "OK");
    else
        reply(request, HTTP_SERVUNAVAIL, "Service Unavailable");
}

static void serve_readiness(struct evhttp_request *request, void *context)
{
    struct metrics *metrics = context;
    struct snapshot snapshot;
    snapshot_take(metrics->stats, &snapshot);
    const struct replication_stats *link = &snapshot.replication;
    /* A node that holds or refuses requests has open ports, but is no use to a new client. */
    bool ready = atomic_load(&metrics->stats->ready) && link->serving;
    reply_readiness(request, ready, link->role, link->state);
}

static void serve_witness_metrics(struct evhttp_request *request, void *witness)
{
    struct witness_stats stats;
    witness_stats(witness, &stats);
    metrics_page_write_witness(evhttp_request_get_output_buffer(request), &stats);
    reply(request, HTTP_OK, "OK");
}

static void serve_witness_readiness(struct evhttp_request *request, void *witness)
{
    struct witness_stats stats;
    witness_stats(witness, &stats);
    reply_readiness(request, !stats.disk_fails, "witness",
                    stats.disk_fails ? "cannot write its file" : "listening");
}

static void serve_page(struct evhttp_request *request, void *context)
{
    struct evkeyvalq *headers = evhttp_request_get_output_headers(request);
    (void)context;
    evhttp_add_header(headers, "Content-Type", "text/html; charset=utf-8");
    evhttp_add_header(headers, "Content-Security-Policy", STATUS_PAGE_POLICY);
    evbuffer_add_printf(evhttp_request_get_output_buffer(request), "%s", status_page_html);
    reply(request, HTTP_OK, "OK");
}

static void serve_stats(struct evhttp_request *request, void *context)
{
    struct metrics *metrics = context;
    status_page_write_stats(evhttp_request_get_output_buffer(request), metrics->stats,
                            metrics->events);
    reply(request, HTTP_OK, "OK");
}

static void serve_unknown(struct evhttp_request *request, void *context)
{
    (void)context;
    evbuffer_add_printf(evhttp_request_get_output_buffer(request), "try /metrics or /ready\n");
    reply(request, HTTP_NOTFOUND, "Not Found");
}

/* ---- Set-up ---- */

static void on_stop(evutil_socket_t descriptor, short events, void *base)
{
    (void)descriptor;
    (void)events;
    event_base_loopbreak(base);
}

static bool make_loop(struct metrics *metrics)
{
    metrics->stop_descriptor = eventfd(0, EFD_CLOEXEC);
    metrics->base = event_base_new();
    if (metrics->stop_descriptor < 0 || metrics->base == NULL)
        return false;
    for (size_t i = 0; i < CONNECTION_LIMIT; i++) {
        metrics->slots[i].deadline = evtimer_new(metrics->base, on_deadline, &metrics->slots[i]);
        if (metrics->slots[i].deadline == NULL)
            return false;
    }
    return event_base_once(metrics->base, metrics->stop_descriptor, EV_READ, on_stop, metrics->base,
                           NULL) == 0;
}

static bool make_http(struct metrics *metrics)
{
    struct evhttp *http = metrics->http = evhttp_new(metrics->base);
    if (http == NULL)
        return false;
    evhttp_set_allowed_methods(http, EVHTTP_REQ_GET | EVHTTP_REQ_HEAD);
    evhttp_set_max_headers_size(http, HEADER_LIMIT);
    evhttp_set_max_body_size(http, 0);
    evhttp_set_default_content_type(http, "text/plain; version=0.0.4; charset=utf-8");
    evhttp_set_bevcb(http, on_connection, metrics);
    evhttp_set_gencb(http, serve_unknown, NULL);
    return true;
}

/* Returns 0 or an errno. */
static int listen_on(struct metrics *metrics, const struct address *address)
{
    int descriptor = address_bind(address, SOCK_STREAM);
    if (descriptor < 0)
        return errno;
    struct evconnlistener *listener =
        evconnlistener_new(metrics->base, NULL, NULL, LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC,
                           BACKLOG, descriptor);
    if (listener == NULL) {
        int error = errno;
        close(descriptor);
        return error;
    }
    evconnlistener_set_error_cb(listener, on_accept_error);
    if (evhttp_bind_listener(metrics->http, listener) != NULL)
        return 0;
    evconnlistener_free(listener);
    return ENOMEM;
}

static bool open_ports(struct metrics *metrics, const struct endpoint *endpoint)
{
    struct address addresses[ADDRESS_LIMIT];
    const char *cause = NULL;
    size_t count =
        endpoint_resolve(endpoint->host, endpoint->port, addresses, ADDRESS_LIMIT, &cause);
    if (count == 0)
        log_warning("cannot serve metrics on %s: %s", endpoint->host, cause);
    bool opened = false;
    for (size_t i = 0; i < count; i++) {
        int error = listen_on(metrics, &addresses[i]);
        opened = opened || error == 0;
        /* A name may stand for an address family that this host lacks. */
        bool lacking = error == EAFNOSUPPORT || error == EADDRNOTAVAIL;
        if (error == 0 || (lacking && (opened || i + 1 < count)))
            continue;
        char text[ADDRESS_TEXT_SIZE];
        log_warning("cannot serve metrics on %s: %s", address_format(&addresses[i], text),
                    strerror(error));
        return false;
    }
    return opened;
}

struct metrics *metrics_create(const struct endpoint *endpoint)
{
    struct metrics *metrics = memory_allocate(sizeof *metrics);
    metrics->events = events_create();
    if (!make_loop(metrics) || !make_http(metrics))
        log_warning("cannot serve metrics: %s", strerror(errno));
    else if (open_ports(metrics, endpoint))
        return metrics;
    metrics_destroy(metrics);
    return NULL;
}

static void *run(void *base)
{
    event_base_dispatch(base);
    return NULL;
}

typedef void route(struct evhttp_request *request, void *context);

static bool start(struct metrics *metrics, route *page, route *readiness, void *context)
{
    bool routed = evhttp_set_cb(metrics->http, "/metrics", page, context) == 0 &&
                  evhttp_set_cb(metrics->http, "/ready", readiness, context) == 0;
    int error = routed ? pthread_create(&metrics->thread, NULL, run, metrics->base) : ENOMEM;
    if (error != 0)
        log_warning("cannot serve metrics: %s", strerror(error));
    metrics->started = error == 0;
    return metrics->started;
}

bool metrics_start(struct metrics *metrics, struct stats *stats)
{
    metrics->stats = stats;
    if (evhttp_set_cb(metrics->http, "/", serve_page, NULL) != 0 ||
        evhttp_set_cb(metrics->http, "/stats", serve_stats, metrics) != 0) {
        log_warning("cannot serve the status page: %s", strerror(ENOMEM));
        return false;
    }
    return start(metrics, serve_metrics, serve_readiness, metrics);
}

bool metrics_start_witness(struct metrics *metrics, struct witness *witness)
{
    return start(metrics, serve_witness_metrics, serve_witness_readiness, witness);
}

void metrics_destroy(struct metrics *metrics)
{
    if (metrics == NULL)
        return;
    if (metrics->started) {
        eventfd_write(metrics->stop_descriptor, 1);
        pthread_join(metrics->thread, NULL);
    }
    for (size_t i = 0; i < CONNECTION_LIMIT; i++) {
        vacate(&metrics->slots[i]);
        if (metrics->slots[i].deadline != NULL)
            event_free(metrics->slots[i].deadline);
    }
    if (metrics->walk != NULL)
        report_destroy(metrics->walk);
    if (metrics->http != NULL)
        evhttp_free(metrics->http);
    if (metrics->base != NULL)
        event_base_free(metrics->base);
    if (metrics->stop_descriptor >= 0)
        close(metrics->stop_descriptor);
    events_destroy(metrics->events);
    free(metrics);
}
