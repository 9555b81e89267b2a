/* The -P file. A daemon holds a lock on it for as long as it runs, and only the holder of that lock
 * is ever signalled: the number in a file left by a crash may be another program's by now.
 * For the main thread. Failures are logged. */
#ifndef PROCESS_PID_FILE_H
#define PROCESS_PID_FILE_H

#include <stdbool.h>
#include <sys/stat.h>
#include <sys/types.h>

#define PID_FILE_NO_HOLDER (-1)

/* Writes this process's id. Returns the descriptor that holds the lock, or -1. */
int pid_file_claim(const char *path);
void pid_file_release(const char *path, int descriptor);

/* For another process than the daemon. The holder is 0 if it is in another pid namespace. A missing
 * file has no holder and a size of 0. False if the file cannot be read. */
bool pid_file_inspect(const char *path, struct stat *file, pid_t *holder);

enum pid_file_stop {
    PID_FILE_STOPPED,
    PID_FILE_NOT_RUNNING, /* not logged */
    PID_FILE_FAILED,
};
/* Sends SIGTERM and waits, for a bounded time, until the daemon has let go of the file. */
enum pid_file_stop pid_file_stop(const char *path);

#endif
