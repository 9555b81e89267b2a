/* The lines that watchers get, in memcached's words. Any thread. */
#ifndef STATS_WATCH_LINES_H
#define STATS_WATCH_LINES_H

#include "protocol/protocol.h"
#include "stats/watchers.h"

/* The observer that turns the store's events into lines. */
struct store_observer watch_lines_observer(struct watchers *watchers);
/* For those of the requests whose value was refused unread, which the store never sees. */
void watch_lines_refusals(struct watchers *watchers, const struct request *requests, unsigned count,
                          int socket);
/* For a client's open socket. `reason` is why it is about to close, or NULL if it is new. */
void watch_lines_connection(struct watchers *watchers, int socket, const char *reason);

#endif
