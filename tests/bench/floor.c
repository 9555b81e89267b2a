/* The least that a server of the text protocol can cost: one epoll thread, one receive and one
 * send for each batch, and a canned reply to each get and set. It finds where a request ends and
 * does nothing else: it reads no key and stores nothing. */
#include <err.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "base/buffer.h"
#include "base/memory.h"
#include "item.h"
#include "system.h"

#define RECEIVE_ROOM 65536
#define EVENT_LIMIT 64
/* Of sockets, and so of clients. */
#define SOCKET_LIMIT 1024

struct floor {
    int poller;
    int listener;
    struct buffer hit;
    /* Shared by all clients, so that they stay in the processor's cache. */
    struct buffer input;
    struct buffer output;
    struct buffer unfinished[SOCKET_LIMIT];
};

static void can_hit(struct buffer *hit, uint32_t value_length)
{
    char *filler = item_make_filler(value_length);
    struct item item = {.filler = filler, .value_length = value_length};
    item_stamp(&item, 0);
    char *start = buffer_reserve(hit, value_length + 64);
    char *out = PUT_TEXT(put_key(PUT_TEXT(start, "VALUE "), &item), " 0 ");
    out = put_value(PUT_TEXT(put_number(out, value_length), "\r\n"), &item);
    buffer_commit(hit, (size_t)(PUT_TEXT(out, "\r\nEND\r\n") - start));
    free(filler);
}

/* The number that ends the line of a set. */
static size_t declared_length(const char *line, const char *newline)
{
    size_t length = 0;
    size_t weight = 1;
    for (const char *digit = newline - 1; --digit > line && *digit != ' '; weight *= 10)
        length += (size_t)(*digit - '0') * weight;
    return SMALLER(length, ITEM_VALUE_LIMIT);
}

static void answer_requests(struct floor *floor)
{
    const char *front = buffer_front(&floor->input);
    const char *end = front + buffer_length(&floor->input);
    const char *line = front;
    const char *newline;
    while ((newline = memchr(line, '\n', (size_t)(end - line))) != NULL) {
        size_t rest = *line == 's' ? declared_length(line, newline) + 2 : 0;
        if (rest >= (size_t)(end - newline))
            break;
        if (rest > 0)
            buffer_append(&floor->output, "STORED\r\n", 8);
        else
            buffer_append(&floor->output, buffer_front(&floor->hit), buffer_length(&floor->hit));
        line = newline + 1 + rest;
    }
    buffer_consume(&floor->input, (size_t)(line - front));
}

static void move_bytes(struct buffer *to, struct buffer *from)
{
    buffer_append(to, buffer_front(from), buffer_length(from));
    buffer_consume(from, buffer_length(from));
}

/* The send may block, because the load generator always reads. */
static void serve(struct floor *floor, int client)
{
    move_bytes(&floor->input, &floor->unfinished[client]);
    ssize_t length = recv(client, buffer_reserve(&floor->input, RECEIVE_ROOM), RECEIVE_ROOM, 0);
    if (length <= 0) {
        buffer_consume(&floor->input, buffer_length(&floor->input));
        close(client);
        return;
    }
    buffer_commit(&floor->input, (size_t)length);
    answer_requests(floor);
    move_bytes(&floor->unfinished[client], &floor->input);
    if (buffer_length(&floor->output) > 0)
        send(client, buffer_front(&floor->output), buffer_length(&floor->output), MSG_NOSIGNAL);
    buffer_consume(&floor->output, buffer_length(&floor->output));
}

static void watch(struct floor *floor, int socket)
{
    struct epoll_event event = {.events = EPOLLIN, .data.fd = socket};
    if (socket >= SOCKET_LIMIT)
        errx(1, "more than %d sockets", SOCKET_LIMIT);
    if (epoll_ctl(floor->poller, EPOLL_CTL_ADD, socket, &event) != 0)
        err(1, "cannot watch a socket");
    send_without_delay(socket);
}

static int listen_on_loopback(uint32_t port)
{
    struct sockaddr_in address = loopback_address(port);
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    if (listener < 0 || bind(listener, (struct sockaddr *)&address, sizeof address) != 0 ||
        listen(listener, SOMAXCONN) != 0)
        err(1, "cannot listen on port %u", port);
    return listener;
}

int main(int count, char **arguments)
{
    if (count != 3)
        errx(2, "usage: floor PORT VALUE_SIZE");
    struct floor floor = {.poller = epoll_create1(0)};
    can_hit(&floor.hit,
            parse_number("VALUE_SIZE", arguments[2], ITEM_STAMP_LENGTH, ITEM_VALUE_LIMIT));
    floor.listener = listen_on_loopback(parse_number("PORT", arguments[1], 1, UINT16_MAX));
    watch(&floor, floor.listener);
    for (;;) {
        struct epoll_event events[EVENT_LIMIT];
        int ready = epoll_wait(floor.poller, events, EVENT_LIMIT, -1);
        for (int i = 0; i < ready; i++) {
            if (events[i].data.fd == floor.listener)
                watch(&floor, accept(floor.listener, NULL, NULL));
            else
                serve(&floor, events[i].data.fd);
        }
    }
}
