/* The `watch` command, which turns a connection into a watcher for the rest of its life. Its worker
 * collects its lines on a timer, so the threads that write them make no system call for it. */
#ifndef SERVER_WATCH_H
#define SERVER_WATCH_H

#include "server/state.h"

void watch_start(struct connection *connection, const struct request *request);
/* Does nothing unless the connection is a watcher. */
void watch_end(struct connection *connection);

#endif
