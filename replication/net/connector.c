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
    if (socket->watch == NULL)
        return;
    watch_destroy(socket->watch);
    channel_close(&socket->channel);
    *socket = (struct peer_socket){0};
}

static bool is_present(const struct visitor *visitor)
{
    return visitor->socket.watch != NULL;
}

static void dismiss(struct visitor *visitor)
{
    peer_socket_close(&visitor->socket);
    meeting_end(&visitor->meeting);
    *visitor = (struct visitor){0};
}

static void turn_away(struct lobby *lobby, struct visitor *visitor, const char *complaint)
{
    bool dialled = visitor->meeting.dialled;

    lobby->pair->stats.rejected++;
    if (log_limit_allows(dialled ? &lobby->dialling_warning : &lobby->refusal_warning,
                         lobby->pair->now.steady_ms))
        log_warning("replication: %s %s: %s", dialled ? "cannot pair with" : "rejected",
                    visitor->name, complaint);
    dismiss(visitor);
}

/* ---- Arriving ---- */

static struct visitor *free_seat(struct lobby *lobby)
{
    struct visitor *oldest = NULL;

    for (struct visitor *visitor = lobby->visitors; visitor < lobby->visitors + LOBBY_SIZE;
         visitor++) {
        if (!is_present(visitor))
            return visitor;
        if (!visitor->meeting.dialled && visitor->meeting.stage <= MEETING_HELLO &&
            (oldest == NULL || visitor->meeting.stage < oldest->meeting.stage ||
             (visitor->meeting.stage == oldest->meeting.stage &&
              visitor->arrived_ms < oldest->arrived_ms)))
            oldest = visitor;
    }
    if (oldest != NULL)
        turn_away(lobby, oldest, "too many connections are waiting on the replication port");
    return oldest;
}

