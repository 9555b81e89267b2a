#include "replication/net/dialer.h"

#include <arpa/inet.h>
#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/memory.h"

#define REDIAL_MS 100
#define SELF_REDIAL_MS 1000
/* For each query, of which a lookup makes one for each address family. A returning peer that cannot
 * dial waits a little longer than this before it serves alone. */
#define QUERY_INTERVAL_MS 250
/* Every so many lookups ask for both families, in case the peer has moved to the other. */
#define FULL_LOOKUP_EVERY 16
/* For how long a resolver that fails at once counts as about to come back. */
#define RESOLVER_PATIENCE_MS 3000
#define LOOKUP_POLL_MS 5

/* Shared with the thread that resolves it, which may outlive the dialer. */
struct lookup {
    atomic_int references;
    atomic_bool finished;
    struct endpoint peer;
    int family;
    struct address addresses[DIALER_ADDRESSES_MAX];
    size_t count;
    const char *error;
    bool temporary;
};

static void release(struct lookup *lookup)
{
    if (lookup != NULL && --lookup->references == 0)
        free(lookup);
}

static void resolve(struct lookup *lookup)
{
    lookup->count =
        endpoint_resolve_family(&lookup->peer, lookup->family, lookup->addresses,
                                DIALER_ADDRESSES_MAX, &lookup->error, &lookup->temporary);
    lookup->finished = true;
}

static void *resolve_and_release(void *lookup)
{
    resolve(lookup);
    release(lookup);
    return NULL;
}

static struct lookup *start_lookup(const struct endpoint *peer, int family)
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
    lookup->family = family;
    lookup->references = 2;
    if (pthread_create(&thread, NULL, resolve_and_release, lookup) == 0) {
        pthread_detach(thread);
    } else {
        lookup->references = 1;
        lookup->error = "no thread for the lookup";
        lookup->temporary = true;
        lookup->finished = true;
    }
    return lookup;
}

/* Once, until a connection succeeds: a peer may be down for days. */
static void complain(struct dialer *dialer, enum log_level level, const char *cause)
{
    if (!dialer->complained && dialer->peer != NULL)
        log_line(dialer->for_witness ? LOG_WARNINGS : level,
                 "replication: cannot reach %s %s port %u: %s; still trying",
                 dialer->for_witness ? "witness" : "peer", dialer->peer->host, dialer->peer->port,
                 cause);
    dialer->complained = true;
}

static void abandon(struct attempt *attempt)
{
    if (attempt->io == NULL)
        return;
    io_event_destroy(attempt->io);
    attempt->io = NULL;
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
    if (attempt->io != NULL)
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
    *attempt = (struct attempt){*address, descriptor, io_event_create(dialer->base, descriptor)};
    io_event_set(attempt->io, false, true);
    dialer->next_attempt_ms = now_ms + REDIAL_MS;
}

static int take_connected(struct dialer *dialer, struct address *to)
{
    for (size_t number = 0; number < ATTEMPTS_MAX; number++) {
        struct attempt *attempt = &dialer->attempts[number];
        int error = 0;
        if (attempt->io == NULL || !attempt->io->writable)
            continue;
        getsockopt(attempt->socket, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error});
        if (error != 0) {
            complain(dialer, LOG_EVENTS, strerror(error));
            abandon(attempt);
            continue;
        }
        io_event_destroy(attempt->io);
        attempt->io = NULL;
        abandon_all(dialer);
        *to = attempt->address;
        return attempt->socket;
    }
    return -1;
}

static bool awaits_newest(const struct dialer *dialer, uint64_t now_ms)
{
    return dialer->attempts[dialer->newest].io != NULL && now_ms < dialer->next_attempt_ms;
}

static void adopt(struct dialer *dialer, const struct lookup *lookup)
{
    size_t size = lookup->count * sizeof *lookup->addresses;

    if (lookup->count == 0)
        complain(dialer, LOG_WARNINGS, lookup->error);
    if (lookup->temporary)
        return;
    dialer->resolved = true;
    if (lookup->count == dialer->count && memcmp(dialer->addresses, lookup->addresses, size) == 0)
        return;
    memcpy(dialer->addresses, lookup->addresses, size);
    memset(dialer->skip_until_ms, 0, sizeof dialer->skip_until_ms);
    /* Attempts on addresses that the name has lost could reach some other pair's node. */
    if (lookup->count == 0)
        abandon_all(dialer);
    if (dialer->count == 0)
        dialer->next_round_ms = 0;
    dialer->count = lookup->count;
    dialer->addresses_left = SMALLER(dialer->addresses_left, dialer->count);
}

