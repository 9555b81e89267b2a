#include "base/buffer.h"

#include <stdlib.h>

#include "base/memory.h"

#define FIRST_CAPACITY 256
/* A smaller buffer would waste most of a page, and a system call each time it grows. */
#define OWN_PAGES_MIN 16384

static bool is_mapped(const struct buffer *buffer, size_t capacity)
{
    return buffer->own_pages && capacity >= OWN_PAGES_MIN;
}

static void release(const struct buffer *buffer)
{
    if (is_mapped(buffer, buffer->capacity))
        memory_unmap(buffer->bytes, buffer->capacity);
    else
        free(buffer->bytes);
}

/* What it holds must be at its front. It avoids mremap, which ThreadSanitizer does not follow. */
static char *resized(const struct buffer *buffer, size_t capacity)
{
    if (!is_mapped(buffer, capacity))
        return memory_resize(buffer->bytes, capacity);

    char *bytes = memory_map(capacity);
    if (buffer->bytes != NULL)
        memcpy(bytes, buffer->bytes, buffer->end);
    release(buffer);
    return bytes;
}

void buffer_make_room(struct buffer *buffer, size_t length)
{
    size_t held = buffer_length(buffer);
    size_t consumed = buffer->start;

    if (consumed > 0) {
        memmove(buffer->bytes, buffer->bytes + consumed, held);
        buffer->start = 0;
        buffer->end = held;
    }
    /* Sliding alone must win a fair share of what it moved, or a long queue slides on every call.
     */
    if (buffer->capacity - held > length && consumed >= held / 4)
        return;
    size_t capacity = LARGER(buffer->capacity + buffer->capacity / 2, held + length + 1);
    capacity = LARGER(capacity, FIRST_CAPACITY);
    buffer->bytes = resized(buffer, capacity);
    buffer->capacity = capacity;
}

void buffer_free(struct buffer *buffer)
{
    release(buffer);
    *buffer = (struct buffer){.own_pages = buffer->own_pages};
}
