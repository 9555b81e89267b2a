/* The load: each connection sends a batch of requests, checks every reply, and sends the next.
 * One thread, with one send and as a rule one receive for each batch. */
#ifndef BENCH_TRAFFIC_H
#define BENCH_TRAFFIC_H

#include <signal.h>

#include "plan.h"

/* Runs until the plan or `stop` says so, and prints what it counted as JSON. A wrong reply ends
 * the process with status 1. */
void traffic_run(const struct plan *plan, const volatile sig_atomic_t *stop);

#endif
