/* The process's user and its limits. For the main thread, before any other exists. */
#ifndef PROCESS_PRIVILEGES_H
#define PROCESS_PRIVILEGES_H

#include "process/process.h"

/* Checks -u without changing user, so that a restart can fail before it stops anything. Logs the
 * cause. */
bool privileges_check(const struct process_settings *settings);
/* Raises the limits while it still may, gives up root and locks memory. Logs why it failed. */
bool privileges_apply(const struct process_settings *settings);

#endif
