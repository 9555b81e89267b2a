/* The age of each class's least recently used item, for `stats items` and the metrics. Finding it
 * takes a walk over all items. Monitoring asks often, so in a large cache the result is reused for
 * a while. Any thread. */
#ifndef STATS_AGES_H
#define STATS_AGES_H

#include "stats/report.h"

#define AGES_KEPT_ABOVE_ITEMS 100000

/* Copies the result of the last walk. False if a new walk is due. */
bool ages_recall(struct stats *stats, struct ages *ages);
/* One step of a walk, which uses the report's table. True after the last: ages_recall then gives
 * the result. */
bool ages_step(struct report *report);
/* 0 if the walk saw no item of the class. */
uint64_t ages_seconds(const struct ages *ages, unsigned class, uint64_t unix_time);

#endif
