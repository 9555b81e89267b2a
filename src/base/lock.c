#include "base/lock.h"

#include <sched.h>
#include <time.h>

#define SPINS 100
#define YIELDS 4
#define NAP_NANOSECONDS 20000

static void relax(void)
{
#if defined(__x86_64__) || defined(__i386__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}

void lock_wait(struct lock *lock)
{
    for (unsigned attempt = 0;; attempt++) {
        if (!atomic_load_explicit(&lock->held, memory_order_relaxed) && lock_try(lock))
            return;
        if (attempt < SPINS)
            relax();
        else if (attempt < SPINS + YIELDS)
            sched_yield();
        else
            nanosleep(&(struct timespec){.tv_nsec = NAP_NANOSECONDS}, NULL);
    }
}
