/* A thread with its own event loop and its own clients. One turn of the loop is:
 *
 *   wait for events -> serve them -> give each runnable connection a share -> replication_flush
 *
 * Its fields are its own thread's, except where a comment says otherwise. */
#ifndef SERVER_WORKER_H
#define SERVER_WORKER_H

#include <pthread.h>

#include "base/memory.h"
#include "server/connection.h"
#include "server/workspace.h"
#include "stats/counters.h"

/* How many clients with one request each may wait for the end of a turn, to share a prefetch. */
#define DEFERRED_LIMIT 32

struct worker {
    struct server *server;
    struct replication_port *port;
    struct event_base *base;
    uint64_t now_ms; /* steady; 0 until worker_tick in this turn */
    struct workspace_pool pool;
    uint64_t deferred[DEFERRED_LIMIT]; /* the hashes of those requests */
    size_t deferred_count;
    struct connection_queue connections; /* all of them */
    struct connection_queue runnable;    /* those that can go on without waiting for anything */
    struct connection_queue waiting;     /* those that can go on after a wake, perhaps */
    struct event *wake_event;
    struct event *deadline;
    uint64_t next_sweep_ms;
    bool stopping;
    bool overdue;
    struct counts counts; /* see tally.h */

    /* How other threads reach it. */
    _Alignas(CACHE_LINE) atomic_bool wake_pending;
    atomic_bool stop_requested;
    int wake_descriptor;
    pthread_mutex_t mutex; /* guards the inbox, and nothing is locked inside it */
    struct connection_queue inbox;

    pthread_t thread; /* these two are the main thread's */
    bool started;
};

/* ---- For the main thread. A failure is logged. ---- */

struct worker *worker_create(struct server *server);
bool worker_start(struct worker *worker);
void worker_adopt(struct worker *worker, struct connection *connection);
/* The worker answers what it has already read, for a second at most, and ends. */
void worker_stop(struct worker *worker);
void worker_join(struct worker *worker);
void worker_destroy(struct worker *worker);

/* Any thread; the context is the worker. It also lets the worker do its once-a-second chores, for
 * which it has no timer. */
void worker_wake(void *context);

/* ---- For the worker's thread ---- */

/* Must precede any execution in a turn. Only the first call of the turn reads the clock. */
void worker_tick(struct worker *worker);

/* Moves the connection to the back of one of its worker's queues, or with NULL out of any. */
static inline void worker_enqueue(struct connection *connection, struct connection_queue *queue)
{
    if (connection->queue != NULL)
        TAILQ_REMOVE(connection->queue, connection, in_queue);
    if (queue != NULL)
        TAILQ_INSERT_TAIL(queue, connection, in_queue);
    connection->queue = queue;
}

#endif
