/* The data that this folder's files share: the server, a connection and a worker's loop. Private to
 * the folder, in which calls go downwards:
 *
 *   server.c      the main thread's loop
 *   listeners.c   accepts a client and gives it to a worker
 *   worker.c      decides which connection runs next
 *   connection.c  reads and writes one socket
 *   batch.c       parses and executes the requests that were read
 *   admin.c       answers those that are not about an item
 *   watch.c       feeds a connection that has sent `watch`
 *   transfer.c    accounts for a connection's large values, against the shares of share.c
 *
 * A lower file asks for a connection to be run by putting it in one of the loop's queues. */
#ifndef SERVER_STATE_H
#define SERVER_STATE_H

#include <sys/eventfd.h>

#include "base/channel.h"
#include "base/memory.h"
#include "base/queue.h"
#include "server/read_ahead.h"
#include "server/transfer.h"
#include "server/workspace.h"
#include "stats/stats.h"

/* What all threads share. server.c owns it. */
struct server {
    /* Set before the first thread starts. The parts that change inside have their own locks. */
    const struct server_settings *settings;
    struct store *store;
    struct replication *replication;
    struct auth *auth;
    struct sasl_queue *sasl; /* NULL without -S */
    struct tls *tls;         /* NULL without -Z */
    struct listeners *listeners;
    struct client_list *clients;
    struct share uploads;
    struct share replies;
    atomic_size_t read_ahead_bytes; /* see read_ahead.h */
    struct worker *workers[SETTINGS_THREAD_LIMIT];
    unsigned worker_count;
    int signal_descriptor; /* a signalfd, for the signals that stop the daemon */
    int reload_descriptor; /* the same, for SIGHUP */
    int open_descriptor;   /* an eventfd: any thread writes to it to open the client ports */
    int stop_descriptor;   /* the same, to stop the daemon */
    struct store_observer observer; /* for the watchers */
    struct stats stats;
};

TAILQ_HEAD(connection_queue, connection);

enum connection_state {
    CONNECTION_IDLE,
    CONNECTION_PARTIAL, /* part of a request has come */
    CONNECTION_VALUE,   /* part of a large value has come */
    CONNECTION_EXECUTING,
    CONNECTION_WRITING,
};

/* One client, or one UDP port. connection.c owns it, and only its worker's thread uses it. */
struct connection {
    struct loop *loop;
    struct workspace *workspace; /* NULL while idle */
    struct datagram *datagram;   /* NULL for a stream */
    struct channel channel;
    uint64_t mark;      /* under --sync, what the peer must confirm before anything more is sent */
    uint64_t thawed_ms; /* the last freeze of this node that its requests were checked against */
    uint64_t promote_ticket; /* of a `promote` command that waits for its outcome, or 0 */
    const char *refusal;     /* why the keys of the current multi-get are refused, or NULL */
    bool in_doubt;         /* a write may or may not have taken effect, so no reply would be true */
    bool reading;          /* `readable` is being watched */
    bool writing;          /* `writable` is being watched */
    bool finished;         /* nothing more will be read: close once all is answered and sent */
    bool timed_out;        /* it is being closed for -o idle_timeout */
    bool discards_output;  /* replies are undeliverable; writes still take effect */
    bool read_wants_write; /* TLS must send before it can receive */
    bool write_wants_read; /* TLS must receive before it can send */

    /* `stats conns` reads these two from any thread. */
    _Atomic uint8_t state; /* enum connection_state */
    _Atomic uint64_t active_ms;

    struct parser parser;
    struct transfer transfer;
    struct read_ahead ahead;
    struct connection_queue *queue; /* the worker's queue that it stands in, if any */
    TAILQ_ENTRY(connection) in_queue;
    TAILQ_ENTRY(connection) in_worker;
    struct event *readable;
    struct event *writable;
    struct sasl_session *login;
    struct watcher *watcher; /* NULL unless it has sent `watch` */
    struct event *watch_timer;
};

/* How many clients with one request each may wait for the end of a turn, to share a prefetch. */
#define DEFERRED_LIMIT 32

/* What the connections of one worker share. worker.c owns it. Other threads only wake it and read
 * its counts. */
struct loop {
    struct server *server;
    struct replication_handle *handle;
    struct event_base *base;
    uint64_t now_ms; /* steady; 0 until loop_tick in this turn */
    struct workspace_pool pool;
    uint64_t deferred[DEFERRED_LIMIT]; /* key hashes for the shared prefetch */
    size_t deferred_count;
    struct connection_queue connections;           /* all of them */
    struct connection_queue runnable;              /* can go on at once */
    struct connection_queue waiting;               /* retried at each wake */
    struct counts counts;                          /* see stats/counters.h */
    _Alignas(CACHE_LINE) atomic_bool wake_pending; /* these two are for loop_wake */
    int wake_descriptor;
};

/* Reads the clock and passes it to the store, once in each turn. Call it before executing anything.
 */
static inline void loop_tick(struct loop *loop)
{
    if (loop->now_ms != 0)
        return;
    struct moment now = clock_read();
    loop->now_ms = now.steady_ms;
    store_tick(loop->server->store, now);
}

/* Makes the loop take a turn, in which it retries its waiting connections. Any thread. */
static inline void loop_wake(struct loop *loop)
{
    if (!atomic_exchange(&loop->wake_pending, true))
        eventfd_write(loop->wake_descriptor, 1);
}

/* Moves the connection to the back of one of its loop's queues, or with NULL out of any. */
static inline void loop_enqueue(struct connection *connection, struct connection_queue *queue)
{
    if (connection->queue != NULL)
        TAILQ_REMOVE(connection->queue, connection, in_queue);
    if (queue != NULL)
        TAILQ_INSERT_TAIL(queue, connection, in_queue);
    connection->queue = queue;
}

#endif
