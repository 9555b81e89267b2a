#include "item.h"

#include "base/memory.h"

char *item_make_filler(void)
{
    char *filler = memory_allocate(ITEM_VALUE_LIMIT);
    uint64_t random = 0;
    for (size_t i = 0; i < ITEM_VALUE_LIMIT; i++)
        filler[i] = (char)('a' + random_below(&random, 26));
    return filler;
}
