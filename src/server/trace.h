/* The -vv log of requests and their outcomes. It shows keys, escaped, and never a value or
 * credentials. For the connection's worker. */
#ifndef SERVER_TRACE_H
#define SERVER_TRACE_H

#include "server/state.h"

/* Logs the requests of the batch just parsed. */
void trace_requests(const struct connection *connection);
/* Logs the results of the batch just answered. */
void trace_results(const struct connection *connection);

#endif
