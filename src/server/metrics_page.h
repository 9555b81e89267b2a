/* A snapshot in Prometheus's text format. Any thread. */
#ifndef SERVER_METRICS_PAGE_H
#define SERVER_METRICS_PAGE_H

#include <stdbool.h>

struct evbuffer;
struct snapshot;

void metrics_page_write(struct evbuffer *page, const struct snapshot *snapshot, bool ready);

#endif
