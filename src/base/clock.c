#include "base/clock.h"

#include <time.h>

static uint64_t milliseconds(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

uint64_t clock_steady_ms(void)
{
    return milliseconds(CLOCK_BOOTTIME);
}

struct moment clock_read(void)
{
    return (struct moment){clock_steady_ms(), milliseconds(CLOCK_REALTIME)};
}
