/* TCP between a few hosts, in memory: bounded buffers, short reads and writes, delay, and outages
 * that lose nothing. The network owns its sockets until network_destroy. */
#ifndef TESTS_SIMULATION_NETWORK_H
#define TESTS_SIMULATION_NETWORK_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>
#include <sys/uio.h>

#include "base/buffer.h"

#define HOSTS 3
#define NEVER UINT64_MAX

struct node;

struct socket {
    struct socket *other; /* NULL unless it has been connected */
    struct socket *next;  /* in the network */
    struct socket *queue; /* a listener's connections that wait to be accepted, in a chain */
    struct node *owner;   /* NULL at a proxy's end */
    unsigned host;
    unsigned far_host;
    uint64_t opened_ms;
    uint64_t syn_ms;       /* when its dial next reaches the far host, or NEVER */
    struct buffer bytes;   /* on their way to this socket, or unread */
    struct buffer packets; /* when those bytes arrive */
    uint64_t written;
    uint64_t end_ms; /* when it learns that the connection is over, or was refused */
    bool was_reset;
    bool closed;
    bool discards; /* closed, and the other host will be told so */
};

/* A dial to a host without a listener is refused, unless one of the two flags is set. */
struct host {
    struct socket *listener;
    bool is_off;                  /* the dial goes unanswered */
    bool has_proxy;               /* the dial is accepted, and then closed */
    uint64_t cut_until_ms[HOSTS]; /* nothing reaches this host from that one */
};

struct network {
    uint64_t *random;
    const uint64_t *now_ms;
    uint32_t delay_ms; /* at most */
    uint32_t buffer_size;
    struct host hosts[HOSTS];
    struct socket *sockets;
    uint64_t due_ms; /* no dial needs network_turn before this */
};

uint32_t network_delay(struct network *network);
/* Accepts, refuses or repeats the dials that have reached their host. */
void network_turn(struct network *network);
/* Breaks every connection and loses what is on its way. Each end finds out in its own time. */
void network_reset(struct network *network, uint32_t within_ms);
/* Closes a host's sockets. After a power cut the other ends hear of it late, or never. */
void network_drop_host(struct network *network, unsigned host, bool power_cut);
void network_destroy(struct network *network);

struct socket *socket_open(struct network *network, unsigned host, struct node *owner);
void socket_dial(struct network *network, struct socket *socket, unsigned far_host);
/* NULL if no connection waits. */
struct socket *socket_accept(struct socket *listener);
void socket_close(struct network *network, struct socket *socket);

/* Both answer as the system calls do, with errno. */
ssize_t socket_write(struct network *network, struct socket *socket, const struct iovec *pieces,
                     size_t count);
ssize_t socket_read(struct network *network, struct socket *socket, char *into, size_t room);
/* From when poll would say so, if nothing else happens. */
uint64_t socket_readable_ms(const struct network *network, const struct socket *socket);
uint64_t socket_writable_ms(const struct network *network, const struct socket *socket);

#endif
