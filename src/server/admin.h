/* Answers the requests that are about the daemon and not about an item, such as `stats` and
 * `verbosity`. They are local: none reaches the peer. For the connection's worker, outside
 * replication_begin and replication_end. */
#ifndef SERVER_ADMIN_H
#define SERVER_ADMIN_H

#include "server/state.h"

/* Writes the answer to the connection's output, or starts a report that will. */
void admin_execute(struct connection *connection, const struct request *request);
const char *admin_name(const struct request *request);

#endif
