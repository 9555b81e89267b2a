#include "options/memory_limits.h"

#include <inttypes.h>
#include <pthread.h>
#include <sys/resource.h>

#include "base/log.h"
#include "base/memory.h"

#define MEBIBYTE (UINT64_C(1) << 20)
/* The sizing rule's fixed part, apart from replication's two buffers. */
#define FIXED_BYTES (16 * MEBIBYTE)
#define HAS_32_BITS (SIZE_MAX == UINT32_MAX)
/* What a 32-bit process can count on, of the 3 GiB that its kernel leaves it. */
#define SPACE_OF_32_BITS (2560 * MEBIBYTE)
/* The address space that glibc reserves for each thread's heap. */
#define THREAD_HEAP_BYTES ((HAS_32_BITS ? 1 : 64) * MEBIBYTE)
/* The index is allowed one byte for this many of -m. */
#define BYTES_PER_INDEX_BYTE 8

static uint64_t stack_bytes(void)
{
    pthread_attr_t attributes;
    size_t size = 0;

    if (pthread_attr_init(&attributes) == 0) {
        pthread_attr_getstacksize(&attributes, &size);
        pthread_attr_destroy(&attributes);
    }
    return size;
}

static uint64_t soft_limit(int resource)
{
    struct rlimit limit;
    bool is_set = getrlimit(resource, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY;
    return is_set ? limit.rlim_cur : UINT64_MAX;
}

static uint64_t ceiling_under(uint64_t allowed, const char *name, const char *remedy,
                              const struct options *options, uint64_t overhead)
{
    if (allowed == UINT64_MAX)
        return UINT64_MAX;

    uint64_t wanted = options->store.memory_limit;
    uint64_t ceiling =
        (allowed - SMALLER(allowed, overhead)) / (BYTES_PER_INDEX_BYTE + 1) * BYTES_PER_INDEX_BYTE;
    if (wanted > ceiling)
        log_warning(
            "-m %" PRIu64 " needs %" PRIu64 " MiB and %s allows %" PRIu64 ": lower -m or -t, or %s",
            wanted / MEBIBYTE, (wanted + wanted / BYTES_PER_INDEX_BYTE + overhead) / MEBIBYTE + 1,
            name, allowed / MEBIBYTE, remedy);
    return ceiling;
}

uint64_t memory_limits_ceiling(const struct options *options)
{
    const struct replication_options *replication = &options->replication;
    uint64_t threads =
        (uint64_t)options->server.threads + replication->enabled + (options->metrics.port != 0);
    /* A node without replication has what the buffers would take for its clients. */
    uint64_t data =
        FIXED_BYTES + replication->log_bytes + replication->removal_bytes + threads * stack_bytes();
    uint64_t space = data + (threads + 1) * THREAD_HEAP_BYTES;
    uint64_t by_data = ceiling_under(soft_limit(RLIMIT_DATA), "the data limit (ulimit -d)",
                                     "raise the limit", options, data);
    uint64_t by_space = ceiling_under(soft_limit(RLIMIT_AS), "the address space limit (ulimit -v)",
                                      "raise the limit", options, space);
    uint64_t by_bits =
        ceiling_under(HAS_32_BITS ? SPACE_OF_32_BITS : UINT64_MAX, "a 32-bit address space",
                      "use a 64-bit build", options, space);

    return SMALLER(SMALLER(by_data, by_space), by_bits);
}
