#include "options/memory_limits.h"

#include <inttypes.h>
#include <pthread.h>
#include <sys/resource.h>

#include "base/log.h"
#include "base/memory.h"

#define MEBIBYTE (UINT64_C(1) << 20)
/* The sizing rule's fixed part, apart from replication's two buffers. */
#define FIXED_BYTES (16 * MEBIBYTE)
/* The address space that glibc reserves for each thread's heap. */
#define THREAD_HEAP_BYTES (64 * MEBIBYTE)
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

static uint64_t ceiling_under(int resource, const char *name, const struct options *options,
                              uint64_t overhead)
{
    struct rlimit limit;
    if (getrlimit(resource, &limit) != 0 || limit.rlim_cur == RLIM_INFINITY)
        return UINT64_MAX;

    uint64_t allowed = limit.rlim_cur;
    uint64_t wanted = options->store.memory_limit;
    uint64_t ceiling =
        (allowed - SMALLER(allowed, overhead)) / (BYTES_PER_INDEX_BYTE + 1) * BYTES_PER_INDEX_BYTE;
    if (wanted > ceiling)
        log_warning("-m %" PRIu64 " needs %" PRIu64 " MiB and %s allows %" PRIu64
                    ": lower -m or -t, or raise the limit",
                    wanted / MEBIBYTE,
                    (wanted + wanted / BYTES_PER_INDEX_BYTE + overhead) / MEBIBYTE + 1, name,
                    allowed / MEBIBYTE);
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
    uint64_t by_data = ceiling_under(RLIMIT_DATA, "the data limit (ulimit -d)", options, data);
    uint64_t by_space = ceiling_under(RLIMIT_AS, "the address space limit (ulimit -v)", options,
                                      data + (threads + 1) * THREAD_HEAP_BYTES);

    return SMALLER(by_data, by_space);
}
