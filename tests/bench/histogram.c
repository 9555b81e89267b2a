#include "histogram.h"

#include <stdio.h>

#include "base/memory.h"

#define STEPS (1U << HISTOGRAM_STEP_BITS)

/* A bucket is a shift, and the bits that are left after it. */
void histogram_add(struct histogram *histogram, uint64_t nanoseconds, uint64_t count)
{
    unsigned shift = 63 - HISTOGRAM_STEP_BITS - (unsigned)__builtin_clzll(nanoseconds | STEPS);
    histogram->counts[(uint64_t)shift * STEPS + (nanoseconds >> shift)] += count;
    histogram->total += count;
    histogram->longest_ns = LARGER(histogram->longest_ns, nanoseconds);
}

static uint64_t bucket_top(unsigned bucket)
{
    unsigned shift = bucket < STEPS ? 0 : bucket / STEPS - 1;
    return ((uint64_t)(bucket - shift * STEPS + 1) << shift) - 1;
}

static double percentile_us(const struct histogram *histogram, unsigned per_mille)
{
    unsigned bucket = 0;
    for (uint64_t seen = histogram->counts[0]; seen * 1000 < histogram->total * per_mille;)
        seen += histogram->counts[++bucket];
    return (double)SMALLER(bucket_top(bucket), histogram->longest_ns) / 1000;
}

void histogram_print(const struct histogram *histogram)
{
    printf("\"p50_us\": %.1f, \"p99_us\": %.1f, \"p999_us\": %.1f, \"longest_us\": %.1f}\n",
           percentile_us(histogram, 500), percentile_us(histogram, 990),
           percentile_us(histogram, 999), (double)histogram->longest_ns / 1000);
}
