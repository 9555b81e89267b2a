/* Allocation for bookkeeping, whose size is bounded and whose failure has no remedy: these end the
 * process with a message. Items and blobs do not use them. */
#ifndef BASE_MEMORY_H
#define BASE_MEMORY_H

#include <stddef.h>

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define SMALLER(a, b) ((a) < (b) ? (a) : (b))
#define LARGER(a, b) ((a) > (b) ? (a) : (b))
#define ROUND_UP(number, unit) (((number) + (unit)-1) / (unit) * (unit))
#define CACHE_LINE 64

/* Zeroed and aligned to a cache line. Give it back with free(). */
__attribute__((returns_nonnull)) void *memory_allocate(size_t size);
/* Zeroed too, but a large one takes memory only as it is used. */
__attribute__((returns_nonnull)) void *memory_reserve(size_t size);
__attribute__((returns_nonnull)) void *memory_resize(void *memory, size_t size);
/* Pages of its own, which memory_unmap gives back to the system at once. The heap would keep them.
 * They are zeroed, and take memory only as they are used. */
__attribute__((returns_nonnull)) void *memory_map(size_t size);
void memory_unmap(void *memory, size_t size);
__attribute__((returns_nonnull)) char *memory_duplicate(const char *text);

#endif
