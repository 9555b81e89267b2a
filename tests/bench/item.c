#include "item.h"

#include "base/memory.h"

char *item_make_filler(uint32_t length)
{
    char *filler = memory_allocate(length);
    uint64_t random = 0;
    for (size_t i = 0; i < length; i++)
        filler[i] = (char)('a' + random_below(&random, 26));
    return filler;
}
