/* A node's life across a restart: saving its state, loading it, and the rules for a state that may
 * be old. `pair` is NULL when replication is off.
 *
 * The state is a full copy whose peer is a file, with the node's marks and tombstones. A node that
 * has loaded it meets its last peer as if the link had only been cut. That peer has kept a
 * tombstone for every key that it has removed since, and no other node is known to have. So a node
 * whose peer may have gone on serving waits for that peer, and drops its items if it meets another.
 */
#ifndef REPLICATION_CORE_RESTART_H
#define REPLICATION_CORE_RESTART_H

#include "replication/core/pair.h"
#include "replication/state.h"

/* As replication_save and replication_load. */
bool restart_save(struct store *store, struct pair *pair, struct moment now,
                  const struct state_sink *sink);
enum state_outcome restart_load(struct store *store, struct pair *pair, struct moment now,
                                const struct state_source *source, struct state_report *report);

/* ---- For pair.c and meeting.c ---- */

/* Before a link to any node but the last peer. */
void restart_meet_stranger(struct pair *pair, const char *peer_name);
/* The link has closed. If there is no sign of the peer at some time in this span, it has ended. */
void restart_link_closed(struct pair *pair, uint64_t from_ms, uint64_t until_ms);
/* At each step without a link. Notes whether the peer is gone, and returns whether this node must
 * go on waiting for it. */
bool restart_step_unlinked(struct pair *pair, enum search search);

/* ---- For restart.c, save.c and load.c ---- */

/* Drops every item, and with them all that would make a peer drop its own. */
void restart_discard(struct store *store, struct pair *pair);

#endif
