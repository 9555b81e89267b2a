/* Finds the peer. It listens, dials, and runs a handshake on every connection that results. Each is
 * a candidate until it becomes the link or is turned away. The link's thread only. */
#ifndef REPLICATION_NET_CONNECTOR_H
#define REPLICATION_NET_CONNECTOR_H

#include "base/channel.h"
#include "replication/core/handshake.h"
#include "replication/net/dialer.h"
#include "replication/net/keyring.h"
#include "replication/net/listener.h"

/* With one more, the oldest that has not said who it is must go. */
#define CANDIDATES_MAX 16

struct peer_socket {
    struct channel channel;
    struct io_event *io; /* NULL when there is no socket */
};

struct candidate {
    struct peer_socket socket;
    struct handshake handshake;
    bool uses_previous; /* the previous secret, as far as this node has chosen */
    char name[ADDRESS_TEXT_SIZE];
    uint64_t arrived_ms;
};

/* How the last link came about, which tells how to find its peer again. */
struct route {
    bool dialled;
    struct address address; /* the one dialled, or else the peer's own word; of length 0 if none */
    uint32_t handshake_ms;
};

struct connector {
    struct event_base *base;
    struct pair *pair;
    struct keyring keyring;
    struct listener listener;
    struct dialer dialer;
    struct dialer prober;
    struct candidate candidates[CANDIDATES_MAX];
    struct route route;
    uint64_t lost_ms;
    unsigned redials_left;
    uint64_t dials_count_until_ms; /* after a broken link: when to stop waiting for an answer */
    uint64_t expected_until_ms;    /* the peer may be about to dial, or to have room */
    uint64_t misdial_until_ms;     /* a connection has lately come to nothing */
    bool said_same_id;
    struct log_limit refusal_warning;
    struct log_limit dialling_warning;
};

/* Dials, accepts and moves every handshake along. If the pair gets a link, `link` gets its socket.
 * Returns in how many milliseconds it wants to be called again. */
uint32_t connector_step(struct connector *connector, struct peer_socket *link);
/* The link has just ended. Dials its peer at once, to see whether it is alive. */
void connector_redial(struct connector *connector);
/* What it knows of a peer just now, for pair_step. */
enum search connector_search(const struct connector *connector);
/* Dials this peer from now on. A link that is up stays up. */
void connector_set_peer(struct connector *connector, const struct endpoint *peer);
void connector_close(struct connector *connector);

void peer_socket_close(struct peer_socket *socket);

#endif
