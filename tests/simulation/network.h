/* TCP between two hosts, in memory: bounded buffers, short reads and writes, delay, and outages
 * that lose nothing. The network owns its sockets until network_destroy. */
#ifndef TESTS_SIMULATION_NETWORK_H
#define TESTS_SIMULATION_NETWORK_H

#include <stdbool.h>

#include "base/spool.h"

#define HOSTS 2
#define NEVER UINT64_MAX

struct socket {
    struct socket *other;
    struct socket *next; /* in the network */
    unsigned host;
    uint64_t opened_ms;
    struct buffer bytes;   /* on their way to this socket, or unread */
    struct buffer packets; /* when those bytes arrive */
    uint64_t end_ms;       /* when it learns that the connection is over */
    bool closed;
    bool discards; /* closed, and the other host will be told so */
};

struct network {
    uint64_t *random;
    const uint64_t *now_ms;
    uint32_t delay_ms; /* at most */
    uint32_t buffer_size;
    uint64_t cut_until_ms[HOSTS]; /* nothing reaches that host from the other */
    struct socket *sockets;
};

/* Returns the caller's end. */
struct socket *network_connect(struct network *network, unsigned from, unsigned to);
uint32_t network_delay(struct network *network);
/* Breaks every connection and loses what is on its way. Each end finds out in its own time. */
void network_reset(struct network *network, uint32_t within_ms);
/* Closes a host's sockets. After a power cut the other ends hear of it late, or never. */
void network_drop_host(struct network *network, unsigned host, bool power_cut);
void network_destroy(struct network *network);

/* Both return how many bytes they moved. */
size_t socket_write(struct network *network, struct socket *socket, struct spool *output);
size_t socket_read(struct network *network, struct socket *socket, struct buffer *input);
/* From when a read finds bytes or the end. */
uint64_t socket_readable_ms(const struct network *network, const struct socket *socket);
bool socket_is_writable(const struct network *network, const struct socket *socket);
bool socket_has_ended(const struct network *network, const struct socket *socket);
void socket_close(struct network *network, struct socket *socket);

#endif
