#include "server/read_ahead.h"

#include <event2/buffer.h>

#include "base/memory.h"

#define READ_SIZE 60000
#define FILL_LIMIT ((size_t)1 << 20)

static size_t length_of(const struct read_ahead *ahead)
{
    return ahead->bytes == NULL ? 0 : evbuffer_get_length(ahead->bytes);
}

static size_t shared_part(const struct read_ahead *ahead)
{
    return LARGER(length_of(ahead), READ_AHEAD_OWN) - READ_AHEAD_OWN;
}

static void free_if_empty(struct read_ahead *ahead)
{
    if (ahead->bytes != NULL && length_of(ahead) == 0) {
        evbuffer_free(ahead->bytes);
        ahead->bytes = NULL;
    }
}

static size_t read_once(struct read_ahead *ahead, struct channel *channel)
{
    struct evbuffer_iovec room[2];
    size_t length = 0;

    if (ahead->bytes == NULL && (ahead->bytes = evbuffer_new()) == NULL)
        return 0;
    /* With two places allowed, the first is the rest of the last block, so none goes to waste. */
    if (evbuffer_reserve_space(ahead->bytes, READ_SIZE, room, 2) < 1 ||
        channel_read(channel, room[0].iov_base, room[0].iov_len, &length) != CHANNEL_OK)
        return 0;
    room[0].iov_len = length;
    evbuffer_commit_space(ahead->bytes, room, 1);
    return length;
}

size_t read_ahead_fill(struct read_ahead *ahead, atomic_size_t *shared, struct channel *channel)
{
    size_t total = 0;
    size_t length = 1;

    while (length > 0 && total < FILL_LIMIT &&
           (length_of(ahead) < READ_AHEAD_OWN || atomic_load(shared) < READ_AHEAD_SHARED)) {
        size_t before = shared_part(ahead);
        length = read_once(ahead, channel);
        atomic_fetch_add(shared, shared_part(ahead) - before);
        total += length;
    }
    free_if_empty(ahead);
    return total;
}

size_t read_ahead_take(struct read_ahead *ahead, atomic_size_t *shared, struct iovec into)
{
    size_t before = shared_part(ahead);
    size_t length = SMALLER(length_of(ahead), into.iov_len);

    evbuffer_remove(ahead->bytes, into.iov_base, length);
    atomic_fetch_sub(shared, before - shared_part(ahead));
    free_if_empty(ahead);
    return length;
}

bool read_ahead_is_in_the_way(const struct read_ahead *ahead, const atomic_size_t *shared)
{
    return shared_part(ahead) > 0 && atomic_load(shared) >= READ_AHEAD_SHARED;
}

void read_ahead_free(struct read_ahead *ahead, atomic_size_t *shared)
{
    if (ahead->bytes == NULL)
        return;
    atomic_fetch_sub(shared, shared_part(ahead));
    evbuffer_free(ahead->bytes);
    ahead->bytes = NULL;
}
