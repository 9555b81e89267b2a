/* A node's connection to the witness, which it keeps open so that a failover need not dial. The
 * link's thread only. */
#ifndef REPLICATION_NET_WITNESS_CLIENT_H
#define REPLICATION_NET_WITNESS_CLIENT_H

#include "replication/core/pair.h"
#include "replication/net/dialer.h"
#include "replication/net/keyring.h"
#include "replication/net/vote_socket.h"

/* All zeros, with `keyring` and the dialer's first three members set. */
struct witness_client {
    struct dialer dialer;
    struct vote_socket socket;
    const struct keyring *keyring;
    uint64_t redial_ms;
};

/* Before the pair's step: dials if it must, and gives the pair the votes that have come. */
void witness_client_read(struct witness_client *client, struct pair *pair);
/* After the pair's step: sends the request that is due. */
void witness_client_write(struct witness_client *client, struct pair *pair);
void witness_client_close(struct witness_client *client);

#endif
