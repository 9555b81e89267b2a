/* What ulimit -d, ulimit -v and a 32-bit address space leave for items. Past any of them, the
 * system refuses memory to the index and to buffers, which have no remedy, so they are checked
 * before the store is made. */
#ifndef OPTIONS_MEMORY_LIMITS_H
#define OPTIONS_MEMORY_LIMITS_H

#include "options/options.h"

/* The largest -m that the limits allow with these options, or UINT64_MAX. If the -m that was asked
 * for is larger, it logs which limit is too low. */
uint64_t memory_limits_ceiling(const struct options *options);

#endif
