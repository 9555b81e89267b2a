/* A snapshot in Prometheus's text format. Any thread. */
#ifndef STATS_METRICS_PAGE_H
#define STATS_METRICS_PAGE_H

#include <stdbool.h>

struct ages;
struct evbuffer;
struct snapshot;
struct witness_stats;

void metrics_page_write(struct evbuffer *page, const struct snapshot *snapshot,
                        const struct ages *ages, bool ready);
void metrics_page_write_witness(struct evbuffer *page, const struct witness_stats *stats);

#endif
