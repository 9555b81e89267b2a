/* The connections, dialled and accepted, that have yet to become the link or be turned away.
 * The link's thread only. */
#ifndef REPLICATION_LOBBY_H
#define REPLICATION_LOBBY_H

#include "base/channel.h"
#include "replication/dialer.h"
#include "replication/doors.h"
#include "replication/meeting.h"
#include "replication/secret.h"

/* With one more, the oldest that has not said who it is must go. */
#define LOBBY_SIZE 16

struct peer_socket {
    struct channel channel;
    struct watch *watch; /* NULL when there is no socket */
};

struct visitor {
    struct peer_socket socket;
    struct meeting meeting;
    char name[ADDRESS_TEXT_SIZE];
    uint64_t arrived_ms;
};

struct lobby {
    struct event_base *base;
    struct pair *pair;
    struct secret *secret; /* NULL for a plain link */
    struct doors doors;
    struct dialer dialer;
    struct visitor visitors[LOBBY_SIZE];
    uint64_t busy_until_ms; /* the peer has lately said that it is still linked */
    uint64_t linked_ms;
    uint64_t misdial_until_ms; /* a dial has lately come to nothing */
    struct log_limit refusal_warning;
    struct log_limit dialling_warning;
};

/* Dials, accepts and moves every handshake along. If the pair gets a link, `link` gets its socket.
 * Returns in how many milliseconds it wants to be called again. */
uint32_t lobby_step(struct lobby *lobby, struct peer_socket *link);
/* Whether there is some sign of a peer. */
bool lobby_is_searching(const struct lobby *lobby);
void lobby_close(struct lobby *lobby);

void peer_socket_close(struct peer_socket *socket);

#endif
