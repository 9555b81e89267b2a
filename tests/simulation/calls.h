/* A history as clients see it. Each value is a number that names the call which stored it, plus the
 * increments since. 0 stands for a miss. */
#ifndef TESTS_SIMULATION_CALLS_H
#define TESTS_SIMULATION_CALLS_H

#include "store/store.h"

/* Of one key in one round. */
#define CALLS_MAX 1024
#define VALUE_STEP 100000

struct node;
struct world;

struct call {
    struct node *origin;
    uint32_t number;
    uint32_t pipeline; /* calls that share one run in order; 0 for none */
    unsigned key;
    uint8_t operation;
    bool taken; /* the node has run or forwarded it, and not refused it */
    bool succeeded;
    uint64_t shown;    /* the value in its reply */
    uint64_t sent;     /* as world->instant counts */
    uint64_t answered; /* the same; NEVER if it is in doubt, and so may run later or not at all */
    uint64_t answered_ms;
};

static inline bool call_stores(const struct call *call)
{
    return call->operation == OPERATION_SET || call->operation == OPERATION_ADD;
}

static inline uint64_t call_value(const struct call *call)
{
    return ((uint64_t)call->number + 1) * VALUE_STEP;
}

/* ---- calls.c ---- */

/* Returns the number of a new, random call. */
uint32_t calls_add(struct node *node, uint32_t pipeline);
struct command calls_command(const struct world *world, uint32_t number, char *value);
/* The context is the call. */
void calls_take_result(void *context, const struct result *result);
/* As its reply leaves the node. */
void calls_release(struct world *world, uint32_t number);
/* From now on, each key may vanish once. */
void calls_allow_loss(struct node *node);
/* Adds a read of each key, straight from the node's store. */
void calls_read_store(struct node *node);

/* ---- linearizable.c ---- */

/* Checks the key's calls from `first` on, which begin with that value, and returns the value that
 * they end with. With `may_miss`, any call may fail to find the item. */
uint64_t linearizable_check(struct world *world, unsigned key, uint32_t first, uint64_t value,
                            bool may_miss);

#endif
