/* Replication lag as a client sees it: from sending a set to the master until a get on the slave
 * has returned the new value. One thread. */
#ifndef BENCH_LAG_H
#define BENCH_LAG_H

#include <signal.h>

#include "plan.h"

/* Samples until the plan or `stop` says so, and prints the percentiles as JSON. */
void lag_run(const struct plan *plan, const volatile sig_atomic_t *stop);

#endif
