/* The status page, and the statistics that it polls. For the metrics thread. */
#ifndef STATS_STATUS_PAGE_H
#define STATS_STATUS_PAGE_H

#include "stats/events.h"

struct evbuffer;

/* status_page.html, terminated. The build makes the definition. */
extern const unsigned char status_page_html[];

/* What the browser may do for the page: run it, and ask this server for more. */
#define STATUS_PAGE_POLICY                                                                         \
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:; "   \
    "connect-src 'self'"

/* Writes the client port, the events, `stats` and `stats replication`, in the text protocol. */
void status_page_write_stats(struct evbuffer *body, struct stats *stats, struct events *events);

#endif
