/* The thread that drives a pair: it owns the sockets and the clock, and the pair owns the
 * decisions. */
#ifndef REPLICATION_NET_LINK_H
#define REPLICATION_NET_LINK_H

#include <pthread.h>

#include "replication/net/connector.h"
#include "replication/net/witness_client.h"

struct link {
    /* Guards the pair and the socket. The link's thread holds it for each turn, and a worker may
     * take it in between, to send. */
    pthread_mutex_t mutex;
    struct pair pair;
    struct connector connector;
    struct peer_socket socket;
    struct witness_client witness;
    struct event_base *base;
    struct event *timer;
    int wake_descriptor;
    struct io_event *wake_io;
    int alarm_descriptor; /* a timer that any worker can set */
    struct io_event *alarm_io;

    pthread_t thread;
    bool running;
    atomic_bool stopping;
    void (*ready)(void *context); /* NULL once it has been called */
    void *ready_context;

    struct lock lock; /* guards the rest */
    struct replication_stats stats;
    atomic_bool reconfigured; /* the next two wait for the link's thread */
    struct endpoint next_peer;
    struct secret *next_secret;
};

/* The main thread's calls. `link` starts as all zeros, and needs link_close whatever the outcome.
 */
enum listener_outcome link_open(struct link *link, const struct replication_options *options,
                                struct store *store);
void link_start(struct link *link, void (*ready)(void *context), void *context);
bool link_reconfigure(struct link *link, const struct replication_options *options);
void link_stop(struct link *link);
void link_close(struct link *link);

/* Any thread. */
void link_stats(struct link *link, struct replication_stats *stats);

#endif
