/* The store alone, with no socket, protocol or peer: one thread and two threads in turn, each on
 * its own core and working in batches as a worker does. Prints a line of JSON for each round. */
#include <err.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#include "item.h"
#include "store/store.h"
#include "system.h"

#define BATCH 32
#define VALUE_LENGTH 100
#define THREAD_LIMIT 2

struct trial {
    struct store *store;
    char *filler;
    uint32_t keys;
    uint32_t sets; /* per cent */
    uint32_t milliseconds;
    uint64_t random;
};

struct slot {
    struct command command;
    char key[ITEM_KEY_LENGTH];
    char value[VALUE_LENGTH]; /* what a set stores and a get must find */
};

struct runner {
    const struct trial *trial;
    pthread_t thread;
    uint64_t seed;
    double rate;
};

static void prepare(const struct trial *trial, struct slot *slot, uint32_t key, bool set)
{
    struct item item = {.filler = trial->filler, .value_length = VALUE_LENGTH};
    item_stamp(&item, key);
    put_key(slot->key, &item);
    put_value(slot->value, &item);
    slot->command = (struct command){.operation = set ? OPERATION_SET : OPERATION_GET,
                                     .options = set ? 0 : WITH_VALUE,
                                     .key = slot->key,
                                     .key_length = ITEM_KEY_LENGTH,
                                     .value = set ? slot->value : NULL,
                                     .value_length = set ? VALUE_LENGTH : 0};
    store_prepare(trial->store, &slot->command);
}

static void check(void *context, const struct result *result)
{
    const struct slot *slot = context;
    bool right = result->status == STATUS_OK;
    if (right && slot->command.operation == OPERATION_GET)
        right = result->value_length == VALUE_LENGTH &&
                memcmp(result->value, slot->value, VALUE_LENGTH) == 0;
    if (!right)
        errx(1, "wrong result for %.*s, with status %u", (int)ITEM_KEY_LENGTH, slot->key,
             result->status);
}

static void *run(void *context)
{
    struct runner *runner = context;
    const struct trial *trial = runner->trial;
    struct slot slots[BATCH];
    uint64_t random = runner->seed;
    uint64_t hashes[BATCH];
    uint64_t operations = 0;
    uint64_t start = now_ns();
    do {
        for (unsigned i = 0; i < BATCH; i++) {
            bool set = random_below(&random, 100) < trial->sets;
            prepare(trial, &slots[i], random_below(&random, trial->keys), set);
            hashes[i] = slots[i].command.hash;
        }
        store_prefetch(trial->store, hashes, BATCH);
        for (unsigned i = 0; i < BATCH; i++)
            store_execute(trial->store, &slots[i].command, check, &slots[i]);
        operations += BATCH;
    } while (now_ns() < deadline_after(start, trial->milliseconds));
    runner->rate = (double)operations * 1e9 / (double)(now_ns() - start);
    return NULL;
}

/* The `index`th of the cores that this process may use, or all of them if there are too few. */
static cpu_set_t choose_core(unsigned index)
{
    cpu_set_t cores;
    if (sched_getaffinity(0, sizeof cores, &cores) != 0)
        err(1, "sched_getaffinity");
    for (int core = 0; core < CPU_SETSIZE; core++) {
        if (CPU_ISSET(core, &cores) && index-- == 0) {
            CPU_ZERO(&cores);
            CPU_SET(core, &cores);
            break;
        }
    }
    return cores;
}

static double measure(struct trial *trial, unsigned threads)
{
    struct runner runners[THREAD_LIMIT];
    for (unsigned i = 0; i < threads; i++) {
        runners[i] = (struct runner){.trial = trial, .seed = random_next(&trial->random)};
        cpu_set_t core = choose_core(i);
        if (pthread_create(&runners[i].thread, NULL, run, &runners[i]) != 0)
            errx(1, "cannot start a thread");
        pthread_setaffinity_np(runners[i].thread, sizeof core, &core);
    }
    double rate = 0;
    for (unsigned i = 0; i < threads; i++) {
        pthread_join(runners[i].thread, NULL);
        rate += runners[i].rate;
    }
    return rate;
}

static void preload(struct trial *trial)
{
    struct store_options options = {.memory_limit = (64 << 20) + trial->keys * UINT64_C(256),
                                    .item_size_max = 1 << 20,
                                    .chunk_min = 48,
                                    .growth_factor = 1.25};
    trial->store = store_create(&options, clock_read());
    if (trial->store == NULL)
        errx(1, "no memory for the store");
    for (uint32_t key = 0; key < trial->keys; key++) {
        struct slot slot;
        prepare(trial, &slot, key, true);
        store_execute(trial->store, &slot.command, check, &slot);
    }
    while (store_maintain(trial->store))
        continue;
}

int main(int count, char **arguments)
{
    if (count != 5)
        errx(2, "usage: store_threads KEYS PER_CENT_SETS ROUNDS MILLISECONDS");
    uint32_t rounds = parse_number("ROUNDS", arguments[3], 1, 1000);
    struct trial trial = {.keys = parse_number("KEYS", arguments[1], 1, 100000000),
                          .sets = parse_number("PER_CENT_SETS", arguments[2], 0, 100),
                          .milliseconds = parse_number("MILLISECONDS", arguments[4], 1, 600000),
                          .filler = item_make_filler(VALUE_LENGTH)};
    preload(&trial);
    for (uint32_t round = 0; round < rounds; round++) {
        double one = measure(&trial, 1);
        printf("{\"one\": %.0f, \"two\": %.0f}\n", one, measure(&trial, 2));
    }
    store_destroy(trial.store);
    free(trial.filler);
    return 0;
}
