#include "replication/net/connector.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <unistd.h>

#define HANDSHAKE_MIN_MS 1000
#define HANDSHAKE_MAX_MS 5000
#define HANDSHAKE_INPUT_MAX (2 * WIRE_FRAME_ALLOWANCE)
/* For how long a peer that was seen alive is waited for: three of its redials. */
#define SEEN_MEMORY_MS 300
/* For how long a peer that cannot be dialled is given to redial. A master that goes on too soon
 * risks nothing unless it then crashes, but a slave that does so splits the pair. */
#define MASTER_REDIAL_WAIT_MS 25
#define SLAVE_REDIAL_WAIT_MS 100
/* A dial that is accepted and closed may have met the same reset as the link. */
#define REDIALS 3
#define MISDIAL_MEMORY_MS 2000
#define IDLE_MS 100

void peer_socket_close(struct peer_socket *socket)
{
    if (socket->io == NULL)
        return;
    io_event_destroy(socket->io);
    channel_close(&socket->channel);
    *socket = (struct peer_socket){0};
}

static bool is_present(const struct candidate *candidate)
{
    return candidate->socket.io != NULL;
}

static void close_candidate(struct candidate *candidate)
{
    peer_socket_close(&candidate->socket);
    handshake_end(&candidate->handshake);
    *candidate = (struct candidate){0};
}

static void turn_away(struct connector *connector, struct candidate *candidate,
                      const char *complaint)
{
    bool dialled = candidate->handshake.dialled;

    connector->pair->replica.stats.rejected++;
    if (log_limit_allows(dialled ? &connector->dialling_warning : &connector->refusal_warning,
                         connector->pair->replica.now.steady_ms))
        log_warning("replication: %s %s: %s", dialled ? "cannot pair with" : "rejected",
                    candidate->name, complaint);
    close_candidate(candidate);
}

/* ---- New connections ---- */

static struct candidate *free_slot(struct connector *connector)
{
    struct candidate *oldest = NULL;

    for (struct candidate *candidate = connector->candidates;
         candidate < connector->candidates + CANDIDATES_MAX; candidate++) {
        if (!is_present(candidate))
            return candidate;
        if (!candidate->handshake.dialled && candidate->handshake.stage <= HANDSHAKE_HELLO &&
            (oldest == NULL || candidate->handshake.stage < oldest->handshake.stage ||
             (candidate->handshake.stage == oldest->handshake.stage &&
              candidate->arrived_ms < oldest->arrived_ms)))
            oldest = candidate;
    }
    if (oldest != NULL)
        turn_away(connector, oldest, "too many connections are waiting on the replication port");
    return oldest;
}

