#include "server/listeners.h"

#include <errno.h>
#include <event2/event.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/log.h"
#include "server/client_list.h"
#include "server/state.h"
#include "server/tls.h"
#include "server/worker.h"
#include "stats/counters.h"

#define ADDRESSES_PER_HOST 8
#define ACCEPTS_PER_EVENT 64
#define EARLY_PACKET_LIMIT 65536

struct listener {
    struct listeners *all;
    struct listener *next;
    struct event *event; /* NULL for UDP, and while the port is closed */
    struct address address;
    int socket;
    int type;
    struct listen_setting setting;
    struct protocol_options protocol; /* for its clients' parsers, once it is open */
};

struct listeners {
    struct server *server;
    struct listener *first;
    unsigned next_worker;
    uint64_t paused_ms;    /* since when accepting has been paused, or 0 */
    struct stat unix_file; /* identifies our socket file, so that a later daemon's is not removed */
    struct log_limit log_limit;
};

/* ---- Binding ---- */

static bool fail(const struct listeners *listeners, const struct address *address, int type)
{
    const char *cause = strerror(errno);
    char text[ADDRESS_TEXT_SIZE];

    log_warning("cannot listen on %s%s: %s", type == SOCK_DGRAM ? "UDP " : "",
                address->storage.ss_family == AF_UNIX ? listeners->server->settings->unix_path
                                                      : address_format(address, text),
                cause);
    return false;
}

static bool is_bound(const struct listeners *listeners, const struct address *address, int type)
{
    for (const struct listener *each = listeners->first; each != NULL; each = each->next) {
        if (each->type == type && each->address.length == address->length &&
            memcmp(&each->address.storage, &address->storage, address->length) == 0)
            return true;
    }
    return false;
}

/* Sets errno on failure. */
static bool bind_address(struct listeners *listeners, const struct address *address, int type,
                         const struct listen_setting *setting)
{
    if (is_bound(listeners, address, type))
        return true;
    int socket = address_bind(address, type);
    if (socket < 0)
        return false;

    struct listener **end = &listeners->first;
    while (*end != NULL)
        end = &(*end)->next;
    *end = memory_allocate(sizeof **end);
    **end = (struct listener){
        .all = listeners, .address = *address, .socket = socket, .type = type, .setting = *setting};
    return true;
}

static bool bind_host(struct listeners *listeners, const struct listen_setting *setting, int type)
{
    const char *host = setting->host;
    uint16_t port = type == SOCK_STREAM ? setting->tcp_port : setting->udp_port;
    struct address addresses[ADDRESSES_PER_HOST];
    const char *error = NULL;
    bool bound = false;

    if (port == 0)
        return true;
    size_t count = endpoint_resolve(host, port, addresses, COUNT_OF(addresses), &error);
    if (count == 0) {
        log_warning("cannot listen on %s: %s", host, error);
        return false;
    }
    for (size_t index = 0; index < count; index++) {
        /* A name may have an address of a family that this machine does without. */
        if (bind_address(listeners, &addresses[index], type, setting))
            bound = true;
        else if (errno != EAFNOSUPPORT && errno != EADDRNOTAVAIL)
            return fail(listeners, &addresses[index], type);
    }
    return bound || fail(listeners, &addresses[count - 1], type);
}

/* A daemon that was killed leaves its socket file behind, with nobody listening. */
static void remove_if_abandoned(const struct sockaddr_un *name)
{
    struct stat file;
    if (lstat(name->sun_path, &file) != 0 || !S_ISSOCK(file.st_mode))
        return;
    int probe = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (probe < 0)
        return;
    if (connect(probe, (const struct sockaddr *)name, sizeof *name) != 0 && errno == ECONNREFUSED)
        unlink(name->sun_path);
    close(probe);
}

