/* The three commands that list keys. Each gives the report a step, or an error. For the
 * connection's worker. */
#ifndef STATS_DUMPS_H
#define STATS_DUMPS_H

#include "stats/report.h"

/* `lru_crawler metadump` and `lru_crawler mgdump`. */
void dumps_crawl(struct report *report);
/* `stats cachedump CLASS LIMIT`. */
void dumps_cachedump(struct report *report);

#define ENCODED_KEY_SIZE (3 * UINT8_MAX + 1)
/* Percent-encodes a key as in a URI, and returns `text`. Any thread. */
const char *dumps_encode_key(char text[ENCODED_KEY_SIZE], const char *bytes, uint8_t length);

#endif
