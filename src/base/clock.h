/* The machine's clocks. Code that decides anything is handed a reading, so that tests can make up
 * their own. Any thread. */
#ifndef BASE_CLOCK_H
#define BASE_CLOCK_H

#include <stdint.h>

struct moment {
    uint64_t steady_ms; /* never stepped, and counts time spent suspended */
    uint64_t wall_ms;   /* Unix time, which the operator may step */
};

struct moment clock_read(void);
uint64_t clock_steady_ms(void);

/* How far one clock is ahead of another, to the nearest second. */
static inline int64_t clock_lead_seconds(int64_t one_ms, int64_t other_ms)
{
    int64_t lead_ms = one_ms - other_ms;
    return (lead_ms + (lead_ms < 0 ? -500 : 500)) / 1000;
}

#endif
