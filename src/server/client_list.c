#include "server/client_list.h"

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/un.h>

#include "base/address.h"
#include "base/clock.h"
#include "base/memory.h"

#define DESCRIPTORS_PER_REPORT 128U

struct client_list {
    pthread_mutex_t mutex; /* nothing is locked inside it */
    struct connection **by_descriptor;
    size_t capacity;
};

static const char *const state_names[] = {
    [CONNECTION_IDLE] = "conn_new_cmd",   [CONNECTION_PARTIAL] = "conn_waiting",
    [CONNECTION_VALUE] = "conn_nread",    [CONNECTION_EXECUTING] = "conn_parse_cmd",
    [CONNECTION_WRITING] = "conn_mwrite",
};

struct client_list *client_list_create(void)
{
    struct client_list *clients = memory_allocate(sizeof *clients);
    pthread_mutex_init(&clients->mutex, NULL);
    return clients;
}

void client_list_destroy(struct client_list *clients)
{
    pthread_mutex_destroy(&clients->mutex);
    free(clients->by_descriptor);
    free(clients);
}

void client_list_add(struct client_list *clients, struct connection *connection)
{
    size_t descriptor = (size_t)connection->channel.socket;

    pthread_mutex_lock(&clients->mutex);
    if (descriptor >= clients->capacity) {
        size_t capacity = 2 * descriptor + 1;
        clients->by_descriptor =
            memory_resize(clients->by_descriptor, capacity * sizeof(struct connection *));
        while (clients->capacity < capacity)
            clients->by_descriptor[clients->capacity++] = NULL;
    }
    clients->by_descriptor[descriptor] = connection;
    pthread_mutex_unlock(&clients->mutex);
}

void client_list_remove(struct client_list *clients, struct connection *connection)
{
    pthread_mutex_lock(&clients->mutex);
    clients->by_descriptor[connection->channel.socket] = NULL;
    pthread_mutex_unlock(&clients->mutex);
}

static void report_field(int socket, const char *field, const char *value,
                         const struct request *request, struct spool *output)
{
    char name[48];
    (void)snprintf(name, sizeof name, "%d:%s", socket, field);
    reply_stat(request, name, value, output);
}

static const char *transport_name(int socket, const struct address *address)
{
    int type = SOCK_STREAM;
    socklen_t length = sizeof type;
    bool six = address->storage.ss_family == AF_INET6;

    getsockopt(socket, SOL_SOCKET, SO_TYPE, &type, &length);
    if (type == SOCK_DGRAM)
        return six ? "udp6" : "udp";
    return six ? "tcp6" : "tcp";
}

/* A unix socket's client has no name, so both of its ends are shown by the server's path. */
static void report_address(int socket, const char *field, bool remote,
                           const struct request *request, struct spool *output)
{
    struct address address = {.length = sizeof address.storage};
    struct sockaddr *raw = (struct sockaddr *)&address.storage;
    char text[sizeof address.storage + sizeof "unix:"];
    char host[ADDRESS_TEXT_SIZE];

    if (getsockname(socket, raw, &address.length) != 0)
        return;
    if (raw->sa_family == AF_UNIX)
        (void)snprintf(text, sizeof text, "unix:%s", ((struct sockaddr_un *)raw)->sun_path);
    else if (remote && getpeername(socket, raw, &address.length) != 0)
        (void)snprintf(text, sizeof text, "closed");
    else
        (void)snprintf(text, sizeof text, "%s:%s", transport_name(socket, &address),
                       address_format(&address, host));
    report_field(socket, field, text, request, output);
}

void client_list_report_listener(int socket, const struct request *request, struct spool *output)
{
    report_address(socket, "addr", false, request, output);
    report_field(socket, "state", "conn_listening", request, output);
}

static void report_connection(struct connection *connection, const struct request *request,
                              struct spool *output)
{
    int socket = connection->channel.socket;
    uint64_t active_ms = atomic_load(&connection->active_ms);
    char seconds[24];

    (void)snprintf(seconds, sizeof seconds, "%llu",
                   (unsigned long long)(clock_steady_ms() - active_ms) / 1000);
    report_address(socket, "addr", true, request, output);
    report_address(socket, "listen_addr", false, request, output);
    report_field(socket, "state", state_names[atomic_load(&connection->state)], request, output);
    report_field(socket, "secs_since_last_cmd", seconds, request, output);
}

bool client_list_report(struct report *report)
{
    struct client_list *clients = report->context;

    pthread_mutex_lock(&clients->mutex);
    size_t end = SMALLER(clients->capacity, report->cursor + DESCRIPTORS_PER_REPORT);
    for (; report->cursor < end; report->cursor++) {
        if (clients->by_descriptor[report->cursor] != NULL)
            report_connection(clients->by_descriptor[report->cursor], report->request,
                              report->output);
    }
    bool done = end == clients->capacity;
    pthread_mutex_unlock(&clients->mutex);
    return done && report_end(report);
}