static void look_up(struct dialer *dialer, uint64_t now_ms)
{
    if (dialer->lookup == NULL && now_ms >= dialer->next_lookup_ms) {
        int family = dialer->lookups % FULL_LOOKUP_EVERY == 0 ? AF_UNSPEC : dialer->family;
        if (dialer->lookups++ == 0)
            dialer->first_lookup_ms = now_ms;
        dialer->lookup = start_lookup(dialer->peer, family);
        dialer->next_lookup_ms =
            now_ms + (dialer->family == AF_UNSPEC ? 2 * QUERY_INTERVAL_MS : QUERY_INTERVAL_MS);
    }
    if (dialer->lookup != NULL && dialer->lookup->finished) {
        adopt(dialer, dialer->lookup);
        release(dialer->lookup);
        dialer->lookup = NULL;
    }
}

/* A round is an attempt on each address in turn. */
static void continue_round(struct dialer *dialer, uint64_t now_ms)
{
    if (dialer->addresses_left == 0 && now_ms >= dialer->next_round_ms) {
        dialer->addresses_left = dialer->count;
        dialer->next_round_ms = now_ms + REDIAL_MS;
    }
    while (!awaits_newest(dialer, now_ms) && dialer->addresses_left > 0) {
        size_t number = dialer->count - dialer->addresses_left--;
        if (now_ms >= dialer->skip_until_ms[number])
            start_attempt(dialer, &dialer->addresses[number], now_ms);
    }
}

static bool has_name(const struct dialer *dialer)
{
    return dialer->peer != NULL && dialer->peer->host[0] != '\0';
}

int dialer_poll(struct dialer *dialer, uint64_t now_ms, struct address *to)
{
    int socket = take_connected(dialer, to);
    if (socket < 0 && has_name(dialer)) {
        look_up(dialer, now_ms);
        continue_round(dialer, now_ms);
    }
    return socket;
}

uint32_t dialer_wait_ms(const struct dialer *dialer, uint64_t now_ms)
{
    uint64_t dial_ms = dialer->addresses_left > 0 ? dialer->next_attempt_ms : dialer->next_round_ms;
    uint64_t lookup_ms = dialer->lookup != NULL ? now_ms + LOOKUP_POLL_MS : dialer->next_lookup_ms;
    uint64_t due_ms = SMALLER(dial_ms, lookup_ms);

    return has_name(dialer) ? (uint32_t)(due_ms - SMALLER(due_ms, now_ms)) : REDIAL_MS;
}

void dialer_call(struct dialer *dialer, const struct address *address, uint64_t now_ms)
{
    start_attempt(dialer, address, now_ms);
    dialer->next_round_ms = now_ms + REDIAL_MS;
}

bool dialer_is_trying(const struct dialer *dialer)
{
    for (size_t number = 0; number < ATTEMPTS_MAX; number++) {
        if (dialer->attempts[number].io != NULL)
            return true;
    }
    return dialer->addresses_left > 0 || (dialer->lookup != NULL && dialer->count == 0);
}

bool dialer_is_resolving(const struct dialer *dialer, uint64_t now_ms)
{
    return has_name(dialer) && !dialer->resolved &&
           ((dialer->lookups == 1 && dialer->lookup != NULL) ||
            now_ms < dialer->first_lookup_ms + RESOLVER_PATIENCE_MS);
}

void dialer_found_self(struct dialer *dialer, const struct address *address, uint64_t now_ms)
{
    for (size_t number = 0; number < dialer->count; number++) {
        if (address_same_host(&dialer->addresses[number], address))
            dialer->skip_until_ms[number] = now_ms + SELF_REDIAL_MS;
    }
}

void dialer_reset(struct dialer *dialer)
{
    abandon_all(dialer);
    release(dialer->lookup);
    dialer->lookup = NULL;
    dialer->addresses_left = 0;
    dialer->next_round_ms = 0;
    dialer->complained = false;
}
