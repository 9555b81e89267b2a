/* Every open client connection, by descriptor, for -c and `stats conns`. Any thread. */
#ifndef SERVER_CLIENT_LIST_H
#define SERVER_CLIENT_LIST_H

#include "server/connection.h"

struct client_list;

struct client_list *client_list_create(void);
void client_list_destroy(struct client_list *clients);
/* A connection must leave before its socket is closed. */
void client_list_add(struct client_list *clients, struct connection *connection);
void client_list_remove(struct client_list *clients, struct connection *connection);
size_t client_list_count(struct client_list *clients);

/* Writes the `stats conns` lines of the next few descriptors from `*cursor`, which starts at 0.
 * True when there are no more. */
bool client_list_report(struct client_list *clients, uint32_t *cursor,
                        const struct request *request, struct spool *output);
/* The same lines for a socket that listens. */
void client_list_report_listener(int socket, const struct request *request, struct spool *output);

#endif
