/* Bytes waiting to be written to a socket. Small pieces are copied in; blobs are spliced in by
 * reference. All zeros is an empty spool. Its owner states its limit. One thread at a time. */
#ifndef BASE_SPOOL_H
#define BASE_SPOOL_H

#include <stdint.h>
#include <sys/uio.h>

#include "base/blob.h"
#include "base/buffer.h"

struct spool {
    struct buffer bytes;
    struct buffer splices; /* of struct splice */
    uint64_t bytes_consumed;
    size_t blob_bytes;
};

static inline size_t spool_length(const struct spool *spool)
{
    return buffer_length(&spool->bytes) + spool->blob_bytes;
}

static inline char *spool_reserve(struct spool *spool, size_t length)
{
    return buffer_reserve(&spool->bytes, length);
}

static inline void spool_commit(struct spool *spool, size_t length)
{
    buffer_commit(&spool->bytes, length);
}

static inline void spool_append(struct spool *spool, const void *bytes, size_t length)
{
    buffer_append(&spool->bytes, bytes, length);
}

/* Takes a reference of its own. */
void spool_append_blob(struct spool *spool, struct blob *blob);
/* How many of the blobs that were appended are not consumed to their end. */
size_t spool_blob_count(const struct spool *spool);

/* Appends the blob if there is one, and otherwise a copy of the bytes. */
static inline void spool_append_value(struct spool *spool, const char *bytes, size_t length,
                                      struct blob *blob)
{
    if (blob != NULL)
        spool_append_blob(spool, blob);
    else
        spool_append(spool, bytes, length);
}

__attribute__((format(printf, 2, 3))) void spool_print(struct spool *spool, const char *format,
                                                       ...);
/* Moves everything in `from` to the back of `to`. Nothing is copied if `to` is empty. */
void spool_move(struct spool *to, struct spool *from);
/* Describes the front of the spool in up to `limit` pieces, and returns how many. */
int spool_gather(const struct spool *spool, struct iovec *pieces, int limit);
void spool_consume(struct spool *spool, size_t length);
/* Moves up to `limit` bytes from the front into a flat buffer, and returns how many. */
size_t spool_drain(struct spool *spool, struct buffer *into, size_t limit);
/* Frees the memory and leaves an empty spool. */
void spool_free(struct spool *spool);

#endif
