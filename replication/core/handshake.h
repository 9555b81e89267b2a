/* The handshake on one connection, up to the point where it becomes the link. No socket: the driver
 * fills `input` and empties `output`. One thread, the pair's.
 *
 * Both nodes greet, then say HELLO with their ids. The lower id makes an OFFER, on one connection
 * at a time, and the higher ACCEPTs. So of two crossed connections both keep the same one. */
#ifndef REPLICATION_CORE_HANDSHAKE_H
#define REPLICATION_CORE_HANDSHAKE_H

#include "replication/core/pair.h"

enum handshake_stage {
    HANDSHAKE_GREETING,
    HANDSHAKE_HELLO,
    HANDSHAKE_IDENTIFIED,
    HANDSHAKE_OFFERED
};

/* All zeros but for the members up to `listen`, then handshake_start. */
struct handshake {
    enum handshake_stage stage;
    bool dialled;
    bool tls;
    bool follows_mode;     /* with or without TLS, as the other node greets; so it greets second */
    bool probe;            /* dialled only to see who is there */
    struct address remote; /* the other end of the connection */
    struct address listen; /* where the other node can dial this one; of length 0 if nowhere */
    unsigned wire_version;
    struct buffer input;
    struct spool output;
    struct hello peer;
    bool said_busy;
    struct address peer_listen; /* once linked: where the peer can be dialled, if it has said so */
    struct node_info offer;
    const char *complaint; /* why it was refused */
};

enum handshake_outcome {
    HANDSHAKE_WAITS,
    HANDSHAKE_GREETED, /* if `tls` is set, start TLS now; then advance again */
    HANDSHAKE_LINKED,  /* the pair has the link, and what was in the input and output */
    /* After these, send what is in the output and close. */
    HANDSHAKE_SELF,
    HANDSHAKE_NEEDLESS, /* a second connection to the peer that we are linked to, or a probe */
    HANDSHAKE_EARLY,    /* one of the two waits for a node that has the data, or for the witness */
    HANDSHAKE_BUSY,     /* the other node has a peer */
    HANDSHAKE_OUTDATED, /* this node has begun to serve since its offer, and must meet afresh */
    HANDSHAKE_REFUSED,
};

void handshake_start(struct handshake *handshake);
/* `offer_is_out` says that another handshake is at HANDSHAKE_OFFERED. */
enum handshake_outcome handshake_advance(struct handshake *handshake, struct pair *pair,
                                         bool offer_is_out, const char *peer_name);
void handshake_end(struct handshake *handshake);

#endif
