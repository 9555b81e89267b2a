#include "process/process.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <sysexits.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"
#include "process/pid_file.h"
#include "process/privileges.h"
#include "process/systemd.h"

#define NONE (-1)
#define RELAY_SIZE 4096

/* Each descriptor is NONE when it is not in use. */
struct process {
    const char *pid_path;
    int pid_file;
    int log;        /* the log file */
    int terminal;   /* the standard error that the process was started with */
    int log_reader; /* in the foreground, until ready: at this run's first line in the log file */
    int parent;     /* in the background, until ready: one byte on it lets the parent return */
};

static void close_descriptor(int *descriptor)
{
    if (*descriptor != NONE)
        close(*descriptor);
    *descriptor = NONE;
}

static void silence(int descriptor)
{
    int null = open("/dev/null", O_RDWR);
    if (null < 0 || null == descriptor)
        return;
    dup2(null, descriptor);
    close(null);
}

/* Opens /dev/null on any of descriptors 0 to 2 that is closed. Otherwise a socket could get number
 * 2, and the log would be written to it. */
static void fill_standard_descriptors(void)
{
    for (int descriptor = STDIN_FILENO; descriptor <= STDERR_FILENO; descriptor++) {
        if (fcntl(descriptor, F_GETFD) < 0)
            silence(descriptor);
    }
}

/* Copies `from` to both destinations until its end. A destination that fails is skipped from then
 * on. */
static void relay(int from, int first, int second)
{
    char bytes[RELAY_SIZE];
    for (ssize_t length; (length = read(from, bytes, sizeof bytes)) > 0;) {
        if (first != NONE && write(first, bytes, (size_t)length) < 0)
            first = NONE;
        if (second != NONE && write(second, bytes, (size_t)length) < 0)
            second = NONE;
    }
}

static bool open_log(struct process *process, const char *path)
{
    /* A running daemon must not wait for a named pipe to get a reader. */
    int log = open(
        path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC | (process->log == NONE ? 0 : O_NONBLOCK),
        0640);
    if (log == NONE) {
        log_warning("cannot open the log file %s: %s", path, strerror(errno));
        return false;
    }
    fcntl(log, F_SETFL, O_APPEND);
    close_descriptor(&process->log);
    process->log = log;
    log_start_timestamps();
    return true;
}

static void log_in_foreground(struct process *process, const char *path)
{
    struct stat log;
    struct stat terminal;
    if (fstat(process->log, &log) == 0 && S_ISREG(log.st_mode) &&
        fstat(process->terminal, &terminal) == 0 &&
        (log.st_dev != terminal.st_dev || log.st_ino != terminal.st_ino))
        process->log_reader = open(path, O_RDONLY | O_CLOEXEC);
    if (process->log_reader != NONE)
        lseek(process->log_reader, 0, SEEK_END);
    dup2(process->log, STDERR_FILENO);
}

static int wait_for_daemon(const struct process *process, pid_t daemon, int messages, int readiness)
{
    relay(messages, STDERR_FILENO, process->log);
    char ready;
    if (read(readiness, &ready, 1) == 1)
        return EXIT_SUCCESS;
    int status = 0;
    waitpid(daemon, &status, 0);
    if (WIFEXITED(status) && WEXITSTATUS(status) != 0)
        return WEXITSTATUS(status);
    log_warning("the daemon ended before it was ready: %s",
                WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "it was told to stop");
    return EXIT_FAILURE;
}

/* True in the daemon. In the parent it is false, once the daemon is ready or has ended. */
static bool go_to_background(struct process *process, int *exit_status)
{
    int messages[2] = {NONE, NONE};
    int readiness[2] = {NONE, NONE};
    (void)signal(SIGCHLD, SIG_DFL);
    pid_t daemon = pipe(messages) == 0 && pipe(readiness) == 0 ? fork() : -1;
    if (daemon < 0)
        log_warning("cannot go into the background: %s", strerror(errno));
    if (daemon == 0) {
        setsid();
        silence(STDIN_FILENO);
        silence(STDOUT_FILENO);
        dup2(messages[1], STDERR_FILENO);
        process->parent = readiness[1];
    } else {
        close_descriptor(&readiness[1]);
    }
    close_descriptor(&messages[1]);
    if (daemon > 0)
        *exit_status = wait_for_daemon(process, daemon, messages[0], readiness[0]);
    close_descriptor(&messages[0]);
    close_descriptor(&readiness[0]);
    return daemon == 0;
}

