#include "replication/net/vote_socket.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <string.h>

#define OUTPUT_MAX 4096

void vote_socket_open(struct vote_socket *socket, struct event_base *base, int descriptor,
                      struct secret *secret, bool dialled, uint64_t now_ms)
{
    setsockopt(descriptor, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    *socket = (struct vote_socket){.channel = {.socket = descriptor},
                                   .io = io_event_create(base, descriptor),
                                   .secret = secret,
                                   .dialled = dialled,
                                   .heard_ms = now_ms};
    wire_put_witness_greeting(&socket->output, secret != NULL);
    vote_socket_write(socket);
}

static void fail(struct vote_socket *socket, const char *error)
{
    if (socket->error == NULL)
        socket->error = error;
}

static void fail_closed(struct vote_socket *socket)
{
    fail(socket, socket->channel.tls != NULL && !socket->has_had_frame
                     ? "the TLS handshake failed: do both have the same peer secret?"
                     : "it closed the connection");
}

/* Reads no more than is asked for, so the loop hears of the rest. */
static bool read_some(struct vote_socket *socket, size_t room)
{
    size_t length = 0;
    enum channel_status status =
        channel_read(&socket->channel, buffer_reserve(&socket->input, room), room, &length);

    if (status == CHANNEL_OK)
        buffer_commit(&socket->input, length);
    else if (status == CHANNEL_CLOSED || status == CHANNEL_FAILED)
        fail_closed(socket);
    else
        socket->io->readable = false;
    return status == CHANNEL_OK;
}

static const char *take_greeting(struct vote_socket *socket)
{
    const char *line = buffer_front(&socket->input);
    size_t length = buffer_length(&socket->input);
    bool tls;

    if (length < 2 || memcmp(line + length - 2, "\r\n", 2) != 0 ||
        wire_decode_witness_greeting(line, length - 2, &tls) == 0)
        return "it does not speak the witness's protocol";
    if (tls != (socket->secret != NULL))
        return tls ? "it has a peer secret, and there is none here" : "it has no peer secret";
    if (tls) {
        struct ssl_st *session = secret_new_tls(socket->secret, socket->dialled);
        if (session == NULL)
            return "OpenSSL could not start a session";
        channel_start_tls(&socket->channel, session);
    }
    buffer_consume(&socket->input, length);
    socket->greeted = true;
    return NULL;
}

bool vote_socket_read(struct vote_socket *socket, struct frame *frame, uint64_t now_ms)
{
    struct buffer *input = &socket->input;

    if (!socket->io->readable)
        return false;
    /* TLS may start right after the greeting, so that is read to the byte. */
    while (!socket->greeted && socket->error == NULL && read_some(socket, 1)) {
        if (input->bytes[input->end - 1] == '\n' || buffer_length(input) == WIRE_GREETING_MAX)
            socket->error = take_greeting(socket);
    }
    while (socket->greeted && socket->error == NULL) {
        size_t size;
        enum wire_outcome outcome = wire_decode(buffer_front(input), buffer_length(input),
                                                WIRE_FRAME_ALLOWANCE, frame, &size);
        if (outcome == WIRE_INCOMPLETE) {
            if (!read_some(socket, size - buffer_length(input)))
                break;
        } else if (outcome == WIRE_FRAME &&
                   frame->type == (socket->dialled ? FRAME_VOTE : FRAME_VOTE_REQUEST)) {
            buffer_consume(input, size);
            socket->has_had_frame = true;
            socket->heard_ms = now_ms;
            return true;
        } else {
            fail(socket, "it sent a malformed frame");
        }
    }
    return false;
}

/* So little is sent that the socket has room, unless the other end has stopped reading. */
void vote_socket_write(struct vote_socket *socket)
{
    if (socket->error != NULL || spool_length(&socket->output) == 0)
        return;
    if (channel_write(&socket->channel, &socket->output) == CHANNEL_FAILED)
        fail_closed(socket);
    else if (spool_length(&socket->output) > OUTPUT_MAX)
        fail(socket, "it does not read its answers");
}

void vote_socket_close(struct vote_socket *socket)
{
    if (!vote_socket_is_open(socket))
        return;
    io_event_destroy(socket->io);
    channel_close(&socket->channel);
    buffer_free(&socket->input);
    spool_free(&socket->output);
    *socket = (struct vote_socket){0};
}
