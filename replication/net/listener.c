#include "replication/net/listener.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"

#define BACKLOG 64
#define REST_MS 100

/* Returns 0, or an errno. */
static int open_door(struct doors *doors, struct door *door)
{
    char text[ADDRESS_TEXT_SIZE];
    int socket = address_bind(&door->address, SOCK_STREAM);

    if (socket < 0 || listen(socket, BACKLOG) != 0) {
        int error = errno;
        if (socket >= 0)
            close(socket);
        return error;
    }
    door->socket = socket;
    door->watch = watch_create(doors->base, socket);
    log_event("replication: listen (%s)", address_format(&door->address, text));
    return 0;
}

static enum doors_outcome report(const struct replication_options *options,
                                 const struct address *address, int error)
{
    char text[ADDRESS_TEXT_SIZE];

    address_format(address, text);
    if (error != EADDRINUSE || options->port_required) {
        log_warning("twincached: cannot listen on replication port %s: %s", text, strerror(error));
        return DOORS_FAILED;
    }
    if (options->peer.host[0] == '\0') {
        log_warning("replication: warning: port %s is in use, so this node serves standalone (-X "
                    "picks another port, and -X 0 turns replication off)",
                    text);
        return DOORS_TAKEN;
    }
    log_event("replication: port %s is in use; dialling the peer meanwhile", text);
    return DOORS_READY;
}

static enum doors_outcome open_endpoint(struct doors *doors, const struct endpoint *endpoint,
                                        const struct replication_options *options)
{
    struct address addresses[DOORS_MAX];
    const char *cause = "too many addresses";
    size_t room = DOORS_MAX - doors->count;
    size_t found =
        room > 0 ? endpoint_resolve(endpoint->host, endpoint->port, addresses, room, &cause) : 0;

    if (found == 0) {
        log_warning("twincached: cannot listen for the peer on %s: %s", endpoint->host, cause);
        return DOORS_FAILED;
    }
    size_t before = doors->count;
    for (size_t number = 0; number < found; number++) {
        struct door *door = &doors->list[doors->count];
        *door = (struct door){.address = addresses[number], .socket = -1};
        int error = open_door(doors, door);
        /* A name or a wildcard may stand for a kind of address that this host lacks. */
        bool another_will_do = number + 1 < found || doors->count > before;
        if ((error == EAFNOSUPPORT || error == EADDRNOTAVAIL) && another_will_do)
            continue;
        doors->count++;
        enum doors_outcome outcome = error ? report(options, &door->address, error) : DOORS_READY;
        if (outcome != DOORS_READY)
            return outcome;
    }
    return DOORS_READY;
}

static void warn_if_exposed(const struct doors *doors)
{
    char text[ADDRESS_TEXT_SIZE];

    for (const struct door *door = doors->list; door < doors->list + doors->count; door++) {
        if (!address_is_loopback(&door->address)) {
            log_warning("replication: warning: port %s is open beyond loopback with no "
                        "--peer-secret-file: whoever reaches it gets a full copy",
                        address_format(&door->address, text));
            return;
        }
    }
}

enum doors_outcome doors_open(struct doors *doors, struct event_base *base,
                              const struct replication_options *options)
{
    doors->base = base;
    for (size_t number = 0; number < options->listen_count; number++) {
        enum doors_outcome outcome = open_endpoint(doors, &options->listen[number], options);
        if (outcome != DOORS_READY) {
            doors_close(doors);
            return outcome;
        }
    }
    if (options->secret == NULL)
        warn_if_exposed(doors);
    return DOORS_READY;
}

static int accept_at(struct doors *doors, struct door *door, uint64_t now_ms, struct address *from)
{
    if (now_ms < door->rest_until_ms)
        return -1;
    if (door->socket < 0 && open_door(doors, door) != 0) {
        door->rest_until_ms = now_ms + REST_MS;
        return -1;
    }
    watch_set(door->watch, true, false);
    if (!watch_take_readable(door->watch))
        return -1;

    from->length = sizeof from->storage;
    int socket = accept4(door->socket, (struct sockaddr *)&from->storage, &from->length,
                         SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (socket >= 0) {
        door->watch->readable = true;
    } else if (errno != EAGAIN && errno != ECONNABORTED && errno != EINTR) {
        /* Out of descriptors, the socket would stay readable for ever. */
        watch_set(door->watch, false, false);
        door->rest_until_ms = now_ms + REST_MS;
    }
    return socket;
}

int doors_accept(struct doors *doors, uint64_t now_ms, struct address *from)
{
    int socket = -1;
    for (size_t number = 0; number < doors->count && socket < 0; number++)
        socket = accept_at(doors, &doors->list[number], now_ms, from);
    return socket;
}

struct address doors_address_for(const struct doors *doors, const struct address *remote)
{
    struct address best = {0};

    for (const struct door *door = doors->list; door < doors->list + doors->count; door++) {
        const struct address *address = &door->address;
        if (door->socket < 0 || address->storage.ss_family != remote->storage.ss_family)
            continue;
        if (address_is_wildcard(address) ||
            address_is_loopback(address) == address_is_loopback(remote))
            return *address;
        if (!address_is_loopback(address))
            best = *address;
    }
    return best;
}

void doors_close(struct doors *doors)
{
    for (struct door *door = doors->list; door < doors->list + doors->count; door++) {
        watch_destroy(door->watch);
        if (door->socket >= 0)
            close(door->socket);
    }
    doors->count = 0;
}
