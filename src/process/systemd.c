#include "process/systemd.h"

#include <errno.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/log.h"

bool systemd_supervises(void)
{
    /* Not INVOCATION_ID, which every shell that descends from a unit inherits. */
    const char *started = getenv("SYSTEMD_EXEC_PID");
    return getenv("NOTIFY_SOCKET") != NULL ||
           (started != NULL && strtol(started, NULL, 10) == getpid());
}

void systemd_notify(const char *message)
{
    const char *path = getenv("NOTIFY_SOCKET");
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (path == NULL || (*path != '/' && *path != '@') || strlen(path) > sizeof address.sun_path)
        return;
    memcpy(address.sun_path, path, strlen(path));
    if (*path == '@')
        address.sun_path[0] = '\0';
    socklen_t length = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + strlen(path));
    const struct timeval timeout = {.tv_sec = 1};
    int descriptor = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (descriptor < 0 ||
        setsockopt(descriptor, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof timeout) != 0 ||
        sendto(descriptor, message, strlen(message), 0, (struct sockaddr *)&address, length) < 0)
        log_warning("cannot notify systemd at %s: %s", path, strerror(errno));
    if (descriptor >= 0)
        close(descriptor);
}
