#include "base/memory.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "base/log.h"

static void *checked(void *memory, size_t size)
{
    if (memory == NULL) {
        log_warning("out of memory: the system refused %zu bytes", size);
        abort();
    }
    return memory;
}

void *memory_allocate(size_t size)
{
    size_t rounded = (size / CACHE_LINE + (size % CACHE_LINE != 0 || size == 0)) * CACHE_LINE;
    return memset(checked(aligned_alloc(CACHE_LINE, rounded), size), 0, rounded);
}

void *memory_reserve(size_t size)
{
    return checked(calloc(1, LARGER(size, 1)), size);
}

void *memory_resize(void *memory, size_t size)
{
    return checked(realloc(memory, LARGER(size, 1)), size);
}

void *memory_map(size_t size)
{
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    return checked(memory == MAP_FAILED ? NULL : memory, size);
}

void memory_unmap(void *memory, size_t size)
{
    munmap(memory, size);
}

char *memory_duplicate(const char *text)
{
    return checked(strdup(text), strlen(text));
}
