/* The daemon as the operating system sees it: its user, limits, log file and pid file, running in
 * the background, and what it tells systemd. For the main thread.
 *
 * The order is process_start, then everything that can fail, process_ready once the client ports
 * are open, process_stopping when asked to end, and process_finish last, on failure too. */
#ifndef PROCESS_PROCESS_H
#define PROCESS_PROCESS_H

#include <stdbool.h>
#include <stdint.h>

enum process_action {
    PROCESS_RUN,  /* also -d start */
    PROCESS_STOP, /* -d stop and -d shutdown */
    PROCESS_RESTART,
    PROCESS_STATUS,
    PROCESS_INSTALL,
    PROCESS_UNINSTALL,
};

struct process_settings {
    enum process_action action;
    bool check;                /* --check */
    bool background;           /* -d */
    bool core_dumps;           /* -r */
    bool lock_memory;          /* -k */
    const char *user;          /* -u */
    const char *pid_file;      /* -P */
    const char *log_file;      /* --logfile */
    uint32_t connection_limit; /* -c */
    uint32_t descriptors;      /* needed besides one for each connection */
};

struct process;

/* Under systemd, a log file or pid file that cannot be opened is only a warning. The unit has the
 * journal and knows the pid, and its sandbox may hide the paths that a file written for memcached
 * names. */
bool process_files_are_optional(const struct process_settings *settings);

/* Call it before any thread or event loop exists. It ignores SIGPIPE, raises the limits, goes into
 * the background and gives up root. The working directory stays, so relative paths keep working.
 * NULL means that this process has nothing more to do and must exit with `*exit_status`: it has
 * failed and logged why, has carried out `-d stop`, or is the parent of a background daemon.
 * That parent relays the daemon's standard error until process_ready, and fails if it ends first.
 */
struct process *process_start(const struct process_settings *settings, int *exit_status);
/* Call it every second or so during a long start, to keep systemd from timing out. */
void process_still_starting(struct process *process);
/* Lets the waiting parent return, and tells systemd. */
void process_ready(struct process *process);
void process_stopping(struct process *process);
/* Sends the log to this file from now on. On failure it logs the cause, and the log stays where it
 * is. */
bool process_reopen_log(struct process *process, const char *path);
/* The descriptor of the pid file, or -1. */
int process_pid_file(const struct process *process);
/* Removes the pid file and frees the process. */
void process_finish(struct process *process);

#endif
