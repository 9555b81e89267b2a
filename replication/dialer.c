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

static void abandon(struct attempt *attempt)
{
    if (attempt->watch == NULL)
        return;
    watch_destroy(attempt->watch);
    attempt->watch = NULL;
    close(attempt->socket);
}

static void abandon_all(struct dialer *dialer)
{
    for (size_t number = 0; number < ATTEMPTS_MAX; number++)
        abandon(&dialer->attempts[number]);
}

static void start_attempt(struct dialer *dialer, const struct address *address, uint64_t now_ms)
{
    dialer->newest = (dialer->newest + 1) % ATTEMPTS_MAX;
    struct attempt *attempt = &dialer->attempts[dialer->newest];
    if (attempt->watch != NULL)
        complain(dialer, LOG_EVENTS, strerror(ETIMEDOUT));
    abandon(attempt);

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
    *attempt = (struct attempt){*address, descriptor, watch_create(dialer->base, descriptor)};
    watch_set(attempt->watch, false, true);
    dialer->next_attempt_ms = now_ms + REDIAL_MS;
}

static int take_connected(struct dialer *dialer, struct address *to)
{
    for (size_t number = 0; number < ATTEMPTS_MAX; number++) {
        struct attempt *attempt = &dialer->attempts[number];
        int error = 0;
        if (attempt->watch == NULL || !attempt->watch->writable)
            continue;
        getsockopt(attempt->socket, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error});
        if (error != 0) {
            complain(dialer, LOG_EVENTS, strerror(error));
            abandon(attempt);
            continue;
        }
        watch_destroy(attempt->watch);
        attempt->watch = NULL;
        abandon_all(dialer);
        *to = attempt->address;
        return attempt->socket;
    }
    return -1;
}

static bool awaits_newest(const struct dialer *dialer, uint64_t now_ms)
{
    return dialer->attempts[dialer->newest].watch != NULL && now_ms < dialer->next_attempt_ms;
}

/* A round is one lookup and an attempt on each of its addresses. */
static void continue_round(struct dialer *dialer, uint64_t now_ms)
{
    struct lookup *lookup = dialer->lookup;

    while (!awaits_newest(dialer, now_ms) && dialer->next_address < lookup->count)
        start_attempt(dialer, &lookup->addresses[dialer->next_address++], now_ms);
    if (awaits_newest(dialer, now_ms))
        return;
    if (lookup->count == 0) {
        complain(dialer, LOG_WARNINGS, lookup->error);
        abandon_all(dialer);
        dialer->next_round_ms = now_ms + SLOW_REDIAL_MS;
    }
    release(lookup);
    dialer->lookup = NULL;
}

int dialer_poll(struct dialer *dialer, uint64_t now_ms, struct address *to)
{
    int socket = take_connected(dialer, to);
    if (socket >= 0 || dialer->peer->host[0] == '\0')
        return socket;

    if (dialer->lookup != NULL && dialer->lookup->finished)
        continue_round(dialer, now_ms);
    if (dialer->lookup == NULL && now_ms >= dialer->next_round_ms) {
        dialer->lookup = start_lookup(dialer->peer);
        dialer->next_address = 0;
        dialer->next_round_ms = now_ms + REDIAL_MS;
        if (dialer->lookup->finished)
            continue_round(dialer, now_ms);
    }
    return -1;
}

uint32_t dialer_wait_ms(const struct dialer *dialer, uint64_t now_ms)
{
    if (awaits_newest(dialer, now_ms))
        return (uint32_t)(dialer->next_attempt_ms - now_ms);
    if (dialer->lookup != NULL)
        return LOOKUP_POLL_MS;
    return now_ms < dialer->next_round_ms ? (uint32_t)(dialer->next_round_ms - now_ms) : REDIAL_MS;
}

bool dialer_is_trying(const struct dialer *dialer)
{
    for (size_t number = 0; number < ATTEMPTS_MAX; number++) {
        if (dialer->attempts[number].watch != NULL)
            return true;
    }
    return dialer->lookup != NULL;
}

void dialer_found_self(struct dialer *dialer)
{
    /* A name that stands for both nodes is worth the usual haste. */
    if (dialer->lookup != NULL && dialer->lookup->finished && dialer->lookup->count == 1)
        dialer->next_round_ms += SLOW_REDIAL_MS;
}

void dialer_reset(struct dialer *dialer)
{
    abandon_all(dialer);
    release(dialer->lookup);
    dialer->lookup = NULL;
    dialer->next_round_ms = 0;
    dialer->complained = false;
}
