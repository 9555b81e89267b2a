/* The groups of the `stats` command. Each writes its answer to the report, or gives the report a
 * step that will. For the connection's worker. */
#ifndef STATS_GROUPS_H
#define STATS_GROUPS_H

#include "stats/report.h"

/* Any group but `conns`, which is the server's own. */
void stats_execute(struct report *report);

/* The groups that have a file of their own, for stats_execute's table. */
void stats_general(struct report *report);
void stats_replication(struct report *report);
void stats_settings(struct report *report);
void stats_items(struct report *report);
void stats_slabs(struct report *report);
void stats_sizes(struct report *report);

#endif
