/* SIGHUP: reads the configuration again, and applies what can change while the daemon runs.
 * For the main thread. */
#ifndef CONTROL_RELOAD_H
#define CONTROL_RELOAD_H

#include "options/options.h"
#include "server/server.h"

/* Reopens the log. Then it parses the command line and every file again. If all are sound, it
 * applies them, brings `running` up to date, and logs which changes need a restart. Otherwise it
 * logs the cause and changes nothing. */
void reload_run(struct options *running, struct process *process, struct server *server,
                struct replication *replication);

#endif
