/* --import: copies the items of a running memcached into the store. It runs on the main thread,
 * before replication starts and before the client ports open. */
#ifndef IMPORT_IMPORT_H
#define IMPORT_IMPORT_H

#include "base/address.h"
#include "store/store.h"

enum import_outcome {
    IMPORT_DONE,
    IMPORT_INTERRUPTED, /* a stop was asked for */
    IMPORT_FAILED,      /* the cause has been logged */
};

/* Blocks, and ticks the store meanwhile. A source without a port means 11211.
 * `stop_descriptor` becomes readable when the process should stop (a signalfd, or a pipe that a
 * signal handler writes to). It is polled and never read; -1 means that there is none. */
enum import_outcome import_run(const struct endpoint *source, struct store *store,
                               int stop_descriptor);

#endif
