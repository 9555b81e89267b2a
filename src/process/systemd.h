/* systemd's notification protocol (sd_notify), without its library. For the main thread. */
#ifndef PROCESS_SYSTEMD_H
#define PROCESS_SYSTEMD_H

#include <stdbool.h>

/* Whether systemd started this very process, or waits to hear from it. */
bool systemd_supervises(void);
/* Sends lines such as READY=1 to $NOTIFY_SOCKET, if there is one. Waits a second at most. */
void systemd_notify(const char *message);

#endif
