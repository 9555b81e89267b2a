/* `-d status`. A daemon with a pid file describes itself, for a person, to whoever connects to a
 * unix socket in Linux's abstract namespace. That is not a client port, so the answer needs no
 * password or TLS, and comes during an import or a full copy too. Only root and the daemon's own
 * user get one. For the main thread. */
#ifndef CONTROL_STATUS_H
#define CONTROL_STATUS_H

struct stats;
struct status_socket;

/* The daemon's side: starts a thread that answers. `pid_file` is the descriptor that holds the
 * lock. NULL if that is -1, or after a warning: the daemon can do without. */
struct status_socket *status_start(int pid_file, struct stats *stats);
/* Accepts NULL. */
void status_stop(struct status_socket *status);

/* The command's side: prints the status, and returns the exit status of an LSB init script. */
int status_print(const char *pid_path);

#endif
