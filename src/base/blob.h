/* A large value: a chain of pieces, shared without copying by the store, the backlog and
 * clients' replies. The store makes blobs from its own memory, which they count against until the
 * last reference goes.
 *
 *   | piece | blob | bytes | --> | piece | bytes | --> | piece | bytes            | --> NULL
 *
 * Its maker fills it from front to back. It is full before a second reference exists, and its bytes
 * never change from then on. Any thread may retain or release. */
#ifndef BASE_BLOB_H
#define BASE_BLOB_H

#include <stdatomic.h>
#include <stdint.h>
#include <sys/uio.h>

/* Values of at least this many bytes are kept in blobs. Shorter ones are cheaper to copy. */
#define BLOB_MIN_LENGTH 16000U

struct piece {
    struct piece *next;
    _Atomic uint64_t hash; /* of the key that has the value: the store's way back to the item */
    uint16_t start;        /* of the bytes, from the piece's own address */
    uint32_t length;
};

/* A position in a blob. */
struct blob_cursor {
    struct piece *piece;
    uint32_t offset;
};

struct blob {
    struct piece first;
    atomic_uint references;
    uint32_t length;
    void (*destroy)(struct blob *blob);
    void *owner;

    /* While it is being filled. */
    uint32_t filled;
    uint32_t capacity; /* of the pieces that it has so far */
    struct piece *last;
    struct blob_cursor end; /* of what is filled */

    /* For the server, which counts the values that unsent replies hold. */
    uint32_t readers;
    uint32_t charge;
};

struct blob *blob_retain(struct blob *blob);
/* Accepts NULL. */
void blob_release(struct blob *blob);

static inline char *piece_bytes(struct piece *piece)
{
    return (char *)piece + piece->start;
}

static inline struct blob_cursor blob_start(struct blob *blob)
{
    return (struct blob_cursor){&blob->first, 0};
}

/* Describes what follows the cursor in up to `limit` parts, and returns how many. */
int blob_gather(struct blob_cursor cursor, struct iovec *parts, int limit);

static inline size_t parts_length(const struct iovec *parts, int count)
{
    size_t length = 0;

    for (int index = 0; index < count; index++)
        length += parts[index].iov_len;
    return length;
}

void blob_advance(struct blob_cursor *cursor, size_t length);
/* Copies the whole value to a flat place. */
void blob_copy(struct blob *blob, char *into);

/* Counts bytes that were written to what blob_gather finds at `end`. */
void blob_commit(struct blob *blob, size_t length);
/* Copies bytes to `end`. The blob must have the capacity. */
void blob_append(struct blob *blob, const char *bytes, size_t length);
void blob_append_blob(struct blob *blob, struct blob *from);

#endif
