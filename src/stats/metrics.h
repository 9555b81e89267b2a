/* The HTTP server behind --metrics-listen: the status page for people, /metrics for Prometheus and
 * /ready for load balancers. It has a thread of its own, so it answers during an import and during
 * the full copy. The main thread creates, starts and destroys it. */
#ifndef STATS_METRICS_H
#define STATS_METRICS_H

#include "base/address.h"

struct metrics;
struct stats;
struct witness;

/* Opens the port, and starts no thread. On failure it logs the cause and returns NULL. */
struct metrics *metrics_create(const struct endpoint *endpoint);
/* After server_attach. The thread inherits the caller's signal mask, and reads the statistics, the
 * store and the replication until metrics_destroy. False, with the cause logged, on failure. */
bool metrics_start(struct metrics *metrics, struct stats *stats);
/* The same in a process that is a witness. */
bool metrics_start_witness(struct metrics *metrics, struct witness *witness);
/* Ends the thread, if there is one. Accepts NULL. */
void metrics_destroy(struct metrics *metrics);

#endif
