/* Either end of a connection between a node and the witness: the greetings, TLS if there is a peer
 * secret, and then frames. One thread. */
#ifndef REPLICATION_NET_VOTE_SOCKET_H
#define REPLICATION_NET_VOTE_SOCKET_H

#include "base/buffer.h"
#include "base/channel.h"
#include "replication/net/io_event.h"
#include "replication/net/secret.h"
#include "replication/wire/wire.h"

/* All zeros while it is closed. */
struct vote_socket {
    struct channel channel;
    struct io_event *io;
    struct secret *secret; /* NULL without TLS */
    bool dialled;
    bool greeted; /* frames may go into the output */
    bool has_had_frame;
    struct buffer input;
    struct spool output;
    uint64_t heard_ms; /* when it opened, or had its last frame */
    const char *error; /* once it is set, the owner closes the socket */
};

void vote_socket_open(struct vote_socket *socket, struct event_base *base, int descriptor,
                      struct secret *secret, bool dialled, uint64_t now_ms);
/* The next frame: a vote if this end dialled, and else a request. False if there is none yet. */
bool vote_socket_read(struct vote_socket *socket, struct frame *frame, uint64_t now_ms);
void vote_socket_write(struct vote_socket *socket);
void vote_socket_close(struct vote_socket *socket);

static inline bool vote_socket_is_open(const struct vote_socket *socket)
{
    return socket->io != NULL;
}

#endif
