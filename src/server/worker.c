#include "server/worker.h"

#include <errno.h>
#include <event2/event.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/log.h"
#include "base/thread.h"
#include "server/batch.h"
#include "server/connection.h"

#define SWEEP_INTERVAL_MS 900
#define STOP_GRACE_SECONDS 1

struct worker {
    struct loop loop;
    struct event *wake_event;
    struct event *deadline;
    uint64_t next_sweep_ms;
    bool stopping;
    bool overdue;

    /* How other threads reach it. */
    atomic_bool stop_requested;
    pthread_mutex_t mutex; /* guards the inbox, and nothing is locked inside it */
    struct connection_queue inbox;

    pthread_t thread; /* these two are the main thread's */
    bool started;
};

void worker_wake(void *context)
{
    struct worker *worker = context;
    loop_wake(&worker->loop);
}

void worker_adopt(struct worker *worker, int socket, bool udp, struct ssl_st *tls,
                  const struct protocol_options *protocol)
{
    struct connection *connection = connection_create(&worker->loop, socket, udp, tls, protocol);

    pthread_mutex_lock(&worker->mutex);
    TAILQ_INSERT_TAIL(&worker->inbox, connection, in_worker);
    pthread_mutex_unlock(&worker->mutex);
    worker_wake(worker);
}

/* The visitor may destroy the connection that it is given. */
static void visit_from(struct connection *connection, void (*visitor)(struct connection *))
{
    while (connection != NULL) {
        struct connection *next = TAILQ_NEXT(connection, in_worker);
        visitor(connection);
        connection = next;
    }
}

/* Appends the newly accepted connections to the worker's list, and returns the first of them. */
static struct connection *empty_inbox(struct worker *worker)
{
    pthread_mutex_lock(&worker->mutex);
    struct connection *first = TAILQ_FIRST(&worker->inbox);
    TAILQ_CONCAT(&worker->loop.connections, &worker->inbox, in_worker);
    pthread_mutex_unlock(&worker->mutex);
    return first;
}

static void sweep(struct worker *worker)
{
    worker->next_sweep_ms = worker->loop.now_ms + SWEEP_INTERVAL_MS;
    workspace_pool_trim(&worker->loop.pool);
    if (share_is_short(&worker->loop.server->uploads) ||
        share_is_short(&worker->loop.server->replies))
        visit_from(TAILQ_FIRST(&worker->loop.connections), connection_check_stall);
    if (worker->loop.server->settings->idle_timeout_seconds > 0)
        visit_from(TAILQ_FIRST(&worker->loop.connections), connection_check_idle);
}

static void on_deadline(evutil_socket_t socket, short what, void *context)
{
    struct worker *worker = context;
    (void)socket, (void)what;
    worker->overdue = true;
}

static void begin_stopping(struct worker *worker)
{
    worker->stopping = true;
    evtimer_add(worker->deadline, &(struct timeval){.tv_sec = STOP_GRACE_SECONDS});
    visit_from(TAILQ_FIRST(&worker->loop.connections), connection_finish);
}

static void on_wake(evutil_socket_t socket, short what, void *context)
{
    struct worker *worker = context;
    (void)socket, (void)what;

    /* An exchange and not a store, so that this thread sees the writes of any worker_wake that
     * found the flag set and skipped the eventfd. */
    (void)atomic_exchange(&worker->loop.wake_pending, false);
    bool stop = atomic_load(&worker->stop_requested);
    loop_tick(&worker->loop);
    replication_collect(worker->loop.handle, batch_take_answer);
    /* Rotate the queue. Its first connection may use up all the room that replication has freed, so
     * each gets to be first. */
    if (!TAILQ_EMPTY(&worker->loop.waiting))
        loop_enqueue(TAILQ_FIRST(&worker->loop.waiting), &worker->loop.waiting);
    while (!TAILQ_EMPTY(&worker->loop.waiting))
        loop_enqueue(TAILQ_FIRST(&worker->loop.waiting), &worker->loop.runnable);
    visit_from(empty_inbox(worker), connection_start);
    if (worker->loop.now_ms >= worker->next_sweep_ms)
        sweep(worker);
    if (stop && !worker->stopping)
        begin_stopping(worker);
}

