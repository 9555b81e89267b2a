#include "replication/dialer.h"

#include <arpa/inet.h>
#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/memory.h"

#define ADDRESSES_MAX 8
#define REDIAL_MS 100
#define SLOW_REDIAL_MS 1000
#define CONNECT_MS 1000
#define LOOKUP_POLL_MS 5

/* Shared with the thread that resolves it, which may outlive the dialer. */
struct lookup {
    atomic_int references;
    atomic_bool finished;
    struct endpoint peer;
    struct address addresses[ADDRESSES_MAX];
    size_t count;
    const char *error;
};

static void release(struct lookup *lookup)
{
    if (lookup != NULL && --lookup->references == 0)
        free(lookup);
}

static void resolve(struct lookup *lookup)
{
    lookup->count = endpoint_resolve(lookup->peer.host, lookup->peer.port, lookup->addresses,
                                     ADDRESSES_MAX, &lookup->error);
    lookup->finished = true;
}

static void *resolve_and_release(void *lookup)
{
    resolve(lookup);
    release(lookup);
    return NULL;
}

static struct lookup *start_lookup(const struct endpoint *peer)
{
    struct lookup *lookup = memory_allocate(sizeof *lookup);
    struct in6_addr numeric;
    pthread_t thread;

    lookup->peer = *peer;
    lookup->references = 1;
    if (inet_pton(AF_INET, peer->host, &numeric) == 1 ||
        inet_pton(AF_INET6, peer->host, &numeric) == 1) {
        resolve(lookup);
        return lookup;
    }
    lookup->references = 2;
    if (pthread_create(&thread, NULL, resolve_and_release, lookup) == 0) {
        pthread_detach(thread);
    } else {
        lookup->references = 1;
        lookup->error = "no thread for the lookup";
        lookup->finished = true;
    }
    return lookup;
}

/* Once, until a connection succeeds: a peer may be down for days. */
static void complain(struct dialer *dialer, enum log_level level, const char *cause)
{
    if (!dialer->complained)
        log_line(level, "replication: cannot reach peer %s port %u: %s; still trying",
                 dialer->peer->host, dialer->peer->port, cause);
    dialer->complained = true;
}

static void stop_connecting(struct dialer *dialer)
{
    if (dialer->watch == NULL)
        return;
    watch_destroy(dialer->watch);
    dialer->watch = NULL;
    close(dialer->socket);
}

static void start_connecting(struct dialer *dialer, const struct address *address, uint64_t now_ms)
{
    int descriptor =
        socket(address->storage.ss_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

    if (descriptor < 0 ||
        (connect(descriptor, (const struct sockaddr *)&address->storage, address->length) != 0 &&
         errno != EINPROGRESS)) {
        complain(dialer, LOG_EVENTS, strerror(errno));
        if (descriptor >= 0)
            close(descriptor);
        return;
    }
    dialer->socket = descriptor;
    dialer->watch = watch_create(dialer->base, descriptor);
    watch_set(dialer->watch, false, true);
    dialer->give_up_ms = now_ms + CONNECT_MS;
}

static int finish_connecting(struct dialer *dialer)
{
    int error = ETIMEDOUT;
    socklen_t length = sizeof error;

    if (dialer->watch->writable)
        getsockopt(dialer->socket, SOL_SOCKET, SO_ERROR, &error, &length);
    if (error != 0) {
        complain(dialer, LOG_EVENTS, strerror(error));
        stop_connecting(dialer);
        return -1;
    }
    watch_destroy(dialer->watch);
    dialer->watch = NULL;
    return dialer->socket;
}

int dialer_poll(struct dialer *dialer, uint64_t now_ms, struct address *to)
{
    if (dialer->peer->host[0] == '\0' || (dialer->lookup == NULL && now_ms < dialer->next_round_ms))
        return -1;
    if (dialer->lookup == NULL) {
        dialer->lookup = start_lookup(dialer->peer);
        dialer->next_address = 0;
        dialer->rest_ms = REDIAL_MS;
    }
    const struct lookup *lookup = dialer->lookup;
    if (!lookup->finished)
        return -1;

    if (dialer->watch != NULL) {
        if (!dialer->watch->writable && now_ms < dialer->give_up_ms)
            return -1;
        *to = lookup->addresses[dialer->next_address - 1];
        int socket = finish_connecting(dialer);
        if (socket >= 0)
            return socket;
    }
    while (dialer->watch == NULL && dialer->next_address < lookup->count)
        start_connecting(dialer, &lookup->addresses[dialer->next_address++], now_ms);
    if (dialer->watch != NULL)
        return -1;

    if (lookup->count == 0) {
        complain(dialer, LOG_WARNINGS, lookup->error);
        dialer->rest_ms = SLOW_REDIAL_MS;
    }
    release(dialer->lookup);
    dialer->lookup = NULL;
    dialer->next_round_ms = now_ms + dialer->rest_ms;
    return -1;
}

uint32_t dialer_wait_ms(const struct dialer *dialer, uint64_t now_ms)
{
    if (dialer->lookup != NULL)
        return dialer->watch != NULL ? REDIAL_MS : LOOKUP_POLL_MS;
    return now_ms < dialer->next_round_ms ? (uint32_t)(dialer->next_round_ms - now_ms) : REDIAL_MS;
}

void dialer_found_self(struct dialer *dialer)
{
    /* A name that stands for both nodes is worth the usual haste. */
    if (dialer->lookup != NULL && dialer->lookup->finished && dialer->lookup->count == 1)
        dialer->rest_ms = SLOW_REDIAL_MS;
}

void dialer_reset(struct dialer *dialer)
{
    stop_connecting(dialer);
    release(dialer->lookup);
    dialer->lookup = NULL;
    dialer->next_round_ms = 0;
    dialer->complained = false;
}
