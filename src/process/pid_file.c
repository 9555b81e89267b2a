#include "process/pid_file.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/log.h"

#define STOP_WAIT_SECONDS 60
#define POLLS_PER_SECOND 100

/* The process that holds the lock: PID_FILE_NO_HOLDER if none, 0 if it is in another pid namespace.
 */
static pid_t lock_holder(int descriptor)
{
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET};
    if (fcntl(descriptor, F_GETLK, &lock) != 0 || lock.l_type == F_UNLCK)
        return PID_FILE_NO_HOLDER;
    return lock.l_pid > 0 ? lock.l_pid : 0;
}

static bool is_still_at(const char *path, int descriptor)
{
    struct stat opened;
    struct stat named;
    return fstat(descriptor, &opened) == 0 && lstat(path, &named) == 0 &&
           opened.st_dev == named.st_dev && opened.st_ino == named.st_ino;
}

static int fail_to_claim(const char *path, int descriptor)
{
    int cause = errno;
    pid_t holder = descriptor < 0 ? PID_FILE_NO_HOLDER : lock_holder(descriptor);
    if (holder == PID_FILE_NO_HOLDER)
        log_warning("cannot write the pid file %s: %s", path, strerror(cause));
    else
        log_warning("already running as process %d, which holds the pid file %s", holder, path);
    if (descriptor >= 0)
        close(descriptor);
    return -1;
}

int pid_file_claim(const char *path)
{
    for (;;) {
        /* Root may be writing in a directory of the daemon's user, so it follows no link. */
        int descriptor = open(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0644);
        struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET};
        if (descriptor < 0 || fcntl(descriptor, F_SETLK, &lock) != 0)
            return fail_to_claim(path, descriptor);
        if (is_still_at(path, descriptor)) {
            if (ftruncate(descriptor, 0) != 0 || dprintf(descriptor, "%d\n", getpid()) < 0)
                return fail_to_claim(path, descriptor);
            return descriptor;
        }
        /* The last daemon removed the file between the open and the lock. */
        close(descriptor);
    }
}

void pid_file_release(const char *path, int descriptor)
{
    /* Having given up root, the daemon may be able to empty the file but not to remove it. */
    if (is_still_at(path, descriptor) && unlink(path) != 0 && ftruncate(descriptor, 0) != 0)
        log_warning("cannot remove the pid file %s: %s", path, strerror(errno));
    close(descriptor);
}

static enum pid_file_stop stop_holder(const char *path, int descriptor)
{
    pid_t holder = lock_holder(descriptor);
    if (holder == PID_FILE_NO_HOLDER)
        return PID_FILE_NOT_RUNNING;
    if (holder == 0) {
        log_warning("the daemon that holds %s runs in another container", path);
        return PID_FILE_FAILED;
    }
    if (kill(holder, SIGTERM) != 0 && errno != ESRCH) {
        log_warning("cannot stop process %d: %s", holder, strerror(errno));
        return PID_FILE_FAILED;
    }
    for (int poll = 0; poll < STOP_WAIT_SECONDS * POLLS_PER_SECOND; poll++) {
        if (lock_holder(descriptor) != holder)
            return PID_FILE_STOPPED;
        usleep(1000000 / POLLS_PER_SECOND);
    }
    log_warning("process %d still runs %d s after SIGTERM", holder, STOP_WAIT_SECONDS);
    return PID_FILE_FAILED;
}

/* Sets `*descriptor` to -1 if there is no file. */
static bool open_to_read(const char *path, int *descriptor)
{
    *descriptor = open(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
    if (*descriptor >= 0 || errno == ENOENT)
        return true;
    log_warning("cannot read the pid file %s: %s", path, strerror(errno));
    return false;
}

bool pid_file_inspect(const char *path, struct stat *file, pid_t *holder)
{
    int descriptor;

    *file = (struct stat){0};
    *holder = PID_FILE_NO_HOLDER;
    if (!open_to_read(path, &descriptor))
        return false;
    if (descriptor >= 0) {
        fstat(descriptor, file);
        *holder = lock_holder(descriptor);
        close(descriptor);
    }
    return true;
}

enum pid_file_stop pid_file_stop(const char *path)
{
    int descriptor;

    if (!open_to_read(path, &descriptor))
        return PID_FILE_FAILED;
    if (descriptor < 0)
        return PID_FILE_NOT_RUNNING;
    enum pid_file_stop outcome = stop_holder(path, descriptor);
    close(descriptor);
    return outcome;
}
