/* The client ports: TCP, UDP and the unix socket. They are bound at the start, so that a port in
 * use fails early, and opened when the node is ready. For the main thread. */
#ifndef SERVER_LISTENERS_H
#define SERVER_LISTENERS_H

#include "protocol/protocol.h"

struct event_base;
struct listeners;
struct server;

/* On failure it logs the cause and returns NULL. */
struct listeners *listeners_bind(struct server *server);
/* Starts to hand clients to the workers. False, with the cause logged, if another process has begun
 * to listen on one of the ports since it was bound. */
bool listeners_open(struct listeners *listeners, struct event_base *base);
/* Ten times a second: tries again to accept after the descriptors ran out. */
void listeners_tick(struct listeners *listeners);
/* New clients are refused from now on. Call it before the event loop is freed. */
void listeners_close(struct listeners *listeners);
/* After the workers have ended. Accepts NULL. */
void listeners_destroy(struct listeners *listeners);

/* Their lines of `stats conns`. Any thread. */
void listeners_report(const struct listeners *listeners, const struct request *request,
                      struct spool *output);

#endif
