/* Every open client connection, by descriptor, for `stats conns`. Any thread. */
#ifndef SERVER_CLIENT_LIST_H
#define SERVER_CLIENT_LIST_H

#include "server/state.h"
#include "stats/report.h"

struct client_list;

struct client_list *client_list_create(void);
void client_list_destroy(struct client_list *clients);
/* A connection must leave before its socket is closed. */
void client_list_add(struct client_list *clients, struct connection *connection);
void client_list_remove(struct client_list *clients, struct connection *connection);

/* The step of a `stats conns` report, whose context is the list. */
bool client_list_report(struct report *report);
/* The same lines for a socket that listens. */
void client_list_report_listener(int socket, const struct request *request, struct spool *output);

#endif
