/* Applies the frames that arrive on a link: changes, forwarded commands, answers and statuses. The
 * link's thread only. */
#ifndef REPLICATION_CORE_RECEIVER_H
#define REPLICATION_CORE_RECEIVER_H

#include "replication/core/session.h"

/* Returns NULL, or why the link must end. */
const char *receiver_step(struct session *session);
/* Whether the peer has given no sign for two heartbeats' time, of the eight that make the timeout.
 */
bool receiver_has_stalled(const struct session *session);
/* While it is paused, the driver leaves new input in the socket. */
bool receiver_is_paused(struct session *session);
/* Whether another step would get further with no new input. */
bool receiver_has_work(struct session *session);

#endif