static void add_candidate(struct connector *connector, int socket, const struct address *address,
                          bool dialled, bool probe)
{
    struct candidate *candidate = free_slot(connector);
    if (candidate == NULL) {
        close(socket);
        return;
    }
    setsockopt(socket, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    candidate->socket =
        (struct peer_socket){{.socket = socket}, io_event_create(connector->base, socket)};
    candidate->arrived_ms = connector->pair->replica.now.steady_ms;
    address_format(address, candidate->name);
    /* A probe beside the link asks whether the peer has the new secret yet. */
    const struct keyring *keyring = &connector->keyring;
    candidate->uses_previous =
        dialled && keyring->pending && !keyring->dials_current && !pair_is_linked(connector->pair);
    candidate->handshake = (struct handshake){
        .dialled = dialled,
        .tls = (candidate->uses_previous ? keyring->previous : keyring->current) != NULL,
        .follows_mode =
            !dialled && keyring->pending && (keyring->current == NULL || keyring->previous == NULL),
        .probe = probe,
        .remote = *address,
        .listen = listener_address_for(&connector->listener, address)};
    handshake_start(&candidate->handshake);
    /* At once, so that it cannot be caught up in the TLS that may follow. */
    channel_write(&candidate->socket.channel, &candidate->handshake.output);
}

/* ---- The handshake ---- */

/* False once the connection has ended. */
static bool read_some(struct candidate *candidate)
{
    struct buffer *input = &candidate->handshake.input;
    /* TLS may start right after the greeting, so that is read to the byte. */
    bool greeting = candidate->handshake.stage == HANDSHAKE_GREETING;

    while (buffer_length(input) < HANDSHAKE_INPUT_MAX) {
        if (greeting && buffer_length(input) > 0 && input->bytes[input->end - 1] == '\n')
            return true;
        size_t room = greeting ? 1 : HANDSHAKE_INPUT_MAX;
        size_t length = 0;
        enum channel_status status =
            channel_read(&candidate->socket.channel, buffer_reserve(input, room), room, &length);
        if (status != CHANNEL_OK)
            return status == CHANNEL_WANTS_READ || status == CHANNEL_WANTS_WRITE;
        buffer_commit(input, length);
    }
    return true;
}

static bool another_has_offered(const struct connector *connector,
                                const struct candidate *candidate)
{
    for (const struct candidate *other = connector->candidates;
         other < connector->candidates + CANDIDATES_MAX; other++) {
        if (other != candidate && other->handshake.stage == HANDSHAKE_OFFERED)
            return true;
    }
    return false;
}

/* NULL also if the secret has been dropped since the greeting. */
static struct ssl_st *start_tls(const struct keyring *keyring, const struct candidate *candidate)
{
    struct secret *secret =
        candidate->uses_previous || keyring->current == NULL ? keyring->previous : keyring->current;
    return secret == NULL ? NULL : secret_new_tls(secret, candidate->handshake.dialled);
}

static enum handshake_outcome exchange(struct connector *connector, struct candidate *candidate,
                                       bool *open)
{
    struct channel *channel = &candidate->socket.channel;
    enum handshake_outcome outcome;

    do {
        *open = read_some(candidate);
        /* It began with a secret, or with none, that has stopped counting since. */
        if (!connector->keyring.pending && candidate->handshake.stage > HANDSHAKE_GREETING &&
            !secret_is_used_by(connector->keyring.current, channel->tls))
            return HANDSHAKE_OUTDATED;
        outcome = handshake_advance(&candidate->handshake, connector->pair,
                                    another_has_offered(connector, candidate), candidate->name);
        if (outcome == HANDSHAKE_GREETED && candidate->handshake.tls) {
            struct ssl_st *tls = start_tls(&connector->keyring, candidate);
            if (tls == NULL) {
                candidate->handshake.complaint = "OpenSSL could not start a session";
                return HANDSHAKE_REFUSED;
            }
            channel_start_tls(channel, tls);
        }
    } while (outcome == HANDSHAKE_GREETED);

    if (outcome != HANDSHAKE_LINKED &&
        channel_write(channel, &candidate->handshake.output) == CHANNEL_FAILED)
        *open = false;
    return outcome;
}

/* Logs and counts a failed connection only if another has just failed too. A single one is normal:
 * the peer may be ending, or both nodes have dialled and the other connection became the link. */
static void turn_away_if_repeated(struct connector *connector, struct candidate *candidate,
                                  const char *complaint)
{
    uint64_t now_ms = connector->pair->replica.now.steady_ms;
    bool repeated = now_ms < connector->misdial_until_ms;

    connector->misdial_until_ms = now_ms + MISDIAL_MEMORY_MS;
    if (repeated)
        turn_away(connector, candidate, complaint);
    else
        close_candidate(candidate);
}

static void expect_peer(struct connector *connector, uint32_t within_ms)
{
    connector->expected_until_ms =
        LARGER(connector->expected_until_ms, connector->pair->replica.now.steady_ms + within_ms);
}

static struct route route_of(const struct candidate *candidate, uint64_t now_ms)
{
    const struct handshake *handshake = &candidate->handshake;
    return (struct route){handshake->dialled,
                          handshake->dialled ? handshake->remote : handshake->peer_listen,
                          (uint32_t)SMALLER(now_ms - candidate->arrived_ms, HANDSHAKE_MIN_MS)};
}

/* Dials the same address again at once, while a broken link may still be mended. */
static bool redial(struct connector *connector, const struct candidate *candidate)
{
    if (!candidate->handshake.dialled || !connector->pair->reconnecting ||
        pair_is_linked(connector->pair) || connector->redials_left == 0)
        return false;
    connector->redials_left--;
    dialer_call(candidate->handshake.probe ? &connector->prober : &connector->dialer,
                &candidate->handshake.remote, connector->pair->replica.now.steady_ms);
    return true;
}

/* For a connection that has failed. While a new secret is pending, the peer may have either, so a
 * dial that was greeted and got no further switches to the other. True if that leaves nothing to
 * log. */
static bool retry_with_other_secret(struct connector *connector, const struct candidate *candidate)
{
    const struct handshake *handshake = &candidate->handshake;

    if (!connector->keyring.pending || !handshake->dialled || handshake->wire_version == 0 ||
        handshake->stage > HANDSHAKE_HELLO)
        return false;
    if (pair_is_linked(connector->pair))
        return true;
    connector->keyring.dials_current = candidate->uses_previous;
    return redial(connector, candidate);
}

static void give_up_on(struct connector *connector, struct candidate *candidate, bool open)
{
    static const char no_greeting[] = "it closed without a greeting";
    bool greeted = candidate->handshake.stage != HANDSHAKE_GREETING;

    if (!open && greeted && connector->pair->reconnecting)
        expect_peer(connector, SEEN_MEMORY_MS);
    bool redials = !open && !greeted && redial(connector, candidate);
    bool tls_failed = candidate->handshake.stage == HANDSHAKE_HELLO && candidate->handshake.tls;
    if (candidate->handshake.probe || redials || (!open && greeted && !tls_failed))
        close_candidate(candidate);
    else if (open && !greeted && !candidate->handshake.dialled &&
             buffer_length(&candidate->handshake.input) == 0)
        turn_away(connector, candidate,
                  "it sent no greeting in time. If it is a repcached, it gets no copy: migration "
                  "goes one way");
    else if (open)
        turn_away(connector, candidate,
                  greeted ? "it did not finish the handshake in time"
                          : "it sent no greeting in time");
    else if (!greeted && buffer_length(&candidate->handshake.input) == 0)
        turn_away_if_repeated(connector, candidate, no_greeting);
    else if (!greeted)
        turn_away(connector, candidate, no_greeting);
    else
        turn_away(connector, candidate,
                  "the TLS handshake failed: do both nodes have the same peer secret?");
}

/* A dial has met this node's id. At an address that is not plainly its own, that may be another
 * node, since a state file carries the id. */
static void meet_own_id(struct connector *connector, const struct candidate *candidate)
{
    const struct handshake *handshake = &candidate->handshake;
    struct address local = {.length = sizeof local.storage};

    dialer_found_self(&connector->dialer, &handshake->remote,
                      connector->pair->replica.now.steady_ms);
    if (connector->said_same_id ||
        getsockname(candidate->socket.channel.socket, (struct sockaddr *)&local.storage,
                    &local.length) != 0 ||
        (address_same_host(&local, &handshake->remote) &&
         address_port(&handshake->remote) == address_port(&handshake->listen)))
        return;
    connector->said_same_id = true;
    log_warning("replication: cannot pair with %s: it has this node's id, so it is this node or "
                "has loaded a copy of its state file",
                candidate->name);
}

static void step_candidate(struct connector *connector, struct candidate *candidate,
                           struct peer_socket *link)
{
    uint64_t now_ms = connector->pair->replica.now.steady_ms;
    uint32_t patience_ms = SMALLER(
        LARGER(connector->pair->replica.options.timeout_ms, HANDSHAKE_MIN_MS), HANDSHAKE_MAX_MS);
    bool open;

    enum handshake_outcome outcome = exchange(connector, candidate, &open);
    bool is_last_peer = candidate->handshake.stage > HANDSHAKE_HELLO &&
                        candidate->handshake.peer.id == connector->pair->peer_id;

    if (is_last_peer &&
        secret_is_used_by(connector->keyring.current, candidate->socket.channel.tls))
        keyring_confirm(&connector->keyring);
    if ((outcome == HANDSHAKE_REFUSED || !open) && retry_with_other_secret(connector, candidate))
        outcome = HANDSHAKE_NEEDLESS;
    if (is_last_peer && !pair_is_linked(connector->pair))
        expect_peer(connector, SEEN_MEMORY_MS);
    switch (outcome) {
    case HANDSHAKE_LINKED:
        peer_socket_close(link);
        *link = candidate->socket;
        link->io->readable = true;
        channel_buffer_tls(&link->channel);
        candidate->socket = (struct peer_socket){0};
        connector->route = route_of(candidate, now_ms);
        connector->misdial_until_ms = connector->expected_until_ms = 0;
        connector->dialer.family = candidate->handshake.remote.storage.ss_family;
        dialer_reset(&connector->dialer);
        dialer_reset(&connector->prober);
        break;
    case HANDSHAKE_SELF:
        if (candidate->handshake.dialled)
            meet_own_id(connector, candidate);
        break;
    case HANDSHAKE_BUSY:
        if (candidate->handshake.dialled && !is_last_peer)
            turn_away_if_repeated(connector, candidate, "it has a peer already");
        break;
    case HANDSHAKE_REFUSED:
        turn_away(connector, candidate, candidate->handshake.complaint);
        break;
    case HANDSHAKE_NEEDLESS:
    case HANDSHAKE_EARLY:
    case HANDSHAKE_OUTDATED:
        break;
    default:
        if (!open || now_ms - candidate->arrived_ms > patience_ms)
            give_up_on(connector, candidate, open);
        else
            io_event_set(candidate->socket.io,
                         buffer_length(&candidate->handshake.input) < HANDSHAKE_INPUT_MAX, false);
        return;
    }
    close_candidate(candidate);
}

/* ---- The whole connector ---- */

static bool has_candidate(const struct connector *connector, bool dialled, uint64_t since_ms)
{
    for (size_t slot = 0; slot < CANDIDATES_MAX; slot++) {
        const struct candidate *candidate = &connector->candidates[slot];
        if (is_present(candidate) && candidate->arrived_ms >= since_ms &&
            (!dialled || (candidate->handshake.dialled && !candidate->handshake.probe)))
            return true;
    }
    return false;
}

static uint32_t wait_until(uint32_t wait_ms, uint64_t due_ms, uint64_t now_ms)
{
    return due_ms > now_ms ? (uint32_t)SMALLER(wait_ms, due_ms - now_ms) : wait_ms;
}

uint32_t connector_step(struct connector *connector, struct peer_socket *link)
{
    uint64_t now_ms = connector->pair->replica.now.steady_ms;
    struct address address;
    int socket;

    for (unsigned count = 0;
         count < CANDIDATES_MAX / 2 &&
         (socket = listener_accept(&connector->listener, now_ms, &address)) >= 0;
         count++)
        add_candidate(connector, socket, &address, false, false);
    for (size_t slot = 0; slot < CANDIDATES_MAX; slot++) {
        if (is_present(&connector->candidates[slot]))
            step_candidate(connector, &connector->candidates[slot], link);
    }
    if (connector->pair->session.kind == LINK_TWIN && connector->route.address.length > 0 &&
        keyring_probe_is_due(&connector->keyring, now_ms))
        dialer_call(&connector->prober, &connector->route.address, now_ms);
    if ((socket = dialer_poll(&connector->prober, now_ms, &address)) >= 0)
        add_candidate(connector, socket, &address, true, true);
    if (pair_is_linked(connector->pair))
        return IDLE_MS;
    if (!has_candidate(connector, true, 0) &&
        (socket = dialer_poll(&connector->dialer, now_ms, &address)) >= 0)
        add_candidate(connector, socket, &address, true, false);

    uint32_t wait_ms =
        has_candidate(connector, true, 0) ? IDLE_MS : dialer_wait_ms(&connector->dialer, now_ms);
    wait_ms = wait_until(wait_ms, connector->expected_until_ms, now_ms);
    return wait_until(wait_ms, connector->dials_count_until_ms, now_ms);
}

/* The address that gave the link tells for sure whether the peer is there. The one that the peer
 * named may be wrong from here, so it is given little time, and is used only for a probe: a link
 * takes no way but the one that the operator chose. */
void connector_redial(struct connector *connector)
{
    const struct route *route = &connector->route;
    uint64_t now_ms = connector->pair->replica.now.steady_ms;
    uint32_t wait_ms =
        route->handshake_ms +
        (pair_is_serving(connector->pair) ? MASTER_REDIAL_WAIT_MS : SLAVE_REDIAL_WAIT_MS);

    connector->lost_ms = now_ms;
    connector->redials_left = REDIALS;
    connector->dials_count_until_ms = route->dialled ? UINT64_MAX : now_ms + wait_ms;
    if (!connector->pair->reconnecting)
        return;
    if (route->address.length == 0)
        expect_peer(connector, wait_ms);
    else
        dialer_call(route->dialled ? &connector->dialer : &connector->prober, &route->address,
                    now_ms);
}

enum search connector_search(const struct connector *connector)
{
    uint64_t now_ms = connector->pair->replica.now.steady_ms;
    bool reconnecting = connector->pair->reconnecting;
    bool dials_count = !reconnecting || now_ms < connector->dials_count_until_ms;

    if (!connector->pair->ready && dialer_is_resolving(&connector->dialer, now_ms))
        return SEARCH_RESOLVING;
    if (now_ms < connector->expected_until_ms ||
        has_candidate(connector, false, reconnecting ? connector->lost_ms : 0) ||
        (dials_count &&
         (dialer_is_trying(&connector->dialer) || dialer_is_trying(&connector->prober))))
        return SEARCH_ACTIVE;
    return SEARCH_IDLE;
}

void connector_set_peer(struct connector *connector, const struct endpoint *peer)
{
    struct endpoint *old = &connector->pair->replica.options.peer;

    if (old->port == peer->port && strcmp(old->host, peer->host) == 0)
        return;
    *old = *peer;
    dialer_reset(&connector->dialer);
    connector->dialer = (struct dialer){.base = connector->base, .peer = old};
}

void connector_close(struct connector *connector)
{
    for (size_t slot = 0; slot < CANDIDATES_MAX; slot++)
        close_candidate(&connector->candidates[slot]);
    dialer_reset(&connector->dialer);
    dialer_reset(&connector->prober);
    listener_close(&connector->listener);
}
