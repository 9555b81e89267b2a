/* The wire of repcached 2.3.1, for moving a pair off it one node at a time. It has no versions and
 * no acknowledgements: each node applies what arrives in the order it arrives. The link's thread
 * only. */
#ifndef REPLICATION_CORE_REPCACHED_H
#define REPLICATION_CORE_REPCACHED_H

#include "replication/core/session.h"

/* Whether a peer's first line, with its ending, is one that a repcached master opens with. */
bool repcached_recognises(const char *line);
/* Begins a link, on which repcached sends its full copy first. */
void repcached_start(struct session *session);
/* Applies the input and translates the backlog. Returns NULL, or why the link must end. */
const char *repcached_step(struct session *session);

#endif
