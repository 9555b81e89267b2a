/* The `stats` command. For the connection's worker. */
#ifndef STATS_STATS_H
#define STATS_STATS_H

#include "server/connection.h"

/* Writes the answer to the connection's output, or starts a scan that will. */
void stats_execute(struct connection *connection, const struct request *request);

/* The groups that have a file of their own, for stats_execute's table. */
void stats_general(struct connection *connection, const struct request *request);
void stats_replication(struct connection *connection, const struct request *request);
void stats_settings(struct connection *connection, const struct request *request);
void stats_items(struct connection *connection, const struct request *request);
void stats_slabs(struct connection *connection, const struct request *request);
void stats_sizes(struct connection *connection, const struct request *request);

#endif