static void admit(struct lobby *lobby, int socket, const struct address *address, bool dialled,
                  bool probe)
{
    struct visitor *visitor = free_seat(lobby);
    if (visitor == NULL) {
        close(socket);
        return;
    }
    setsockopt(socket, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    visitor->socket = (struct peer_socket){{.socket = socket}, watch_create(lobby->base, socket)};
    visitor->arrived_ms = lobby->pair->now.steady_ms;
    address_format(address, visitor->name);
    visitor->address = *address;
    visitor->meeting = (struct meeting){
        .dialled = dialled, .probe = probe, .listen = doors_address_for(&lobby->doors, address)};
    meeting_start(&visitor->meeting, lobby->pair);
    /* At once, so that it cannot be caught up in the TLS that may follow. */
    channel_write(&visitor->socket.channel, &visitor->meeting.output);
}

/* ---- The handshake ---- */

/* False once the connection has ended. */
static bool read_some(struct visitor *visitor)
{
    struct buffer *input = &visitor->meeting.input;
    /* TLS may start right after the greeting, so that is read to the byte. */
    bool greeting = visitor->meeting.stage == MEETING_GREETING;

    while (buffer_length(input) < HANDSHAKE_INPUT_MAX) {
        if (greeting && buffer_length(input) > 0 && input->bytes[input->end - 1] == '\n')
            return true;
        size_t room = greeting ? 1 : HANDSHAKE_INPUT_MAX;
        size_t length = 0;
        enum channel_status status =
            channel_read(&visitor->socket.channel, buffer_reserve(input, room), room, &length);
        if (status != CHANNEL_OK)
            return status == CHANNEL_WANTS_READ || status == CHANNEL_WANTS_WRITE;
        buffer_commit(input, length);
    }
    return true;
}

static bool another_has_offered(const struct lobby *lobby, const struct visitor *visitor)
{
    for (const struct visitor *other = lobby->visitors; other < lobby->visitors + LOBBY_SIZE;
         other++) {
        if (other != visitor && other->meeting.stage == MEETING_OFFERED)
            return true;
    }
    return false;
}

static enum meeting_outcome converse(struct lobby *lobby, struct visitor *visitor, bool *open)
{
    struct channel *channel = &visitor->socket.channel;
    enum meeting_outcome outcome;

    do {
        *open = read_some(visitor);
        outcome = meeting_advance(&visitor->meeting, lobby->pair,
                                  another_has_offered(lobby, visitor), visitor->name);
        if (outcome == MEETING_GREETED && lobby->secret != NULL) {
            struct ssl_st *tls = secret_new_tls(lobby->secret, visitor->meeting.dialled);
            if (tls == NULL) {
                visitor->meeting.complaint = "OpenSSL could not start a session";
                return MEETING_REFUSED;
            }
            channel_start_tls(channel, tls);
        }
    } while (outcome == MEETING_GREETED);

    if (outcome != MEETING_LINKED &&
        channel_write(channel, &visitor->meeting.output) == CHANNEL_FAILED)
        *open = false;
    return outcome;
}

/* When two nodes dial each other, one link forms and the other call is dropped, perhaps unused. */
static bool may_have_crossed(const struct lobby *lobby, const struct visitor *visitor)
{
    if (buffer_length(&visitor->meeting.input) > 0)
        return false;
    return another_has_offered(lobby, visitor) ||
           (pair_is_linked(lobby->pair) &&
            visitor->arrived_ms < lobby->linked_ms + HANDSHAKE_MIN_MS);
}

/* One dial may meet a peer that is just ending, or just linking by a crossed connection. */
static void turn_away_if_repeated(struct lobby *lobby, struct visitor *visitor,
                                  const char *complaint)
{
    uint64_t now_ms = lobby->pair->now.steady_ms;
    bool repeated = now_ms < lobby->misdial_until_ms;

    lobby->misdial_until_ms = now_ms + MISDIAL_MEMORY_MS;
    if (repeated)
        turn_away(lobby, visitor, complaint);
    else
        dismiss(visitor);
}

static void expect_peer(struct lobby *lobby, uint32_t within_ms)
{
    lobby->expected_until_ms =
        LARGER(lobby->expected_until_ms, lobby->pair->now.steady_ms + within_ms);
}

static struct route route_of(const struct visitor *visitor, uint64_t now_ms)
{
    const struct meeting *meeting = &visitor->meeting;
    struct route route = {meeting->dialled, visitor->address,
                          (uint32_t)SMALLER(now_ms - visitor->arrived_ms, HANDSHAKE_MIN_MS)};

    if (meeting->dialled)
        return route;
    if (meeting->peer_listen.length > 0 && address_is_wildcard(&meeting->peer_listen))
        address_set_port(&route.address, address_port(&meeting->peer_listen));
    else
        route.address = meeting->peer_listen;
    return route;
}

static void see_off(struct lobby *lobby, struct visitor *visitor, bool open)
{
    static const char no_greeting[] = "it closed without a greeting";
    bool greeted = visitor->meeting.stage != MEETING_GREETING;

    if (!open && greeted && lobby->pair->reconnecting)
        expect_peer(lobby, SEEN_MEMORY_MS);
    bool redials = !open && !greeted && visitor->meeting.dialled && lobby->pair->reconnecting &&
                   lobby->redials_left > 0;
    if (redials) {
        lobby->redials_left--;
        dialer_call(visitor->meeting.probe ? &lobby->prober : &lobby->dialer, &visitor->address,
                    lobby->pair->now.steady_ms);
    }
    if (visitor->meeting.probe || redials)
        dismiss(visitor);
    else if (open)
        turn_away(lobby, visitor,
                  greeted ? "it did not finish the handshake in time"
                          : "it sent no greeting in time");
    else if (!greeted && visitor->meeting.dialled)
        turn_away_if_repeated(lobby, visitor, no_greeting);
    else if (!greeted && !may_have_crossed(lobby, visitor))
        turn_away(lobby, visitor, no_greeting);
    else if (visitor->meeting.stage == MEETING_HELLO && lobby->secret != NULL)
        turn_away(lobby, visitor,
                  "the TLS handshake failed: do both nodes have the same peer secret?");
    else
        dismiss(visitor);
}

static void attend(struct lobby *lobby, struct visitor *visitor, struct peer_socket *link)
{
    uint64_t now_ms = lobby->pair->now.steady_ms;
    uint32_t patience_ms =
        SMALLER(LARGER(lobby->pair->options.timeout_ms, HANDSHAKE_MIN_MS), HANDSHAKE_MAX_MS);
    bool open;

    enum meeting_outcome outcome = converse(lobby, visitor, &open);
    bool is_last_peer =
        visitor->meeting.stage > MEETING_HELLO && visitor->meeting.peer.id == lobby->pair->peer_id;

    if (is_last_peer && !pair_is_linked(lobby->pair))
        expect_peer(lobby, SEEN_MEMORY_MS);
    switch (outcome) {
    case MEETING_LINKED:
        peer_socket_close(link);
        *link = visitor->socket;
        link->watch->readable = true;
        visitor->socket = (struct peer_socket){0};
        lobby->route = route_of(visitor, now_ms);
        lobby->linked_ms = now_ms;
        lobby->misdial_until_ms = lobby->expected_until_ms = 0;
        lobby->dialer.family = visitor->address.storage.ss_family;
        dialer_reset(&lobby->dialer);
        dialer_reset(&lobby->prober);
        break;
    case MEETING_SELF:
        if (visitor->meeting.dialled)
            dialer_found_self(&lobby->dialer, &visitor->address, now_ms);
        break;
    case MEETING_BUSY:
        if (visitor->meeting.dialled && !is_last_peer)
            turn_away_if_repeated(lobby, visitor, "it has a peer already");
        break;
    case MEETING_REFUSED:
        turn_away(lobby, visitor, visitor->meeting.complaint);
        break;
    case MEETING_NEEDLESS:
    case MEETING_EARLY:
    case MEETING_OUTDATED:
        break;
    default:
        if (!open || now_ms - visitor->arrived_ms > patience_ms)
            see_off(lobby, visitor, open);
        else
            watch_set(visitor->socket.watch,
                      buffer_length(&visitor->meeting.input) < HANDSHAKE_INPUT_MAX, false);
        return;
    }
    dismiss(visitor);
}

/* ---- The whole lobby ---- */

static bool has_dialled(const struct lobby *lobby)
{
    for (size_t seat = 0; seat < LOBBY_SIZE; seat++) {
        if (lobby->visitors[seat].meeting.dialled && !lobby->visitors[seat].meeting.probe)
            return true;
    }
    return false;
}

static bool has_visitor_since(const struct lobby *lobby, uint64_t since_ms)
{
    for (size_t seat = 0; seat < LOBBY_SIZE; seat++) {
        if (is_present(&lobby->visitors[seat]) && lobby->visitors[seat].arrived_ms >= since_ms)
            return true;
    }
    return false;
}

static uint32_t wait_until(uint32_t wait_ms, uint64_t due_ms, uint64_t now_ms)
{
    return due_ms > now_ms ? (uint32_t)SMALLER(wait_ms, due_ms - now_ms) : wait_ms;
}

uint32_t lobby_step(struct lobby *lobby, struct peer_socket *link)
{
    uint64_t now_ms = lobby->pair->now.steady_ms;
    struct address address;
    int socket;

    for (unsigned count = 0;
         count < LOBBY_SIZE / 2 && (socket = doors_accept(&lobby->doors, now_ms, &address)) >= 0;
         count++)
        admit(lobby, socket, &address, false, false);
    for (size_t seat = 0; seat < LOBBY_SIZE; seat++) {
        if (is_present(&lobby->visitors[seat]))
            attend(lobby, &lobby->visitors[seat], link);
    }
    if (pair_is_linked(lobby->pair))
        return IDLE_MS;
    if ((socket = dialer_poll(&lobby->prober, now_ms, &address)) >= 0)
        admit(lobby, socket, &address, true, true);
    if (!has_dialled(lobby) && (socket = dialer_poll(&lobby->dialer, now_ms, &address)) >= 0)
        admit(lobby, socket, &address, true, false);

    uint32_t wait_ms = has_dialled(lobby) ? IDLE_MS : dialer_wait_ms(&lobby->dialer, now_ms);
    wait_ms = wait_until(wait_ms, lobby->expected_until_ms, now_ms);
    return wait_until(wait_ms, lobby->dials_count_until_ms, now_ms);
}

/* The address that gave the link tells for sure whether the peer is there. The one that the peer
 * named may be wrong from here, so it is given little time, and is used only for a probe: a link
 * takes no way but the one that the operator chose. */
void lobby_redial(struct lobby *lobby)
{
    const struct route *route = &lobby->route;
    uint64_t now_ms = lobby->pair->now.steady_ms;
    uint32_t wait_ms = route->handshake_ms + (pair_is_serving(lobby->pair) ? MASTER_REDIAL_WAIT_MS
                                                                           : SLAVE_REDIAL_WAIT_MS);

    lobby->lost_ms = now_ms;
    lobby->redials_left = REDIALS;
    lobby->dials_count_until_ms = route->dialled ? UINT64_MAX : now_ms + wait_ms;
    if (!lobby->pair->reconnecting)
        return;
    if (route->address.length == 0)
        expect_peer(lobby, wait_ms);
    else
        dialer_call(route->dialled ? &lobby->dialer : &lobby->prober, &route->address, now_ms);
}

enum search lobby_search(const struct lobby *lobby)
{
    uint64_t now_ms = lobby->pair->now.steady_ms;
    bool reconnecting = lobby->pair->reconnecting;
    bool dials_count = !reconnecting || now_ms < lobby->dials_count_until_ms;

    if (!lobby->pair->ready && dialer_is_resolving(&lobby->dialer, now_ms))
        return SEARCH_RESOLVING;
    if (now_ms < lobby->expected_until_ms ||
        has_visitor_since(lobby, reconnecting ? lobby->lost_ms : 0) ||
        (dials_count && (dialer_is_trying(&lobby->dialer) || dialer_is_trying(&lobby->prober))))
        return SEARCH_ACTIVE;
    return SEARCH_IDLE;
}

void lobby_close(struct lobby *lobby)
{
    for (size_t seat = 0; seat < LOBBY_SIZE; seat++)
        dismiss(&lobby->visitors[seat]);
    dialer_reset(&lobby->dialer);
    dialer_reset(&lobby->prober);
    doors_close(&lobby->doors);
}