static bool bind_unix(struct listeners *listeners, const char *path, mode_t permissions)
{
    struct address address = {.length = sizeof(struct sockaddr_un)};
    struct sockaddr_un *name = (struct sockaddr_un *)&address.storage;

    name->sun_family = AF_UNIX;
    if (strlen(path) >= sizeof name->sun_path) {
        errno = ENAMETOOLONG;
        return fail(listeners, &address, SOCK_STREAM);
    }
    memcpy(name->sun_path, path, strlen(path) + 1);
    remove_if_abandoned(name);

    mode_t mask = umask(~permissions & 0777);
    bool bound =
        bind_address(listeners, &address, SOCK_STREAM,
                     &(struct listen_setting){.protocol = listeners->server->settings->protocol});
    umask(mask);
    return (bound && lstat(path, &listeners->unix_file) == 0) ||
           fail(listeners, &address, SOCK_STREAM);
}

struct listeners *listeners_bind(struct server *server)
{
    const struct server_settings *settings = server->settings;
    struct listeners *listeners = memory_allocate(sizeof *listeners);

    listeners->server = server;
    bool bound = settings->unix_path == NULL ||
                 bind_unix(listeners, settings->unix_path, settings->unix_mask);
    for (size_t index = 0; bound && index < settings->listen_count; index++) {
        const struct listen_setting *each = &settings->listen[index];
        bound = bind_host(listeners, each, SOCK_STREAM) && bind_host(listeners, each, SOCK_DGRAM);
    }
    if (bound)
        return listeners;
    listeners_destroy(listeners);
    return NULL;
}

/* ---- Accepting ---- */

static struct worker *next_worker(struct listeners *listeners)
{
    struct server *server = listeners->server;
    return server->workers[listeners->next_worker++ % server->worker_count];
}

static void set_accepting(struct listeners *listeners, bool accepting)
{
    for (struct listener *each = listeners->first; each != NULL; each = each->next) {
        if (each->event != NULL && accepting)
            event_add(each->event, NULL);
        else if (each->event != NULL)
            event_del(each->event);
    }
    atomic_store(&listeners->server->stats.accepting, accepting);
}

/* Stops accepting until the next tick, for lack of descriptors or memory. The client that could not
 * be accepted keeps the port readable, so watching it would be a busy loop. */
static void pause_accepting(struct listeners *listeners, int cause)
{
    listeners->paused_ms = clock_steady_ms();
    if (log_limit_allows(&listeners->log_limit, listeners->paused_ms))
        log_warning("cannot accept clients for now: %s", strerror(cause));
    counter_add(&listeners->server->stats.counts.listen_disabled_num, 1);
    set_accepting(listeners, false);
}

void listeners_tick(struct listeners *listeners)
{
    if (listeners->paused_ms == 0)
        return;
    counter_add(&listeners->server->stats.counts.time_in_listen_disabled_us,
                (clock_steady_ms() - listeners->paused_ms) * 1000);
    listeners->paused_ms = 0;
    set_accepting(listeners, true);
}

static void reject(struct listeners *listeners, int socket)
{
    static const char error[] = "ERROR Too many open connections\r\n";

    counter_add(&listeners->server->stats.counts.rejected_connections, 1);
    (void)send(socket, error, sizeof error - 1, MSG_NOSIGNAL);
    close(socket);
    if (log_limit_allows(&listeners->log_limit, clock_steady_ms()))
        log_event("turning clients away: too many open connections (see -c)");
}

static void admit(struct listener *listener, int socket)
{
    struct server *server = listener->all->server;
    struct ssl_st *tls = NULL;

    if (atomic_load(&server->stats.connections) >= server->settings->connection_limit ||
        (listener->setting.tls &&
         (tls = tls_accept(server->tls, listener->setting.mutual_tls)) == NULL)) {
        reject(listener->all, socket);
        return;
    }
    counter_add(&server->stats.counts.total_connections, 1);
    worker_adopt(next_worker(listener->all), socket, false, tls, &listener->protocol);
}

