#include "network.h"

#include <errno.h>
#include <stdlib.h>

#include "base/memory.h"
#include "tests/unit/random.h"

#define SHORT_TRANSFER_ONE_IN 8
/* A new connection takes this much at once, and delivers it even if it is closed straight away. */
#define FIRST_FLIGHT_BYTES 320
#define LATE_RESET_MS 1000
#define SYN_REPEAT_MS 1000

struct packet {
    uint64_t arrival_ms;
    size_t length;
};

static struct packet *first_packet(const struct socket *socket)
{
    return buffer_length(&socket->packets) > 0 ? (void *)buffer_front(&socket->packets) : NULL;
}

uint32_t network_delay(struct network *network)
{
    return random_below(network->random, network->delay_ms + 1);
}

static uint64_t cut_until_ms(const struct network *network, unsigned to, unsigned from)
{
    return network->hosts[to].cut_until_ms[from];
}

/* ---- Connecting ---- */

struct socket *socket_open(struct network *network, unsigned host, struct node *owner)
{
    struct socket *socket = memory_allocate(sizeof *socket);
    *socket = (struct socket){.next = network->sockets,
                              .owner = owner,
                              .host = host,
                              .far_host = host,
                              .opened_ms = *network->now_ms,
                              .syn_ms = NEVER,
                              .end_ms = NEVER};
    return network->sockets = socket;
}

void socket_dial(struct network *network, struct socket *socket, unsigned far_host)
{
    socket->far_host = far_host;
    socket->syn_ms = *network->now_ms + network_delay(network);
    network->due_ms = SMALLER(network->due_ms, socket->syn_ms);
}

/* The kernel completes a connection even to a process that is frozen. */
static void answer_dial(struct network *network, struct socket *socket)
{
    const struct host *far = &network->hosts[socket->far_host];
    uint64_t now_ms = *network->now_ms;

    if (far->is_off || cut_until_ms(network, socket->far_host, socket->host) > now_ms ||
        cut_until_ms(network, socket->host, socket->far_host) > now_ms) {
        socket->syn_ms = now_ms + SYN_REPEAT_MS;
        return;
    }
    socket->syn_ms = NEVER;
    if (far->listener == NULL && !far->has_proxy) {
        socket->end_ms = now_ms;
        return;
    }
    socket->other = socket_open(network, socket->far_host, NULL);
    socket->other->other = socket;
    socket->other->far_host = socket->host;
    if (far->listener == NULL) {
        socket_close(network, socket->other);
        return;
    }
    struct socket *last = far->listener;
    while (last->queue != NULL)
        last = last->queue;
    last->queue = socket->other;
    socket->other->owner = far->listener->owner;
}

void network_turn(struct network *network)
{
    network->due_ms = NEVER;
    for (struct socket *socket = network->sockets; socket != NULL; socket = socket->next) {
        if (socket->syn_ms <= *network->now_ms)
            answer_dial(network, socket);
        network->due_ms = SMALLER(network->due_ms, socket->syn_ms);
    }
}

struct socket *socket_accept(struct socket *listener)
{
    struct socket *socket = listener->queue;

    if (socket != NULL) {
        listener->queue = socket->queue;
        socket->queue = NULL;
    }
    return socket;
}

/* ---- Moving bytes ---- */

static size_t perhaps_fewer(struct network *network, size_t length)
{
    if (length == 0 || random_below(network->random, SHORT_TRANSFER_ONE_IN) != 0)
        return length;
    return 1 + random_below(network->random, (uint32_t)length);
}

static ssize_t fail_with(int error)
{
    errno = error;
    return -1;
}

static size_t room_of(const struct network *network, const struct socket *socket)
{
    return LARGER(network->buffer_size, FIRST_FLIGHT_BYTES) - buffer_length(&socket->other->bytes);
}

static uint64_t known_end_ms(const struct network *network, const struct socket *socket)
{
    return LARGER(socket->end_ms, cut_until_ms(network, socket->host, socket->far_host));
}

uint64_t socket_writable_ms(const struct network *network, const struct socket *socket)
{
    return socket->other != NULL && room_of(network, socket) > 0 ? 0
                                                                 : known_end_ms(network, socket);
}

