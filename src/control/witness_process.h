/* The life of a process that --witness-listen makes a witness. It has none of a node's parts. For
 * the main thread. */
#ifndef CONTROL_WITNESS_PROCESS_H
#define CONTROL_WITNESS_PROCESS_H

#include "options/options.h"

/* Serves until it is told to stop. False, with the cause logged, if it could not start. */
bool witness_process_run(const struct options *options, struct process *process);

#endif
