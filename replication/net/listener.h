/* The sockets that listen on the replication port. One that is taken is tried again, since the
 * other node of a pair on one host lets go of it when it ends. The link's thread, once they are
 * open. */
#ifndef REPLICATION_NET_LISTENER_H
#define REPLICATION_NET_LISTENER_H

#include "replication/net/io_event.h"
#include "replication/replication.h"

#define LISTEN_SOCKETS_MAX 64

struct listen_socket {
    struct address address;
    int socket; /* -1 while the port is taken */
    struct io_event *io;
    uint64_t rest_until_ms;
};

struct listener {
    struct event_base *base;
    bool for_witness; /* set before it is opened; it changes only what is logged */
    struct listen_socket list[LISTEN_SOCKETS_MAX];
    size_t count;
};

enum listener_outcome {
    LISTENER_READY,
    LISTENER_TAKEN, /* and the node was not asked to replicate, so it should serve standalone */
    LISTENER_FAILED,
};

/* Logs whatever goes wrong. */
enum listener_outcome listener_open(struct listener *listener, struct event_base *base,
                                    const struct replication_options *options);
/* A connection that is waiting, or -1. */
int listener_accept(struct listener *listener, uint64_t now_ms, struct address *from);
/* Where the other end of this connection can dial this node. A wildcard stands for the address from
 * which the connection comes. The length is 0 if there is no such place. */
struct address listener_address_for(const struct listener *listener, const struct address *remote);
void listener_close(struct listener *listener);

#endif
