#include "control/status.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"
#include "process/pid_file.h"
#include "stats/snapshot.h"

#define TEXT_SIZE 1024
#define BACKLOG 16
#define ANSWER_SECONDS 5
#define ACCEPT_PAUSE_MICROSECONDS 100000
#define MEBIBYTE (1024.0 * 1024)

enum lsb_status {
    LSB_RUNNING = 0,
    LSB_DEAD_WITH_PID_FILE = 1,
    LSB_NOT_RUNNING = 3,
    LSB_UNKNOWN = 4,
};

struct status_socket {
    struct stats *stats;
    int socket;
    pthread_t thread;
};

/* The socket is named after the pid file's inode. A process id would not be unique among containers
 * that share a network namespace. */
static struct sockaddr_un socket_name(const struct stat *pid_file)
{
    struct sockaddr_un name = {.sun_family = AF_UNIX};
    (void)snprintf(name.sun_path + 1, sizeof name.sun_path - 1, PACKAGE_NAME "-status-%ju-%ju",
                   (uintmax_t)pid_file->st_dev, (uintmax_t)pid_file->st_ino);
    return name;
}

static struct ucred other_side(int socket)
{
    struct ucred other = {.pid = -1, .uid = (uid_t)-1};
    getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &other, &(socklen_t){sizeof other});
    return other;
}

/* ---- The daemon's side ---- */

static void describe(struct stats *stats, int socket)
{
    struct snapshot now;
    const struct replication_stats *link = &now.replication;
    char progress[32] = "";

    snapshot_take(stats, &now);
    if (strcmp(link->state, "copying") == 0)
        (void)snprintf(progress, sizeof progress, ", %" PRIu64 "%% done", link->copy_percent);
    const char *security = link->encrypted ? ", encrypted" : ", not encrypted";
    (void)dprintf(socket,
                  "role:    %s\n"
                  "state:   %s%s%s\n"
                  "peer:    %s%s%s\n"
                  "lag:     %" PRIu64 " ms\n"
                  "items:   %" PRIu64 "\n"
                  "memory:  %.1f of %.0f MiB\n"
                  "clients: %" PRIu64 "\n"
                  "uptime:  %" PRIu64 " d %" PRIu64 " h %" PRIu64 " min\n",
                  link->role, link->state, progress,
                  atomic_load(&stats->ready) ? "" : " (the client ports are closed)", link->peer,
                  link->connected ? security : "",
                  link->secret_pending ? " (waiting for it to have the new secret)" : "",
                  link->lag_ms, now.store.total.items,
                  (double)now.store.total.requested_bytes / MEBIBYTE,
                  (double)now.store.memory_limit / MEBIBYTE, now.curr_connections,
                  now.uptime / 86400, now.uptime / 3600 % 24, now.uptime / 60 % 60);
}

/* An answer fits in the socket's buffer, so a caller that does not read holds nothing up. */
static void *answer_until_stopped(void *context)
{
    const struct status_socket *status = context;

    for (;;) {
        int caller = accept4(status->socket, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (caller < 0 && errno == EINVAL)
            return NULL;
        if (caller < 0) {
            usleep(ACCEPT_PAUSE_MICROSECONDS);
            continue;
        }
        uid_t user = other_side(caller).uid;
        if (user == 0 || user == geteuid())
            describe(status->stats, caller);
        close(caller);
    }
}

struct status_socket *status_start(int pid_file, struct stats *stats)
{
    struct stat file;
    if (fstat(pid_file, &file) != 0)
        return NULL;

    struct sockaddr_un name = socket_name(&file);
    struct status_socket *status = memory_allocate(sizeof *status);
    status->stats = stats;
    status->socket = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (status->socket >= 0 && bind(status->socket, (struct sockaddr *)&name, sizeof name) == 0 &&
        listen(status->socket, BACKLOG) == 0 &&
        (errno = pthread_create(&status->thread, NULL, answer_until_stopped, status)) == 0)
        return status;
    log_warning("-d status will get no answer: %s", strerror(errno));
    if (status->socket >= 0)
        close(status->socket);
    free(status);
    return NULL;
}

void status_stop(struct status_socket *status)
{
    if (status == NULL)
        return;
    /* This makes accept fail with EINVAL. */
    shutdown(status->socket, SHUT_RDWR);
    pthread_join(status->thread, NULL);
    close(status->socket);
    free(status);
}

/* ---- The command's side ---- */

/* Returns NULL, or why there is no answer. */
static const char *ask(int socket, const struct stat *pid_file, pid_t holder, char text[TEXT_SIZE])
{
    const struct timeval timeout = {.tv_sec = ANSWER_SECONDS};
    struct sockaddr_un name = socket_name(pid_file);

    setsockopt(socket, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof timeout);
    setsockopt(socket, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof timeout);
    if (connect(socket, (struct sockaddr *)&name, sizeof name) != 0 && errno != EAGAIN)
        return "it is starting or stopping, is an older release, or has a network namespace of its "
               "own";
    ssize_t length = recv(socket, text, TEXT_SIZE - 1, MSG_WAITALL);
    if (length < 0)
        return "it does not answer";
    if (other_side(socket).pid != holder)
        return "another process answers in its place";
    text[length] = '\0';
    return length == 0 ? "it answers only root and its own user" : NULL;
}

int status_print(const char *pid_path)
{
    struct stat file;
    pid_t holder;
    char text[TEXT_SIZE] = "";

    if (!pid_file_inspect(pid_path, &file, &holder))
        return LSB_UNKNOWN;
    if (holder == PID_FILE_NO_HOLDER) {
        /* An orderly stop removes the file, or empties it. */
        printf(PACKAGE_NAME " is not running%s\n",
               file.st_size > 0 ? ", but has left its pid file" : "");
        return file.st_size > 0 ? LSB_DEAD_WITH_PID_FILE : LSB_NOT_RUNNING;
    }
    int descriptor = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    const char *error = descriptor < 0 ? strerror(errno) : ask(descriptor, &file, holder, text);
    if (descriptor >= 0)
        close(descriptor);
    if (error != NULL) {
        printf(PACKAGE_NAME " is running as process %d, but its state is unknown: %s\n", holder,
               error);
        return LSB_UNKNOWN;
    }
    printf(PACKAGE_NAME " is running as process %d\n%s", holder, text);
    return LSB_RUNNING;
}
