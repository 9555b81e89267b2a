/* The -P file. A daemon holds a lock on it for as long as it runs, and only the holder of that lock
 * is ever signalled: the number in a file left by a crash may be another program's by now.
 * For the main thread. Failures are logged. */
#ifndef PROCESS_PID_FILE_H
#define PROCESS_PID_FILE_H

/* Writes this process's id. Returns the descriptor that holds the lock, or -1. */
int pid_file_claim(const char *path);
void pid_file_release(const char *path, int descriptor);

enum pid_file_stop {
    PID_FILE_STOPPED,
    PID_FILE_NOT_RUNNING, /* not logged */
    PID_FILE_FAILED,
};
/* Sends SIGTERM and waits, for a bounded time, until the daemon has let go of the file. */
enum pid_file_stop pid_file_stop(const char *path);

#endif
