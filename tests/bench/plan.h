/* What one run of the load generator does: its command line, parsed. Constant once parsed. */
#ifndef BENCH_PLAN_H
#define BENCH_PLAN_H

#include <stdint.h>

enum protocol {
    PROTOCOL_TEXT,
    PROTOCOL_BINARY,
    PROTOCOL_META,
    PROTOCOL_RESP,
};

enum pattern {
    PATTERN_UNIFORM,
    PATTERN_SEQUENTIAL,
    PATTERN_ZIPF,
    PATTERN_SCANS,  /* Zipf, but the last fifth of each period reads keys that never return */
    PATTERN_MOVING, /* Zipf, and each period another tenth of the keys is the most popular */
};

/* The two mixes run from 10 B to 500 kB. They differ in what each doubling of size has as much of
 * as any other. */
enum sizes {
    SIZES_FIXED,
    SIZES_EQUAL_BYTES,
    SIZES_EQUAL_ITEMS,
};

/* Every field but the last is a number, so that one table can fill and explain them. */
struct plan {
    uint32_t port;
    uint32_t slave_port;
    uint32_t protocol;
    uint32_t connections;
    uint32_t depth;
    uint32_t multi_get;
    uint32_t sets;
    uint32_t keys;
    uint32_t first_key;
    uint32_t pattern;
    uint32_t period;
    uint32_t value_size;
    uint32_t sizes;
    uint32_t ttl;
    uint32_t may_refuse;
    uint32_t look_aside;
    uint32_t canned;
    uint32_t milliseconds;
    uint32_t requests;
    uint32_t warm_up;
    uint32_t rest_us;
    uint32_t rate;
    uint32_t seed;
    const char *trace; /* the path of a file of keys, which replaces the pattern; or NULL */
};

/* Ends the process on a wrong argument. */
struct plan plan_parse(int count, char **arguments);

#endif
