/* Several threads on one store. ThreadSanitizer sees more here than the assertions do. */
#include <pthread.h>

#include "tests/unit/random.h"
#include "tests/unit/store/rig.h"

#define WORKERS 4
#define ROUNDS 20000
#define KEYS 3000
#define LIMIT (2 * MEBIBYTE)

struct worker {
    pthread_t thread;
    struct rig rig;
    uint64_t seed;
    uint32_t successes;
    void (*step)(struct worker *worker, uint32_t round);
};

static void *work(void *context)
{
    struct worker *worker = context;
    for (uint32_t round = 0; round < ROUNDS; round++)
        worker->step(worker, round);
    buffer_free(&worker->rig.value);
    return NULL;
}

/* Returns the successes of all workers. */
static uint32_t run_workers(struct rig *rig, void (*step)(struct worker *, uint32_t))
{
    struct worker workers[WORKERS];
    uint32_t successes = 0;

    for (unsigned number = 0; number < WORKERS; number++) {
        struct worker *worker = &workers[number];
        *worker = (struct worker){
            .rig = {.store = rig->store, .now = rig->now}, .seed = number, .step = step};
        ck_assert_int_eq(pthread_create(&worker->thread, NULL, work, worker), 0);
    }
    for (unsigned number = 0; number < WORKERS; number++) {
        pthread_join(workers[number].thread, NULL);
        successes += workers[number].successes;
    }
    return successes;
}

static void count_and_add(struct worker *worker, uint32_t round)
{
    struct rig *rig = &worker->rig;
    EXPECT(RUN(rig, INCREMENT, "count", .delta = 1).status == STATUS_OK);
    worker->successes += RUN(rig, ADD, rig_key(rig, round), TEXT("mine")).status == STATUS_OK;
}

START_TEST(increments_add_up_and_each_add_has_one_winner)
{
    struct rig rig = rig_open(16 * MEBIBYTE);
    RUN(&rig, SET, "count", TEXT("0"));
    ck_assert_uint_eq(run_workers(&rig, count_and_add), ROUNDS);
    ck_assert_uint_eq(RUN(&rig, INCREMENT, "count").number, WORKERS * ROUNDS);
    rig_close(&rig);
}
END_TEST

/* What the daemon's other threads and its operator do meanwhile. */
static void administer(struct worker *worker)
{
    static pthread_mutex_t tidying = PTHREAD_MUTEX_INITIALIZER;
    struct rig *rig = &worker->rig;
    uint32_t choice = random_below(&worker->seed, 100);

    if (choice == 0) {
        RUN(rig, FLUSH, NULL, .expiry = 3 * random_below(&worker->seed, 2));
    } else if (choice < 10) {
        rig_pass_seconds(rig, 1);
    } else if (choice < 20) {
        EXPECT(store_set_memory_limit(rig->store, LIMIT >> random_below(&worker->seed, 2)));
    } else if (choice < 30) {
        store_reassign(rig->store, -1, 0);
    } else if (choice < 40) {
        rig_digest(rig);
    } else if (choice < 60) {
        /* A touch may overdraw the limit by a mebibyte. */
        EXPECT(rig_stats(rig).allocated_bytes <= LIMIT + MEBIBYTE);
    } else {
        pthread_mutex_lock(&tidying);
        store_maintain(rig->store);
        pthread_mutex_unlock(&tidying);
    }
}

static void hammer(struct worker *worker, uint32_t round)
{
    static const uint32_t length_limits[] = {50, 50, 500, 500, 500, 5000, 5000, 30000};
    struct rig *rig = &worker->rig;
    uint64_t *seed = &worker->seed;
    uint32_t number = random_below(seed, KEYS);
    uint32_t choice = random_below(seed, 10);

    if (round % 100 == 0) {
        administer(worker);
    } else if (choice < 4) {
        uint32_t limit = length_limits[random_below(seed, COUNT_OF(length_limits))];
        uint32_t length = random_below(seed, limit);
        EXPECT(rig_put(rig, number, length, random_below(seed, 5)) == STATUS_OK);
    } else if (choice < 8) {
        worker->successes += rig_read_range(rig, number, 1);
    } else if (choice < 9) {
        RUN(rig, GET, rig_key(rig, number), .options = WITH_TOUCH, .expiry = 3);
    } else {
        RUN(rig, DELETE, rig_key(rig, number));
    }
}

START_TEST(a_tiny_store_takes_every_write_and_damages_no_item)
{
    struct store_options options = rig_options(LIMIT);
    options.growth_factor = 2; /* so that there are more pages than classes */
    struct rig rig = rig_open_with(options);
    ck_assert_uint_gt(run_workers(&rig, hammer), 1000);
    struct store_stats stats = rig_stats(&rig);
    ck_assert(stats.total.evicted > 0 && stats.total.reclaimed > 0 && stats.pages_moved > 0);
    rig_close(&rig);
}
END_TEST

Suite *store_threads_suite(void)
{
    Suite *suite = suite_create("store_threads");
    TCase *tests = tcase_create("threads");
    tcase_set_tags(tests, "concurrent");
    tcase_add_test(tests, increments_add_up_and_each_add_has_one_winner);
    tcase_add_test(tests, a_tiny_store_takes_every_write_and_damages_no_item);
    suite_add_tcase(suite, tests);
    return suite;
}
