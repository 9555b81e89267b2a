/* A spin lock, for critical sections that usually last well under a microsecond. A zeroed one is
 * unlocked. A waiter spins briefly and then sleeps, so that it cannot starve the holder when there
 * are more threads than cores. */
#ifndef BASE_LOCK_H
#define BASE_LOCK_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

struct lock {
    atomic_bool held;
};

void lock_wait(struct lock *lock);

static inline bool lock_try(struct lock *lock)
{
    return !atomic_exchange_explicit(&lock->held, true, memory_order_acquire);
}

static inline void lock_acquire(struct lock *lock)
{
    if (!lock_try(lock))
        lock_wait(lock);
}

static inline void lock_release(struct lock *lock)
{
    atomic_store_explicit(&lock->held, false, memory_order_release);
}

/* Raises the number to that value, unless it is higher. */
static inline void atomic_raise(_Atomic uint64_t *number, uint64_t value)
{
    uint64_t seen = *number;
    while (seen < value && !atomic_compare_exchange_weak(number, &seen, value))
        continue;
}

#endif