/* False when the action leaves nothing to start. */
static bool carry_out_action(const struct process_settings *settings, int *exit_status)
{
    switch (settings->action) {
    case PROCESS_STATUS: /* the caller's own business */
        return false;
    case PROCESS_RUN:
        return privileges_check(settings);
    case PROCESS_RESTART:
        return privileges_check(settings) && pid_file_stop(settings->pid_file) != PID_FILE_FAILED;
    case PROCESS_STOP: {
        enum pid_file_stop outcome = pid_file_stop(settings->pid_file);
        if (outcome == PID_FILE_NOT_RUNNING)
            log_warning("not running: no daemon holds the pid file %s", settings->pid_file);
        *exit_status = outcome == PID_FILE_STOPPED ? EXIT_SUCCESS : EXIT_FAILURE;
        return false;
    }
    case PROCESS_INSTALL:
    case PROCESS_UNINSTALL:
        log_warning("nothing was changed; systemd does this: systemctl %s --now twincached",
                    settings->action == PROCESS_INSTALL ? "enable" : "disable");
        *exit_status = EXIT_FAILURE;
        return false;
    }
    return false;
}

bool process_files_are_optional(const struct process_settings *settings)
{
    return systemd_supervises() && !settings->background;
}

static bool set_up(struct process *process, const struct process_settings *settings,
                   int *exit_status)
{
    bool files_optional = process_files_are_optional(settings);
    if (settings->log_file != NULL && !open_log(process, settings->log_file) && !files_optional)
        return false;
    process->terminal = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 0);
    if (settings->background && !go_to_background(process, exit_status))
        return false;
    if (!settings->background && process->log != NONE)
        log_in_foreground(process, settings->log_file);
    if (settings->pid_file != NULL) {
        process->pid_file = pid_file_claim(settings->pid_file);
        if (process->pid_file == NONE && !files_optional)
            return false;
    }
    return privileges_apply(settings);
}

struct process *process_start(const struct process_settings *settings, int *exit_status)
{
    fill_standard_descriptors();
    (void)signal(SIGPIPE, SIG_IGN);
    *exit_status = EX_OSERR;
    if (!carry_out_action(settings, exit_status))
        return NULL;
    struct process *process = memory_allocate(sizeof *process);
    *process = (struct process){settings->pid_file, NONE, NONE, NONE, NONE, NONE};
    if (set_up(process, settings, exit_status))
        return process;
    process_finish(process);
    return NULL;
}

void process_still_starting(struct process *process)
{
    (void)process;
    systemd_notify("EXTEND_TIMEOUT_USEC=30000000");
}

static void leave_parent(struct process *process)
{
    /* As in memcached, -d -v goes on writing to the standard error that it was given. */
    if (process->log != NONE)
        dup2(process->log, STDERR_FILENO);
    else if (log_verbosity() > 0)
        dup2(process->terminal, STDERR_FILENO);
    else
        silence(STDERR_FILENO);
    close_descriptor(&process->terminal);
    if (write(process->parent, "", 1) < 0)
        log_event("ready, but the command that started the daemon has gone");
    close_descriptor(&process->parent);
}

void process_ready(struct process *process)
{
    char message[64];
    (void)snprintf(message, sizeof message, "READY=1\nMAINPID=%d\nSTATUS=", getpid());
    systemd_notify(message);
    close_descriptor(&process->log_reader);
    if (process->parent != NONE)
        leave_parent(process);
}

bool process_reopen_log(struct process *process, const char *path)
{
    if (!open_log(process, path))
        return false;
    /* Until a background daemon is ready, its standard error goes through the parent. */
    if (process->parent == NONE)
        dup2(process->log, STDERR_FILENO);
    return true;
}

int process_pid_file(const struct process *process)
{
    return process->pid_file;
}

void process_stopping(struct process *process)
{
    (void)process;
    systemd_notify("STOPPING=1");
}

void process_finish(struct process *process)
{
    /* If the start failed, copy its log lines to the terminal, so that the user sees the cause. */
    if (process->log_reader != NONE)
        relay(process->log_reader, process->terminal, NONE);
    if (process->pid_file != NONE)
        pid_file_release(process->pid_path, process->pid_file);
    close_descriptor(&process->log_reader);
    close_descriptor(&process->log);
    close_descriptor(&process->terminal);
    close_descriptor(&process->parent);
    free(process);
}
