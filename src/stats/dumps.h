/* The three commands that list keys. Each starts a scan. For the connection's worker. */
#ifndef STATS_DUMPS_H
#define STATS_DUMPS_H

#include "server/connection.h"

/* `lru_crawler metadump` and `lru_crawler mgdump`. */
void dumps_crawl(struct connection *connection, const struct request *request);
/* `stats cachedump CLASS LIMIT`. */
void dumps_cachedump(struct connection *connection, const struct request *request);

#endif
