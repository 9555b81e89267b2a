/* The last lines that replication has logged, kept for the status page whatever the verbosity. */
#ifndef STATS_EVENTS_H
#define STATS_EVENTS_H

#include "stats/report.h"

struct events;

/* Becomes the log's listener, until events_destroy. Call both while replication has no thread. */
struct events *events_create(void);
void events_destroy(struct events *events);
/* Writes "STAT event UNIX_MS warning|notice TEXT" for each, newest first. Any thread. */
void events_report(struct events *events, struct report *report);

#endif
