#include "base/channel.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <stdbool.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/memory.h"

#define PIECES_PER_WRITE 64
#define TLS_RECORD_SIZE 16384
#define TLS_BUFFER_SIZE (128L << 10)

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

/* OpenSSL's own read-ahead would move all that it holds after each record. */
void channel_buffer_tls(struct channel *channel)
{
    if (channel->tls == NULL)
        return;
    BIO *socket = SSL_get_rbio(channel->tls);
    BIO *buffer = BIO_new(BIO_f_buffer());

    if (buffer == NULL || BIO_set_buffer_size(buffer, TLS_BUFFER_SIZE) != 1 ||
        !BIO_up_ref(socket)) {
        BIO_free(buffer);
        return;
    }
    SSL_set_bio(channel->tls, buffer, buffer);
    BIO_push(buffer, socket);
    SSL_clear_mode(channel->tls, SSL_MODE_RELEASE_BUFFERS);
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

static enum channel_status read_status(ssize_t received, size_t *length)
{
    if (received > 0) {
        *length = (size_t)received;
        return CHANNEL_OK;
    }
    if (received == 0)
        return CHANNEL_CLOSED;
    return must_wait() ? CHANNEL_WANTS_READ : CHANNEL_FAILED;
}

enum channel_status channel_read(struct channel *channel, char *into, size_t room, size_t *length)
{
    if (channel->tls != NULL) {
        ERR_clear_error();
        return SSL_read_ex(channel->tls, into, room, length) ? CHANNEL_OK : tls_status(channel);
    }
    return read_status(recv(channel->socket, into, room, 0), length);
}

enum channel_status channel_scatter(struct channel *channel, const struct iovec *parts, int count,
                                    size_t *length)
{
    if (channel->tls != NULL || count == 1)
        return channel_read(channel, parts[0].iov_base, parts[0].iov_len, length);
    return read_status(readv(channel->socket, parts, count), length);
}

size_t channel_unread_length(const struct channel *channel)
{
    int length = 0;

    if (channel->tls != NULL)
        return (size_t)SSL_pending(channel->tls);
    return ioctl(channel->socket, FIONREAD, &length) == 0 ? (size_t)length : 0;
}

int channel_has_unread(const struct channel *channel)
{
    return channel->tls != NULL &&
           (SSL_pending(channel->tls) > 0 || BIO_pending(SSL_get_rbio(channel->tls)) > 0);
}

/* The front of the spool. Short pieces are joined in `record`, or each would cost a system call.
 * It never shrinks between two tries, which is what OpenSSL demands. */
static struct iovec next_record(const struct spool *spool, char *record)
{
    struct iovec pieces[PIECES_PER_WRITE / 4];
    int count = spool_gather(spool, pieces, COUNT_OF(pieces));
    size_t length = 0;

    if (count == 1 || pieces[0].iov_len >= TLS_RECORD_SIZE)
        return pieces[0];
    for (int index = 0; index < count; index++) {
        size_t part = SMALLER(pieces[index].iov_len, TLS_RECORD_SIZE - length);
        memcpy(record + length, pieces[index].iov_base, part);
        length += part;
    }
    return (struct iovec){record, length};
}

/* The last record stays in the spool until the socket has it, so that the caller comes back. */
static enum channel_status write_tls(struct channel *channel, struct spool *spool)
{
    char record[TLS_RECORD_SIZE];

    while (spool_length(spool) > 0) {
        if (channel->unflushed == 0) {
            struct iovec piece = next_record(spool, record);
            ERR_clear_error();
            if (!SSL_write_ex(channel->tls, piece.iov_base, piece.iov_len, &channel->unflushed)) {
                enum channel_status status = tls_status(channel);
                channel->unflushed = 0;
                return status == CHANNEL_CLOSED ? CHANNEL_FAILED : status;
            }
        }
        BIO *output = SSL_get_wbio(channel->tls);
        if (channel->unflushed == spool_length(spool) && BIO_flush(output) != 1)
            return BIO_should_retry(output) ? CHANNEL_WANTS_WRITE : CHANNEL_FAILED;
        spool_consume(spool, channel->unflushed);
        channel->unflushed = 0;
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
        size_t offered = parts_length(pieces, count);

        ssize_t sent = send_pieces(channel->socket, pieces, count);
        if (sent < 0)
            return must_wait() ? CHANNEL_WANTS_WRITE : CHANNEL_FAILED;
        spool_consume(spool, (size_t)sent);
        if ((size_t)sent < offered)
            return CHANNEL_WANTS_WRITE;
    }
    return CHANNEL_OK;
}

/* Half of a socket's buffer is for the kernel's bookkeeping. */
size_t channel_room(const struct channel *channel)
{
    int size;
    int queued;
    socklen_t length = sizeof size;

    if (getsockopt(channel->socket, SOL_SOCKET, SO_SNDBUF, &size, &length) != 0 ||
        ioctl(channel->socket, TIOCOUTQ, &queued) != 0)
        return 0;
    return (size_t)LARGER(size / 2 - queued, 0);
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
