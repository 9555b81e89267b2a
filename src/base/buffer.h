/* A growable run of bytes, filled at the back and consumed at the front. All zeros is an empty
 * buffer. It has no limit of its own: its owner states one. One thread at a time. */
#ifndef BASE_BUFFER_H
#define BASE_BUFFER_H

#include <stdbool.h>
#include <stddef.h>
#include <string.h>

struct buffer {
    char *bytes;
    size_t start;
    size_t end;
    size_t capacity;
    bool own_pages; /* see memory_map; its owner may set this while it has no memory */
};

void buffer_make_room(struct buffer *buffer, size_t length);
/* Frees the memory and leaves an empty buffer. */
void buffer_free(struct buffer *buffer);

static inline size_t buffer_length(const struct buffer *buffer)
{
    return buffer->end - buffer->start;
}

static inline char *buffer_front(const struct buffer *buffer)
{
    return buffer->bytes == NULL ? NULL : buffer->bytes + buffer->start;
}

/* Room for at least `length` bytes at the back. This may move what the buffer holds. */
static inline char *buffer_reserve(struct buffer *buffer, size_t length)
{
    if (buffer->capacity - buffer->end <= length)
        buffer_make_room(buffer, length);
    return buffer->bytes + buffer->end;
}

static inline void buffer_commit(struct buffer *buffer, size_t length)
{
    buffer->end += length;
}

static inline void buffer_append(struct buffer *buffer, const void *bytes, size_t length)
{
    if (length == 0 || bytes == NULL)
        return;
    memcpy(buffer_reserve(buffer, length), bytes, length);
    buffer->end += length;
}

/* Consumed bytes stay readable until the next reserve or append. */
static inline void buffer_consume(struct buffer *buffer, size_t length)
{
    buffer->start += length;
    if (buffer->start == buffer->end)
        buffer->start = buffer->end = 0;
}

#endif