/* Advances each runnable connection once. Those still runnable afterwards wait for the next turn.
 */
static void advance_runnable(struct worker *worker)
{
    struct connection *last = TAILQ_LAST(&worker->loop.runnable, connection_queue);

    loop_tick(&worker->loop);
    if (worker->loop.deferred_count > 1)
        store_prefetch(worker->loop.server->store, worker->loop.deferred,
                       worker->loop.deferred_count);
    worker->loop.deferred_count = 0;
    for (bool more = last != NULL; more;) {
        struct connection *connection = TAILQ_FIRST(&worker->loop.runnable);
        more = connection != last;
        connection_advance(connection);
    }
}

static void *run(void *context)
{
    struct worker *worker = context;

    thread_set_up("worker");
    while (!worker->stopping || !(worker->overdue || TAILQ_EMPTY(&worker->loop.connections))) {
        worker->loop.now_ms = 0;
        /* With both flags libevent polls once; with NONBLOCK alone, until nothing is ready. */
        event_base_loop(worker->loop.base,
                        EVLOOP_ONCE | (TAILQ_EMPTY(&worker->loop.runnable) ? 0 : EVLOOP_NONBLOCK));
        advance_runnable(worker);
        replication_flush(worker->loop.handle);
    }
    visit_from(TAILQ_FIRST(&worker->loop.connections), connection_destroy);
    return NULL;
}

static bool create_loop(struct worker *worker)
{
    worker->loop.wake_descriptor = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    if (worker->loop.wake_descriptor < 0 || (worker->loop.base = event_base_new()) == NULL)
        return false;
    /* Edge-triggered: every write to the eventfd is an event, so it need never be read. */
    worker->wake_event = event_new(worker->loop.base, worker->loop.wake_descriptor,
                                   EV_READ | EV_PERSIST | EV_ET, on_wake, worker);
    worker->deadline = evtimer_new(worker->loop.base, on_deadline, worker);
    return worker->wake_event != NULL && worker->deadline != NULL &&
           event_add(worker->wake_event, NULL) == 0;
}

struct worker *worker_create(struct server *server)
{
    struct worker *worker = memory_allocate(sizeof *worker);

    worker->loop.server = server;
    TAILQ_INIT(&worker->loop.connections);
    TAILQ_INIT(&worker->loop.runnable);
    TAILQ_INIT(&worker->loop.waiting);
    TAILQ_INIT(&worker->inbox);
    pthread_mutex_init(&worker->mutex, NULL);
    if (!create_loop(worker)) {
        log_warning("cannot make a worker's event loop: %s", strerror(errno));
        worker_destroy(worker);
        return NULL;
    }
    server->stats.workers[server->worker_count] = &worker->loop.counts;
    worker->loop.handle = replication_open_handle(server->replication, worker_wake, worker);
    return worker;
}

bool worker_start(struct worker *worker)
{
    int error = pthread_create(&worker->thread, NULL, run, worker);
    if (error != 0) {
        log_warning("cannot start a worker thread: %s", strerror(error));
        return false;
    }
    worker->started = true;
    return true;
}

void worker_stop(struct worker *worker)
{
    atomic_store(&worker->stop_requested, true);
    worker_wake(worker);
}

void worker_join(struct worker *worker)
{
    if (worker->started)
        pthread_join(worker->thread, NULL);
    worker->started = false;
}

void worker_destroy(struct worker *worker)
{
    workspace_pool_free(&worker->loop.pool);
    if (worker->wake_event != NULL)
        event_free(worker->wake_event);
    if (worker->deadline != NULL)
        event_free(worker->deadline);
    if (worker->loop.base != NULL)
        event_base_free(worker->loop.base);
    if (worker->loop.wake_descriptor >= 0)
        close(worker->loop.wake_descriptor);
    pthread_mutex_destroy(&worker->mutex);
    free(worker);
}
