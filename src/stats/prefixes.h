/* `stats detail`: gets, hits, sets and deletes by key prefix, which is what comes before the first
 * delimiter. Any thread. */
#ifndef STATS_PREFIXES_H
#define STATS_PREFIXES_H

#include "protocol/protocol.h"

/* Further prefixes are not counted until the next `stats reset`. */
#define PREFIX_LIMIT 1024

struct prefixes;

struct prefixes *prefixes_create(char delimiter);
void prefixes_destroy(struct prefixes *prefixes);
/* For a batch of answered requests, each with its enum status. */
void prefixes_count(struct prefixes *prefixes, const struct request *requests,
                    const uint8_t *statuses, unsigned count);
void prefixes_clear(struct prefixes *prefixes);
/* One PREFIX line for each. */
void prefixes_dump(struct prefixes *prefixes, struct spool *output);

#endif
