#include "base/blob.h"

#include <string.h>

#include "base/memory.h"

struct blob *blob_retain(struct blob *blob)
{
    atomic_fetch_add_explicit(&blob->references, 1, memory_order_relaxed);
    return blob;
}

void blob_release(struct blob *blob)
{
    if (blob != NULL && atomic_fetch_sub_explicit(&blob->references, 1, memory_order_acq_rel) == 1)
        blob->destroy(blob);
}

int blob_gather(struct blob_cursor cursor, struct iovec *parts, int limit)
{
    int count = 0;

    for (struct piece *piece = cursor.piece; piece != NULL && count < limit; piece = piece->next) {
        if (cursor.offset < piece->length)
            parts[count++] =
                (struct iovec){piece_bytes(piece) + cursor.offset, piece->length - cursor.offset};
        cursor.offset = 0;
    }
    return count;
}

/* A cursor rests at the end of a piece, not at the start of the next, which may not exist yet. */
void blob_advance(struct blob_cursor *cursor, size_t length)
{
    length += cursor->offset;
    for (; length > cursor->piece->length; cursor->piece = cursor->piece->next)
        length -= cursor->piece->length;
    cursor->offset = (uint32_t)length;
}

void blob_copy(struct blob *blob, char *into)
{
    for (struct piece *piece = &blob->first; piece != NULL; piece = piece->next) {
        memcpy(into, piece_bytes(piece), piece->length);
        into += piece->length;
    }
}

void blob_commit(struct blob *blob, size_t length)
{
    blob_advance(&blob->end, length);
    blob->filled += (uint32_t)length;
}

void blob_append(struct blob *blob, const char *bytes, size_t length)
{
    struct iovec room;

    while (length > 0 && blob_gather(blob->end, &room, 1) == 1) {
        size_t part = SMALLER(length, room.iov_len);
        memcpy(room.iov_base, bytes, part);
        blob_commit(blob, part);
        bytes += part;
        length -= part;
    }
}

void blob_append_blob(struct blob *blob, struct blob *from)
{
    for (struct piece *piece = &from->first; piece != NULL; piece = piece->next)
        blob_append(blob, piece_bytes(piece), piece->length);
}
