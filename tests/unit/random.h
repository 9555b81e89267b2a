/* Seeded pseudo-random numbers (Knuth's 64-bit linear congruence), so that a failure repeats. */
#ifndef TESTS_UNIT_RANDOM_H
#define TESTS_UNIT_RANDOM_H

#include <stddef.h>
#include <stdint.h>

/* The state starts as any seed. */
static inline uint32_t random_below(uint64_t *state, uint32_t limit)
{
    *state = *state * 6364136223846793005U + 1442695040888963407U;
    return (uint32_t)((*state >> 32) * limit >> 32);
}

static inline void random_fill(uint64_t *state, char *bytes, size_t length)
{
    for (size_t index = 0; index < length; index++)
        bytes[index] = (char)random_below(state, 256);
}

#endif
