/* Input that was taken off a socket before its turn. Many clients send the whole line of a wide get
 * before they read, so once the replies have filled the socket, each side would wait for the other
 * for ever. The rest of such a line is kept here instead. For the connection's worker. */
#ifndef SERVER_READ_AHEAD_H
#define SERVER_READ_AHEAD_H

#include <stdatomic.h>

#include "base/channel.h"

/* Each connection may keep the first, and all together the second on top. */
#define READ_AHEAD_OWN ((size_t)2 << 20)
#define READ_AHEAD_SHARED ((size_t)64 << 20)

/* All zeros is empty. `shared` below is the server's count of the shared bytes in use. */
struct read_ahead {
    struct evbuffer *bytes; /* NULL while it is empty */
};

static inline bool read_ahead_is_empty(const struct read_ahead *ahead)
{
    return ahead->bytes == NULL;
}

/* Reads what has come, up to a megabyte and the limits, and returns its length. The end of the
 * stream is left for the next ordinary read to find. */
size_t read_ahead_fill(struct read_ahead *ahead, atomic_size_t *shared, struct channel *channel);
/* Moves the oldest bytes out, and returns how many. It must not be empty. */
size_t read_ahead_take(struct read_ahead *ahead, atomic_size_t *shared, struct iovec into);
/* Whether it holds shared bytes while none are left. */
bool read_ahead_is_in_the_way(const struct read_ahead *ahead, const atomic_size_t *shared);
void read_ahead_free(struct read_ahead *ahead, atomic_size_t *shared);

#endif
