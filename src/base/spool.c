#include "base/spool.h"

#include <stdarg.h>
#include <stdio.h>

#include "base/memory.h"

struct splice {
    uint64_t position; /* how many copied bytes, since the spool was new, come before the blob */
    struct blob *blob;
    struct blob_cursor cursor;
    size_t left;
};

static struct splice *splice_at(const struct spool *spool, size_t index)
{
    if (index >= spool_blob_count(spool))
        return NULL;
    return (struct splice *)(void *)buffer_front(&spool->splices) + index;
}

static uint64_t back_position(const struct spool *spool)
{
    return spool->bytes_consumed + buffer_length(&spool->bytes);
}

void spool_append_blob(struct spool *spool, struct blob *blob)
{
    if (blob->length == 0)
        return;
    struct splice splice = {back_position(spool), blob_retain(blob), blob_start(blob),
                            blob->length};
    buffer_append(&spool->splices, &splice, sizeof splice);
    spool->blob_bytes += blob->length;
}

size_t spool_blob_count(const struct spool *spool)
{
    return buffer_length(&spool->splices) / sizeof(struct splice);
}

void spool_print(struct spool *spool, const char *format, ...)
{
    size_t room = 128;
    for (;;) {
        va_list arguments;
        va_start(arguments, format);
        int length = vsnprintf(spool_reserve(spool, room), room, format, arguments);
        va_end(arguments);
        if (length < 0)
            return;
        if ((size_t)length < room) {
            spool_commit(spool, (size_t)length);
            return;
        }
        room = (size_t)length + 1;
    }
}

void spool_move(struct spool *to, struct spool *from)
{
    if (spool_length(from) == 0)
        return;
    if (spool_length(to) == 0) {
        struct spool empty = *to;
        *to = *from;
        *from = empty;
        return;
    }
    struct splice *splice;
    for (size_t index = 0; (splice = splice_at(from, index)) != NULL; index++)
        splice->position = splice->position - from->bytes_consumed + back_position(to);
    buffer_append(&to->splices, buffer_front(&from->splices), buffer_length(&from->splices));
    buffer_append(&to->bytes, buffer_front(&from->bytes), buffer_length(&from->bytes));
    to->blob_bytes += from->blob_bytes;
    buffer_consume(&from->splices, buffer_length(&from->splices));
    buffer_consume(&from->bytes, buffer_length(&from->bytes));
    from->blob_bytes = 0;
}

int spool_gather(const struct spool *spool, struct iovec *pieces, int limit)
{
    size_t offset = 0;
    int count = 0;

    for (size_t index = 0; count < limit; index++) {
        struct splice *splice = splice_at(spool, index);
        size_t stop = (splice ? splice->position : back_position(spool)) - spool->bytes_consumed;
        if (stop > offset)
            pieces[count++] = (struct iovec){buffer_front(&spool->bytes) + offset, stop - offset};
        offset = stop;
        if (splice == NULL || count == limit)
            break;
        count += blob_gather(splice->cursor, pieces + count, limit - count);
    }
    return count;
}

void spool_consume(struct spool *spool, size_t length)
{
    while (length > 0) {
        struct splice *splice = splice_at(spool, 0);
        size_t copied = splice ? SMALLER(length, splice->position - spool->bytes_consumed) : length;
        buffer_consume(&spool->bytes, copied);
        spool->bytes_consumed += copied;
        length -= copied;
        if (splice == NULL)
            return;

        size_t shared = SMALLER(length, splice->left);
        blob_advance(&splice->cursor, shared);
        splice->left -= shared;
        spool->blob_bytes -= shared;
        length -= shared;
        if (splice->left == 0) {
            blob_release(splice->blob);
            buffer_consume(&spool->splices, sizeof *splice);
        }
    }
}

size_t spool_drain(struct spool *spool, struct buffer *into, size_t limit)
{
    size_t moved = 0;
    struct iovec piece;

    while (moved < limit && spool_gather(spool, &piece, 1) == 1) {
        size_t length = SMALLER(piece.iov_len, limit - moved);
        buffer_append(into, piece.iov_base, length);
        spool_consume(spool, length);
        moved += length;
    }
    return moved;
}

void spool_free(struct spool *spool)
{
    spool_consume(spool, spool_length(spool));
    buffer_free(&spool->bytes);
    buffer_free(&spool->splices);
}
