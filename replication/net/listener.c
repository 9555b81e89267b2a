#include "replication/net/listener.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"

#define BACKLOG 64
#define REST_MS 100

/* Returns 0, or an errno. */
static int open_socket(struct listener *listener, struct listen_socket *entry)
{
    char text[ADDRESS_TEXT_SIZE];
    int socket = address_bind(&entry->address, SOCK_STREAM);

    if (socket < 0 || listen(socket, BACKLOG) != 0) {
        int error = errno;
        if (socket >= 0)
            close(socket);
        return error;
    }
    entry->socket = socket;
    entry->io = io_event_create(listener->base, socket);
    log_event("replication: listen (%s)", address_format(&entry->address, text));
    return 0;
}

static enum listener_outcome report(const struct replication_options *options,
                                    const struct address *address, int error)
{
    char text[ADDRESS_TEXT_SIZE];

    address_format(address, text);
    if (error != EADDRINUSE || options->port_required) {
        log_warning("twincached: cannot listen on replication port %s: %s", text, strerror(error));
        return LISTENER_FAILED;
    }
    if (options->peer.host[0] == '\0') {
        log_warning("replication: warning: port %s is in use, so this node serves standalone (-X "
                    "picks another port, and -X 0 turns replication off)",
                    text);
        return LISTENER_TAKEN;
    }
    log_event("replication: port %s is in use; dialling the peer meanwhile", text);
    return LISTENER_READY;
}

static enum listener_outcome open_endpoint(struct listener *listener,
                                           const struct endpoint *endpoint,
                                           const struct replication_options *options)
{
    struct address addresses[LISTEN_SOCKETS_MAX];
    const char *cause = "too many addresses";
    size_t room = LISTEN_SOCKETS_MAX - listener->count;
    size_t found =
        room > 0 ? endpoint_resolve(endpoint->host, endpoint->port, addresses, room, &cause) : 0;

    if (found == 0) {
        log_warning("twincached: cannot listen for the peer on %s: %s", endpoint->host, cause);
        return LISTENER_FAILED;
    }
    size_t before = listener->count;
    for (size_t number = 0; number < found; number++) {
        struct listen_socket *entry = &listener->list[listener->count];
        *entry = (struct listen_socket){.address = addresses[number], .socket = -1};
        int error = open_socket(listener, entry);
        /* A name or a wildcard may stand for a kind of address that this host lacks. */
        bool another_will_do = number + 1 < found || listener->count > before;
        if ((error == EAFNOSUPPORT || error == EADDRNOTAVAIL) && another_will_do)
            continue;
        listener->count++;
        enum listener_outcome outcome =
            error ? report(options, &entry->address, error) : LISTENER_READY;
        if (outcome != LISTENER_READY)
            return outcome;
    }
    return LISTENER_READY;
}

static void warn_if_exposed(const struct listener *listener)
{
    char text[ADDRESS_TEXT_SIZE];

    for (const struct listen_socket *entry = listener->list;
         entry < listener->list + listener->count; entry++) {
        if (!address_is_loopback(&entry->address)) {
            log_warning("replication: warning: port %s is open beyond loopback with no "
                        "--peer-secret-file: whoever reaches it %s",
                        address_format(&entry->address, text),
                        listener->for_witness ? "can change the witness's record"
                                              : "gets a full copy");
            return;
        }
    }
}

enum listener_outcome listener_open(struct listener *listener, struct event_base *base,
                                    const struct replication_options *options)
{
    listener->base = base;
    for (size_t number = 0; number < options->listen_count; number++) {
        enum listener_outcome outcome = open_endpoint(listener, &options->listen[number], options);
        if (outcome != LISTENER_READY) {
            listener_close(listener);
            return outcome;
        }
    }
    if (options->secret == NULL)
        warn_if_exposed(listener);
    return LISTENER_READY;
}

static int accept_at(struct listener *listener, struct listen_socket *entry, uint64_t now_ms,
                     struct address *from)
{
    if (now_ms < entry->rest_until_ms)
        return -1;
    if (entry->socket < 0 && open_socket(listener, entry) != 0) {
        entry->rest_until_ms = now_ms + REST_MS;
        return -1;
    }
    io_event_set(entry->io, true, false);
    if (!io_event_take_readable(entry->io))
        return -1;

    from->length = sizeof from->storage;
    int socket = accept4(entry->socket, (struct sockaddr *)&from->storage, &from->length,
                         SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (socket >= 0) {
        entry->io->readable = true;
    } else if (errno != EAGAIN && errno != ECONNABORTED && errno != EINTR) {
        /* Out of descriptors, the socket would stay readable for ever. */
        io_event_set(entry->io, false, false);
        entry->rest_until_ms = now_ms + REST_MS;
    }
    return socket;
}

int listener_accept(struct listener *listener, uint64_t now_ms, struct address *from)
{
    int socket = -1;
    for (size_t number = 0; number < listener->count && socket < 0; number++)
        socket = accept_at(listener, &listener->list[number], now_ms, from);
    return socket;
}

struct address listener_address_for(const struct listener *listener, const struct address *remote)
{
    struct address best = {0};

    for (const struct listen_socket *entry = listener->list;
         entry < listener->list + listener->count; entry++) {
        const struct address *address = &entry->address;
        if (entry->socket < 0 || address->storage.ss_family != remote->storage.ss_family)
            continue;
        if (address_is_wildcard(address) ||
            address_is_loopback(address) == address_is_loopback(remote))
            return *address;
        if (!address_is_loopback(address))
            best = *address;
    }
    return best;
}

void listener_close(struct listener *listener)
{
    for (struct listen_socket *entry = listener->list; entry < listener->list + listener->count;
         entry++) {
        io_event_destroy(entry->io);
        if (entry->socket >= 0)
            close(entry->socket);
    }
    listener->count = 0;
}
