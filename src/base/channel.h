/* A non-blocking stream socket, with or without TLS. One thread at a time. */
#ifndef BASE_CHANNEL_H
#define BASE_CHANNEL_H

#include <stdbool.h>
#include <stddef.h>

#include "base/spool.h"

struct ssl_st;

struct channel {
    int socket;
    struct ssl_st *tls; /* NULL for a plain socket */
    size_t unflushed;   /* bytes at the front of the spool that are encrypted, but not yet sent */
};

enum channel_status {
    CHANNEL_OK,
    CHANNEL_WANTS_READ,  /* call again when the socket is readable */
    CHANNEL_WANTS_WRITE, /* call again when the socket is writable */
    CHANNEL_CLOSED,      /* the other side has finished sending */
    CHANNEL_FAILED,
};

/* Takes over `tls`, which is in its accept or connect state. The handshake then happens inside the
 * first reads and writes. */
void channel_start_tls(struct channel *channel, struct ssl_st *tls);
/* Makes a TLS channel move many records in each system call, at the price of two large buffers.
 * A plain channel stays as it is. */
void channel_buffer_tls(struct channel *channel);
/* On CHANNEL_OK, `*length` is at least 1. */
enum channel_status channel_read(struct channel *channel, char *into, size_t room, size_t *length);
/* The same, into several places. */
enum channel_status channel_scatter(struct channel *channel, const struct iovec *parts, int count,
                                    size_t *length);
/* How many bytes can be read without waiting, at least. */
size_t channel_unread_length(const struct channel *channel);
/* Whether bytes wait inside TLS, where the event loop cannot see them. */
int channel_has_unread(const struct channel *channel);
/* Writes and consumes as much as the socket takes. CHANNEL_OK means that the spool is empty.
 * Under TLS, what is left in the spool must be at its front in the next call. */
enum channel_status channel_write(struct channel *channel, struct spool *spool);
/* About how many bytes can be written without waiting. */
size_t channel_room(const struct channel *channel);
/* Whether the other side has closed a TCP connection, and sent its last bytes at least this long
 * ago. */
bool channel_was_left(const struct channel *channel, uint64_t silent_ms);
void channel_close(struct channel *channel);

#endif
