#include "base/channel.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <stdbool.h>
#include <sys/socket.h>
#include <unistd.h>

#define PIECES_PER_WRITE 64

void channel_start_tls(struct channel *channel, struct ssl_st *tls)
{
    /* A spool's bytes may move, and more may join them, before a write is tried again. */
    SSL_set_mode(tls, SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER |
                          SSL_MODE_RELEASE_BUFFERS);
#ifdef SSL_OP_IGNORE_UNEXPECTED_EOF
    /* Everything we carry is framed, so a close without notice cannot pass for a whole message. */
    SSL_set_options(tls, SSL_OP_IGNORE_UNEXPECTED_EOF);
#endif
    SSL_set_fd(tls, channel->socket);
    channel->tls = tls;
}

static enum channel_status tls_status(struct channel *channel)
{
    switch (SSL_get_error(channel->tls, 0)) {
    case SSL_ERROR_WANT_READ:
        return CHANNEL_WANTS_READ;
    case SSL_ERROR_WANT_WRITE:
        return CHANNEL_WANTS_WRITE;
    case SSL_ERROR_ZERO_RETURN:
        return CHANNEL_CLOSED;
    default:
        /* OpenSSL forbids a closing notice after a fatal error. */
        SSL_set_quiet_shutdown(channel->tls, 1);
        return CHANNEL_FAILED;
    }
}

static bool must_wait(void)
{
    return errno == EAGAIN || errno == EINTR;
}

enum channel_status channel_read(struct channel *channel, char *into, size_t room, size_t *length)
{
    if (channel->tls != NULL) {
        ERR_clear_error();
        return SSL_read_ex(channel->tls, into, room, length) ? CHANNEL_OK : tls_status(channel);
    }
    ssize_t received = recv(channel->socket, into, room, 0);
    if (received > 0) {
        *length = (size_t)received;
        return CHANNEL_OK;
    }
    if (received == 0)
        return CHANNEL_CLOSED;
    return must_wait() ? CHANNEL_WANTS_READ : CHANNEL_FAILED;
}

int channel_has_unread(const struct channel *channel)
{
    return channel->tls != NULL && SSL_pending(channel->tls) > 0;
}

/* The front piece of a spool never shrinks between two tries, which is what OpenSSL demands. */
static enum channel_status write_tls(struct channel *channel, struct spool *spool)
{
    struct iovec piece;
    while (spool_gather(spool, &piece, 1) == 1) {
        size_t written;
        ERR_clear_error();
        if (!SSL_write_ex(channel->tls, piece.iov_base, piece.iov_len, &written)) {
            enum channel_status status = tls_status(channel);
            return status == CHANNEL_CLOSED ? CHANNEL_FAILED : status;
        }
        spool_consume(spool, written);
    }
    return CHANNEL_OK;
}

static ssize_t send_pieces(int socket, struct iovec *pieces, int count)
{
    if (count == 1)
        return send(socket, pieces[0].iov_base, pieces[0].iov_len, MSG_NOSIGNAL);
    struct msghdr message = {.msg_iov = pieces, .msg_iovlen = (size_t)count};
    return sendmsg(socket, &message, MSG_NOSIGNAL);
}

enum channel_status channel_write(struct channel *channel, struct spool *spool)
{
    if (channel->tls != NULL)
        return write_tls(channel, spool);

    while (spool_length(spool) > 0) {
        struct iovec pieces[PIECES_PER_WRITE];
        int count = spool_gather(spool, pieces, PIECES_PER_WRITE);
        size_t offered = 0;
        for (int index = 0; index < count; index++)
            offered += pieces[index].iov_len;

        ssize_t sent = send_pieces(channel->socket, pieces, count);
        if (sent < 0)
            return must_wait() ? CHANNEL_WANTS_WRITE : CHANNEL_FAILED;
        spool_consume(spool, (size_t)sent);
        if ((size_t)sent < offered)
            return CHANNEL_WANTS_WRITE;
    }
    return CHANNEL_OK;
}

bool channel_was_left(const struct channel *channel, uint64_t silent_ms)
{
    struct tcp_info info;
    socklen_t length = sizeof info;

    return getsockopt(channel->socket, IPPROTO_TCP, TCP_INFO, &info, &length) == 0 &&
           info.tcpi_state != TCP_ESTABLISHED && info.tcpi_last_data_recv >= silent_ms;
}

void channel_close(struct channel *channel)
{
    if (channel->tls != NULL) {
        if (SSL_is_init_finished(channel->tls))
            (void)SSL_shutdown(channel->tls);
        SSL_free(channel->tls);
        ERR_clear_error();
    }
    if (channel->socket >= 0)
        close(channel->socket);
    *channel = (struct channel){.socket = -1};
}
