/* A worker is a thread with its own event loop and its own clients. One turn of the loop is:
 *
 *   wait for events -> serve them -> give each runnable connection a share -> replication_flush
 *  */
#ifndef SERVER_WORKER_H
#define SERVER_WORKER_H

#include <stdbool.h>

struct protocol_options;
struct server;
struct ssl_st;

/* ---- For the main thread. A failure is logged. ---- */

struct worker *worker_create(struct server *server);
bool worker_start(struct worker *worker);
/* Gives the worker a new connection: a client's socket, with `tls` unless that is NULL, or a UDP
 * port. */
void worker_adopt(struct worker *worker, int socket, bool udp, struct ssl_st *tls,
                  const struct protocol_options *protocol);
/* The worker answers what it has already read, for a second at most, and ends. */
void worker_stop(struct worker *worker);
void worker_join(struct worker *worker);
void worker_destroy(struct worker *worker);

/* Any thread; the context is the worker. It also lets the worker do its once-a-second chores, for
 * which it has no timer. */
void worker_wake(void *context);

#endif
