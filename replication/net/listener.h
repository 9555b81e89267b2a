/* The sockets that listen on the replication port. One that is taken is tried again, since the
 * other node of a pair on one host lets go of it when it ends. The link's thread, once they are
 * open. */
#ifndef REPLICATION_NET_LISTENER_H
#define REPLICATION_NET_LISTENER_H

#include "replication/net/io_event.h"
#include "replication/replication.h"

#define DOORS_MAX 64

struct door {
    struct address address;
    int socket; /* -1 while the port is taken */
    struct watch *watch;
    uint64_t rest_until_ms;
};

struct doors {
    struct event_base *base;
    struct door list[DOORS_MAX];
    size_t count;
};

enum doors_outcome {
    DOORS_READY,
    DOORS_TAKEN, /* and the node was not asked to replicate, so it should serve standalone */
    DOORS_FAILED,
};

/* Logs whatever goes wrong. */
enum doors_outcome doors_open(struct doors *doors, struct event_base *base,
                              const struct replication_options *options);
/* A connection that is waiting, or -1. */
int doors_accept(struct doors *doors, uint64_t now_ms, struct address *from);
/* Where the other end of this connection can dial this node. A wildcard stands for the address from
 * which the connection comes. The length is 0 if there is no such place. */
struct address doors_address_for(const struct doors *doors, const struct address *remote);
void doors_close(struct doors *doors);

#endif
