/* --check: finds out whether the daemon would start with these options, without starting it. It
 * creates and changes no file and opens no port, so it can run beside the daemon itself.
 * For the main thread, before any other exists. Both log the cause, and return the status that a
 * start would have exited with. */
#ifndef CONTROL_CHECK_H
#define CONTROL_CHECK_H

#include "options/options.h"

/* Gives up root on the way, as a start does. */
int check_run(const struct options *options);
/* For -d restart, before it stops the old daemon. It keeps the caller's privileges, and also checks
 * that the addresses to listen on are this host's. */
int check_before_restart(const struct options *options);

#endif
