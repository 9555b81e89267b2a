/* One client, or one UDP port: reads, has the requests executed, writes, and decides what to wait
 * for. The main thread creates it and hands it to a worker, which alone uses it from then on. */
#ifndef SERVER_CONNECTION_H
#define SERVER_CONNECTION_H

#include <stdatomic.h>
#include <sys/queue.h>

#include "base/channel.h"
#include "protocol/protocol.h"
#include "server/transfer.h"

struct worker;

TAILQ_HEAD(connection_queue, connection);

enum connection_state {
    CONNECTION_IDLE,
    CONNECTION_PARTIAL, /* part of a request has come */
    CONNECTION_VALUE,   /* part of a large value has come */
    CONNECTION_EXECUTING,
    CONNECTION_WRITING,
};

struct connection {
    struct worker *worker;
    struct workspace *workspace; /* NULL while idle */
    struct datagram *datagram;   /* NULL for a stream */
    struct channel channel;
    uint64_t mark;       /* under --sync, what the peer must confirm before anything more is sent */
    uint64_t thawed_ms;  /* the last freeze of this node that its requests were checked against */
    const char *refusal; /* why the keys of the current multi-get are refused, or NULL */
    bool in_doubt;       /* a write may or may not have taken effect, so no reply would be true */
    bool reading;        /* `readable` is being watched */
    bool writing;        /* `writable` is */
    bool finished;       /* nothing more will be read: close once all is answered and sent */
    bool discards_output;  /* replies cannot be delivered, but the writes received still take effect
                            */
    bool read_wants_write; /* TLS must send before it can receive, */
    bool write_wants_read; /* or the reverse */

    /* `stats conns` reads these two from any thread. */
    _Atomic uint8_t state; /* enum connection_state */
    _Atomic uint64_t active_ms;

    struct parser parser;
    struct transfer transfer;
    struct connection_queue *queue; /* the worker's queue that it stands in, if any */
    TAILQ_ENTRY(connection) in_queue;
    TAILQ_ENTRY(connection) in_worker;
    struct event *readable;
    struct event *writable;
    struct auth_session *login;
};

/* For the main thread. Takes over the socket, and `tls` unless it is NULL. */
struct connection *connection_create(struct worker *worker, int socket, struct ssl_st *tls);
/* The socket stays its listener's. */
struct connection *connection_create_udp(struct worker *worker, int socket);

/* The rest is for the worker, and any of it may destroy the connection. */
void connection_start(struct connection *connection);
/* Does one fair share of what can be done without reading. */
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
