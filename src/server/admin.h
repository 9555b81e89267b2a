/* The requests that are about the daemon and not about an item. They are local: none reaches the
 * peer. For the connection's worker, outside a replication run. */
#ifndef SERVER_ADMIN_H
#define SERVER_ADMIN_H

#include "server/state.h"

/* Writes the answer to the connection's output, or starts a scan that will. */
void admin_execute(struct connection *connection, const struct request *request);
const char *admin_name(const struct request *request);

#endif
