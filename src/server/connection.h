/* One client, or one UDP port: reads, has the requests executed, writes, and decides what to wait
 * for. The main thread creates it and hands it to a worker, which alone uses it from then on. */
#ifndef SERVER_CONNECTION_H
#define SERVER_CONNECTION_H

#include "server/state.h"

/* For the main thread. Takes over the socket, and `tls` unless it is NULL. A UDP socket stays its
 * listener's. */
struct connection *connection_create(struct loop *loop, int socket, bool udp, struct ssl_st *tls,
                                     const struct protocol_options *protocol);

/* The rest is for the worker, and any of it may destroy the connection. */
void connection_start(struct connection *connection);
/* Executes and sends what it can without reading, up to the limit of -R. */
void connection_advance(struct connection *connection);
/* Reads no more, and closes once what has been read is answered. */
void connection_finish(struct connection *connection);
/* Closes it if it has waited for its client for longer than -o idle_timeout. */
void connection_check_idle(struct connection *connection);
/* Takes back the large values that it holds without moving them, if other clients wait. */
void connection_check_stall(struct connection *connection);
/* No forwarded command may be unanswered, unless the worker will never collect again. */
void connection_destroy(struct connection *connection);

#endif
