/* The peer secret, and during a change of it the previous one too. The two nodes are reloaded one
 * after the other, and a link that breaks in between must come back. So a node accepts both secrets
 * until a handshake proves that the peer has the new one. A NULL secret is a plain link, so a
 * secret is added or removed in the same way. The link's thread only. */
#ifndef REPLICATION_NET_KEYRING_H
#define REPLICATION_NET_KEYRING_H

#include <stdint.h>

#include "replication/net/secret.h"

/* All zeros is a plain link. */
struct keyring {
    struct secret *current;
    struct secret *previous;
    bool pending;       /* `previous` still counts */
    bool dials_current; /* while pending: which to dial with. It changes after each failure. */
    uint64_t next_probe_ms;
};

/* Makes `secret` the current one, and takes it over. The one in use stays as the previous, unless
 * there is no link to keep. */
void keyring_change(struct keyring *keyring, struct secret *secret, bool has_link);
/* The peer has completed a handshake with the current secret. */
void keyring_confirm(struct keyring *keyring);
/* Whether it is time to try the current secret on the peer, beside the link. */
bool keyring_probe_is_due(struct keyring *keyring, uint64_t now_ms);
void keyring_close(struct keyring *keyring);

#endif
