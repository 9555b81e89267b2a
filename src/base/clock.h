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

#endif
