/* The steps by which a node starts and stops serving, for pair.c and meeting.c, which decide when
 * to take them. The link's thread only. */
#ifndef REPLICATION_CORE_ROLE_H
#define REPLICATION_CORE_ROLE_H

#include "replication/core/pair.h"

/* For how long a node looks for its peer. It is longer than three of the peer's redials. */
#define GRACE_MS 350

/* The link's --peer-timeout, or without one this node's own. */
uint32_t role_timeout_ms(const struct pair *pair);
/* Lets the workers run for a while longer. A node that misses this has been frozen. */
void role_renew_lease(struct pair *pair);
/* Starts the time for which a node that does not serve looks for its peer. */
void role_wait_for_peer(struct pair *pair);

/* Holds requests, or with GATE_REFUSE answers them with an error. */
void role_hold(struct pair *pair, enum gate_mode mode);
/* Refuses requests for that reason, and gives up the writes whose fate is open. */
void role_refuse(struct pair *pair, const char *why);
/* Holds requests, unless they are held or refused already. */
void role_stop_serving(struct pair *pair);
/* Serves as the master, without the peer. With a witness, only once that is granted. */
void role_serve_alone(struct pair *pair);
/* Serves in the role that the handshake gave it, once the link is complete. */
void role_complete(struct pair *pair);
/* Whether it is a master whose link has broken, and whose slave may lack its last writes. */
bool role_owes_writes(const struct pair *pair);

#endif
