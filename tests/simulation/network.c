#include "network.h"

#include <stdlib.h>

#include "base/memory.h"
#include "tests/unit/random.h"

#define SHORT_TRANSFER_ONE_IN 8
#define FIRST_FLIGHT_BYTES 200
#define LATE_RESET_MS 1000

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

static struct socket *open_socket(struct network *network, unsigned host)
{
    struct socket *socket = memory_allocate(sizeof *socket);
    *socket = (struct socket){
        .next = network->sockets, .host = host, .opened_ms = *network->now_ms, .end_ms = NEVER};
    return network->sockets = socket;
}

struct socket *network_connect(struct network *network, unsigned from, unsigned to)
{
    struct socket *socket = open_socket(network, from);
    socket->other = open_socket(network, to);
    socket->other->other = socket;
    return socket;
}

static size_t perhaps_fewer(struct network *network, size_t length)
{
    if (length == 0 || random_below(network->random, SHORT_TRANSFER_ONE_IN) != 0)
        return length;
    return 1 + random_below(network->random, (uint32_t)length);
}

/* ---- Moving bytes ---- */

bool socket_is_writable(const struct network *network, const struct socket *socket)
{
    return buffer_length(&socket->other->bytes) < network->buffer_size;
}

size_t socket_write(struct network *network, struct socket *socket, struct spool *output)
{
    struct socket *other = socket->other;
    size_t room = network->buffer_size - buffer_length(&other->bytes);
    size_t length = perhaps_fewer(network, SMALLER(room, spool_length(output)));

    if (length == 0 || other->discards) {
        spool_consume(output, length);
        return length;
    }
    struct packet packet = {*network->now_ms + network_delay(network), length};
    spool_drain(output, &other->bytes, length);
    buffer_append(&other->packets, &packet, sizeof packet);
    return length;
}

uint64_t socket_readable_ms(const struct network *network, const struct socket *socket)
{
    const struct packet *packet = first_packet(socket);
    uint64_t time = packet != NULL ? packet->arrival_ms : socket->end_ms;
    return socket->host == socket->other->host ? time
                                               : LARGER(time, network->cut_until_ms[socket->host]);
}

size_t socket_read(struct network *network, struct socket *socket, struct buffer *input)
{
    size_t allowed = perhaps_fewer(network, buffer_length(&socket->bytes));
    size_t total = 0;

    while (total < allowed && socket_readable_ms(network, socket) <= *network->now_ms) {
        struct packet *packet = first_packet(socket);
        size_t length = SMALLER(packet->length, allowed - total);
        total += length;
        packet->length -= length;
        if (packet->length == 0)
            buffer_consume(&socket->packets, sizeof *packet);
    }
    buffer_append(input, buffer_front(&socket->bytes), total);
    buffer_consume(&socket->bytes, total);
    return total;
}

/* ---- Ending ---- */

bool socket_has_ended(const struct network *network, const struct socket *socket)
{
    return first_packet(socket) == NULL && socket_readable_ms(network, socket) <= *network->now_ms;
}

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

void socket_close(struct network *network, struct socket *socket)
{
    /* Closing with unread input resets the connection, which drops what is still unsent. */
    if (buffer_length(&socket->other->bytes) > FIRST_FLIGHT_BYTES && first_packet(socket) != NULL &&
        socket_readable_ms(network, socket) <= *network->now_ms) {
        lose_bytes(socket->other);
        socket->other->discards = true;
    }
    socket->closed = socket->discards = true;
    lose_bytes(socket);
    end_within(network, socket->other, network->delay_ms);
}

void network_reset(struct network *network, uint32_t within_ms)
{
    for (struct socket *socket = network->sockets; socket != NULL; socket = socket->next) {
        lose_bytes(socket);
        socket->discards = true;
        end_within(network, socket, within_ms);
    }
}

void network_drop_host(struct network *network, unsigned host, bool power_cut)
{
    for (struct socket *socket = network->sockets; socket != NULL; socket = socket->next) {
        if (socket->host != host || socket->closed)
            continue;
        if (!power_cut) {
            socket_close(network, socket);
            continue;
        }
        socket->closed = true;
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
