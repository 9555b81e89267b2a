/* A planned swap of the roles on a healthy link, for the `promote` command. Both nodes hold
 * requests while the last writes cross. The link's thread only.
 *
 *     slave:   holds, forwards the rest -- ASK -->                  -- DONE -->  is the master
 *     master:                       holds, sends the rest -- GRANT -->         is the slave
 *
 * It changes the session's agreement, and clears `paired` so that the pair takes up its new role.
 * If the link breaks on the way, the two resume as after any broken link. */
#ifndef REPLICATION_CORE_SWITCHOVER_H
#define REPLICATION_CORE_SWITCHOVER_H

#include "replication/core/session.h"

/* For a slave that serves. Returns NULL, or why it cannot begin. */
const char *switchover_begin(struct session *session);
/* After each receiver_step. Returns NULL, or why the link must end. */
const char *switchover_step(struct session *session);

#endif
