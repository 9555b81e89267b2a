/* The three commands that list keys. Each gives the report a step, or an error. For the
 * connection's worker. */
#ifndef STATS_DUMPS_H
#define STATS_DUMPS_H

#include "stats/report.h"

/* `lru_crawler metadump` and `lru_crawler mgdump`. */
void dumps_crawl(struct report *report);
/* `stats cachedump CLASS LIMIT`. */
void dumps_cachedump(struct report *report);

#endif