ssize_t socket_write(struct network *network, struct socket *socket, const struct iovec *pieces,
                     size_t count)
{
    struct socket *other = socket->other;
    size_t length = 0;

    if (known_end_ms(network, socket) <= *network->now_ms &&
        (socket->was_reset || other == NULL || room_of(network, socket) == 0))
        return fail_with(EPIPE);
    if (other == NULL || room_of(network, socket) == 0)
        return fail_with(EAGAIN);
    for (size_t number = 0; number < count; number++)
        length += pieces[number].iov_len;
    length = SMALLER(length, room_of(network, socket));
    if (socket->written >= FIRST_FLIGHT_BYTES)
        length = perhaps_fewer(network, length);
    socket->written += length;
    if (other->discards)
        return (ssize_t)length;

    struct packet packet = {*network->now_ms + network_delay(network), length};
    buffer_append(&other->packets, &packet, sizeof packet);
    for (size_t left = length; left > 0; pieces++) {
        size_t part = SMALLER(left, pieces->iov_len);
        buffer_append(&other->bytes, pieces->iov_base, part);
        left -= part;
    }
    return (ssize_t)length;
}

uint64_t socket_readable_ms(const struct network *network, const struct socket *socket)
{
    const struct packet *packet = first_packet(socket);

    if (socket == network->hosts[socket->host].listener)
        return socket->queue != NULL ? 0 : NEVER;
    return LARGER(packet != NULL ? packet->arrival_ms : socket->end_ms,
                  cut_until_ms(network, socket->host, socket->far_host));
}

ssize_t socket_read(struct network *network, struct socket *socket, char *into, size_t room)
{
    if (socket_readable_ms(network, socket) > *network->now_ms)
        return fail_with(EAGAIN);
    if (first_packet(socket) == NULL)
        return socket->was_reset ? fail_with(ECONNRESET) : 0;

    size_t allowed = SMALLER(room, buffer_length(&socket->bytes));
    size_t total = 0;

    allowed = allowed > 1 ? perhaps_fewer(network, allowed) : allowed;
    while (total < allowed && first_packet(socket)->arrival_ms <= *network->now_ms) {
        struct packet *packet = first_packet(socket);
        size_t length = SMALLER(packet->length, allowed - total);
        total += length;
        packet->length -= length;
        if (packet->length == 0)
            buffer_consume(&socket->packets, sizeof *packet);
    }
    memcpy(into, socket->bytes.bytes + socket->bytes.start, total);
    buffer_consume(&socket->bytes, total);
    return (ssize_t)total;
}

/* ---- Ending ---- */

static void lose_bytes(struct socket *socket)
{
    buffer_free(&socket->bytes);
    buffer_free(&socket->packets);
}

static void end_within(struct network *network, struct socket *socket, uint32_t within_ms)
{
    uint64_t end_ms = *network->now_ms + random_below(network->random, within_ms + 1);
    socket->end_ms = SMALLER(socket->end_ms, end_ms);
}

static void reset(struct socket *socket)
{
    lose_bytes(socket);
    socket->was_reset = socket->discards = true;
}

static void mark_closed(struct network *network, struct socket *socket)
{
    socket->closed = true;
    socket->syn_ms = NEVER;
    if (network->hosts[socket->host].listener == socket)
        network->hosts[socket->host].listener = NULL;
}

static void close_one(struct network *network, struct socket *socket)
{
    struct socket *other = socket->other;

    if (socket->closed)
        return;
    mark_closed(network, socket);
    if (other == NULL)
        return;
    /* Closing with unread input resets the connection, which drops what is still unsent. */
    if (socket->written > FIRST_FLIGHT_BYTES && first_packet(socket) != NULL &&
        socket_readable_ms(network, socket) <= *network->now_ms)
        reset(other);
    socket->discards = true;
    lose_bytes(socket);
    end_within(network, other, network->delay_ms);
}

void socket_close(struct network *network, struct socket *socket)
{
    for (; socket != NULL; socket = socket->queue)
        close_one(network, socket);
}

void network_reset(struct network *network, uint32_t within_ms)
{
    for (struct socket *socket = network->sockets; socket != NULL; socket = socket->next) {
        if (socket->other == NULL || socket->closed)
            continue;
        reset(socket);
        end_within(network, socket, within_ms);
    }
}

void network_drop_host(struct network *network, unsigned host, bool power_cut)
{
    network->hosts[host].is_off = power_cut;
    for (struct socket *socket = network->sockets; socket != NULL; socket = socket->next) {
        if (socket->host != host || socket->closed)
            continue;
        if (!power_cut || socket->other == NULL) {
            close_one(network, socket);
            continue;
        }
        mark_closed(network, socket);
        if (random_below(network->random, 2) == 0)
            lose_bytes(socket->other);
        if (random_below(network->random, 2) == 0)
            end_within(network, socket->other, LATE_RESET_MS);
    }
}

void network_destroy(struct network *network)
{
    while (network->sockets != NULL) {
        struct socket *socket = network->sockets;
        network->sockets = socket->next;
        lose_bytes(socket);
        free(socket);
    }
}
