/* Durations, kept to within 1/64 of their size. All zeros is empty. One thread at a time. */
#ifndef BENCH_HISTOGRAM_H
#define BENCH_HISTOGRAM_H

#include <stdint.h>

#define HISTOGRAM_STEP_BITS 6

struct histogram {
    uint64_t counts[64 << HISTOGRAM_STEP_BITS];
    uint64_t total;
    uint64_t longest_ns;
};

void histogram_add(struct histogram *histogram, uint64_t nanoseconds, uint64_t count);
/* Prints the percentiles, rounded up, as the last members of a JSON object. */
void histogram_print(const struct histogram *histogram);

#endif
