#include "base/thread.h"

#include <pthread.h>
#include <stdint.h>
#include <sys/syscall.h>
#include <unistd.h>

#define SLICE_NANOSECONDS 300000

/* The kernel's struct sched_attr, which glibc has only from 2.41. */
struct scheduling {
    uint32_t size;
    uint32_t policy;
    uint64_t flags;
    int32_t nice;
    uint32_t priority;
    uint64_t runtime;
    uint64_t deadline;
    uint64_t period;
};

void thread_set_up(const char *name)
{
    struct scheduling scheduling = {0};

    pthread_setname_np(pthread_self(), name);
    if (syscall(SYS_sched_getattr, 0, &scheduling, sizeof scheduling, 0) != 0 ||
        scheduling.policy != SCHED_OTHER)
        return;
    scheduling.runtime = SLICE_NANOSECONDS;
    syscall(SYS_sched_setattr, 0, &scheduling, 0);
}
