/* Every open client connection, by descriptor, for -c and `stats conns`. Any thread. */
#ifndef SERVER_CLIENT_LIST_H
#define SERVER_CLIENT_LIST_H

#include "server/connection.h"

struct roster;

struct roster *roster_create(void);
void roster_destroy(struct roster *roster);
/* A connection must leave before its socket is closed. */
void roster_add(struct roster *roster, struct connection *connection);
void roster_remove(struct roster *roster, struct connection *connection);
size_t roster_count(struct roster *roster);

/* Writes the `stats conns` lines of the next few descriptors from `*cursor`, which starts at 0.
 * True when there are no more. */
bool roster_report(struct roster *roster, uint32_t *cursor, const struct request *request,
                   struct spool *output);
/* The same lines for a socket that listens. */
void roster_report_listener(int socket, const struct request *request, struct spool *output);

#endif