static void on_acceptable(evutil_socket_t port, short what, void *context)
{
    struct listener *listener = context;
    (void)what;

    for (int count = 0; count < ACCEPTS_PER_EVENT; count++) {
        int socket = accept4(port, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (socket < 0) {
            if (errno == EMFILE || errno == ENFILE || errno == ENOBUFS || errno == ENOMEM)
                pause_accepting(listener->all, errno);
            return;
        }
        admit(listener, socket);
    }
}

/* ---- Opening and closing ---- */

static struct protocol_options protocol_options(const struct server *server,
                                                enum binding_protocol protocol)
{
    const struct server_settings *settings = server->settings;
    static const uint8_t dialects[] = {
        [BINDING_AUTO] = DIALECT_AUTO,
        [BINDING_ASCII] = DIALECT_TEXT,
        [BINDING_BINARY] = DIALECT_BINARY,
    };
    return (struct protocol_options){.dialect = dialects[protocol],
                                     .item_size_max = store_options(server->store)->item_size_max,
                                     .refuse_flush = settings->flush_disabled,
                                     .text_authentication = settings->auth_file != NULL,
                                     .sasl = settings->sasl};
}

static bool open_stream(struct listener *listener, struct event_base *base)
{
    const int on = 1;

    if (listener->address.storage.ss_family != AF_UNIX) {
        /* Accepted sockets inherit both. */
        setsockopt(listener->socket, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        setsockopt(listener->socket, SOL_SOCKET, SO_KEEPALIVE, &on, sizeof on);
    }
    listener->event =
        event_new(base, listener->socket, EV_READ | EV_PERSIST, on_acceptable, listener);
    return (listener->event != NULL &&
            listen(listener->socket, (int)listener->all->server->settings->backlog) == 0) ||
           fail(listener->all, &listener->address, SOCK_STREAM);
}

/* Drops the UDP packets that arrived before the port opened. Their senders have timed out by now,
 * so those writes must not take effect. */
static void drop_early_packets(int socket)
{
    char byte;
    for (int count = 0; count < EARLY_PACKET_LIMIT && recv(socket, &byte, 1, 0) >= 0; count++)
        continue;
}

bool listeners_open(struct listeners *listeners, struct event_base *base)
{
    /* UDP first: once a TCP port says that the node is ready, no packet may be dropped. */
    for (struct listener *each = listeners->first; each != NULL; each = each->next) {
        each->protocol = protocol_options(listeners->server, each->setting.protocol);
        if (each->type == SOCK_DGRAM) {
            drop_early_packets(each->socket);
            worker_adopt(next_worker(listeners), each->socket, true, NULL, &each->protocol);
        }
    }
    for (struct listener *each = listeners->first; each != NULL; each = each->next) {
        if (each->type == SOCK_STREAM && !open_stream(each, base))
            return false;
    }
    set_accepting(listeners, true);
    return true;
}

/* The descriptors stay open, because a worker may be describing them for `stats conns`. */
void listeners_close(struct listeners *listeners)
{
    atomic_store(&listeners->server->stats.accepting, false);
    for (struct listener *each = listeners->first; each != NULL; each = each->next) {
        if (each->event == NULL)
            continue;
        event_free(each->event);
        each->event = NULL;
        shutdown(each->socket, SHUT_RDWR);
    }
}

void listeners_destroy(struct listeners *listeners)
{
    if (listeners == NULL)
        return;
    const char *path = listeners->server->settings->unix_path;
    struct stat file;
    if (path != NULL && lstat(path, &file) == 0 && file.st_ino == listeners->unix_file.st_ino &&
        file.st_dev == listeners->unix_file.st_dev)
        unlink(path);
    while (listeners->first != NULL) {
        struct listener *listener = listeners->first;
        listeners->first = listener->next;
        close(listener->socket);
        free(listener);
    }
    free(listeners);
}

void listeners_report(const struct listeners *listeners, const struct request *request,
                      struct spool *output)
{
    for (const struct listener *each = listeners->first; each != NULL; each = each->next)
        client_list_report_listener(each->socket, request, output);
}
