#include "base/buffer.h"

#include <stdlib.h>

#include "base/memory.h"

#define FIRST_CAPACITY 256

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
    buffer->capacity = LARGER(buffer->capacity + buffer->capacity / 2, held + length + 1);
    buffer->capacity = LARGER(buffer->capacity, FIRST_CAPACITY);
    buffer->bytes = memory_resize(buffer->bytes, buffer->capacity);
}

void buffer_free(struct buffer *buffer)
{
    free(buffer->bytes);
    *buffer = (struct buffer){0};
}
