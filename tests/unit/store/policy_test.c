/* Which items a full store keeps. */
#include "tests/unit/store/rig.h"

#define LIMIT (4 * MEBIBYTE)
#define OLD 0
#define LOGINS 1000000
#define LATER 2000000
#define LARGE 3000000
#define LOGIN_COUNT 100
#define LOGIN_LENGTH 1000

static const uint32_t lengths[] = {100, 1000, 9000, 60000};

static struct rig open_like_the_daemon(uint64_t limit)
{
    struct store_options options = rig_options(limit);
    options.growth_factor = 1.08;
    return rig_open_with(options);
}

/* How many values of this length take that part of the limit. */
static uint32_t count_for(double part, uint32_t length)
{
    return (uint32_t)(part * (double)LIMIT / (length * 1.05 + 40));
}

static uint32_t random_below(uint64_t *state, uint32_t bound)
{
    *state = *state * UINT64_C(6364136223846793005) + 1;
    return (uint32_t)((*state >> 32) * bound >> 32);
}

/* Without counting as a use. */
static uint32_t count_held(struct rig *rig, uint32_t first, uint32_t count)
{
    uint32_t held = 0;
    for (uint32_t number = first; number < first + count; number++)
        held += RUN(rig, GET, rig_key(rig, number), .options = WITH_NO_BUMP).status == STATUS_OK;
    return held;
}

/* Leaves the store full of items that have each been read in several epochs. Returns how many. */
static uint32_t fill_with_hot_items(struct rig *rig, uint32_t length)
{
    uint32_t count = count_for(1.1, length);
    for (int round = 0; round < 4; round++) {
        for (uint32_t number = OLD; number < OLD + count; number++) {
            if (rig_read_range(rig, number, 1) == 0) {
                rig_put_range(rig, number, 1, length);
                rig_read_range(rig, number, 1);
            }
        }
    }
    return count;
}

/* Each step writes small items and maybe a large one. They are read some steps later, or never. */
START_TEST(the_newest_items_stay_among_mixed_sizes)
{
    struct rig rig = open_like_the_daemon(4 * LIMIT);
    uint64_t random = (uint64_t)_i;
    uint32_t length = lengths[_i % 3];
    uint32_t batch = 30000 / length;
    bool read = _i % 2;

    for (uint32_t step = 0; step < 250; step++) {
        rig_put_range(&rig, step * batch, batch, length);
        if (random_below(&random, 10) < 6)
            rig_put_range(&rig, LARGE + step, 1, 10000 + random_below(&random, 400000));
        uint32_t first = (step - SMALLER(step, 2)) * batch;
        EXPECT((read ? rig_read_range : count_held)(&rig, first, batch) == batch);
    }
    ck_assert_uint_gt(rig_stats(&rig).total.evicted, 100);
    rig_close(&rig);
}
END_TEST

START_TEST(new_items_outlive_a_hot_set_that_has_gone_idle)
{
    struct rig rig = open_like_the_daemon(LIMIT);
    uint32_t later_length = lengths[_i / 4];
    bool read_once = (_i + _i / 4) % 2;

    fill_with_hot_items(&rig, lengths[_i % 4]);
    rig_put_range(&rig, LOGINS, LOGIN_COUNT, LOGIN_LENGTH);
    if (read_once)
        rig_read_range(&rig, LOGINS, LOGIN_COUNT);
    rig_put_range(&rig, LATER, count_for(0.5, later_length), later_length);
    ck_assert_uint_eq(count_held(&rig, LOGINS, LOGIN_COUNT), LOGIN_COUNT);
    rig_close(&rig);
}
END_TEST

START_TEST(new_items_displace_only_the_idle_part_of_a_hot_set)
{
    struct rig rig = open_like_the_daemon(LIMIT);
    uint32_t length = lengths[_i];
    uint32_t busy = count_for(0.3, length);
    uint32_t batch = count_for(0.02, length);

    fill_with_hot_items(&rig, length);
    rig_put_range(&rig, OLD, busy, length);
    rig_put_range(&rig, LOGINS, LOGIN_COUNT, LOGIN_LENGTH);
    for (uint32_t round = 0; round < 20; round++) {
        EXPECT(rig_read_range(&rig, OLD, busy) == busy);
        rig_put_range(&rig, LATER + round * batch, batch, length);
    }
    ck_assert_uint_eq(count_held(&rig, LOGINS, LOGIN_COUNT), LOGIN_COUNT);
    rig_close(&rig);
}
END_TEST

START_TEST(a_scan_passes_a_hot_set_that_is_still_read)
{
    struct rig rig = open_like_the_daemon(LIMIT);
    uint64_t random = 1;
    uint32_t hot = count_for(0.7, 1000);

    rig_put_range(&rig, OLD, hot, 1000);
    rig_read_range(&rig, OLD, hot);
    for (uint32_t number = 0; number < count_for(3, 1000); number++) {
        rig_put_range(&rig, LATER + number, 1, 1000);
        rig_read_range(&rig, OLD + random_below(&random, hot), 1);
    }
    ck_assert_uint_gt(count_held(&rig, OLD, hot), hot * 95 / 100);
    rig_close(&rig);
}
END_TEST

/* The logins are never written again, so only their misses can tell that probation is too short. */
START_TEST(probation_grows_until_logins_last_to_their_first_read)
{
    struct rig rig = open_like_the_daemon(LIMIT);
    uint64_t random = 1;
    uint32_t hot = fill_with_hot_items(&rig, 1000);
    uint32_t delay = count_for(0.25, 1000);
    uint32_t steps = count_for(6, 1000);
    uint32_t lost = 0;

    for (uint32_t step = 0; step < steps; step++) {
        rig_put_range(&rig, LOGINS + step, 1, 1000);
        rig_read_range(&rig, OLD + random_below(&random, hot), 1);
        bool found = rig_read_range(&rig, LOGINS + step - delay, 1);
        lost += !found && step > steps / 2;
    }
    ck_assert_uint_lt(lost, steps / 2 / 100);
    rig_close(&rig);
}
END_TEST

static void copy_change(void *context, const struct change *change)
{
    struct change copy = *change;
    store_prepare_change(context, &copy);
    EXPECT(store_apply(context, &copy, false) == ARRIVAL_APPLIED);
}

START_TEST(a_copy_evicts_in_the_order_of_the_original)
{
    struct rig master = open_like_the_daemon(LIMIT);
    struct rig slave = open_like_the_daemon(LIMIT);
    uint32_t count = count_for(0.9, 1000);
    uint32_t read = count / 10;

    rig_put_range(&master, OLD, count, 1000);
    rig_read_range(&master, OLD, read);
    for (uint32_t slice = 0; slice < store_slice_count(master.store); slice++)
        store_scan_slice(master.store, slice, 0, copy_change, slave.store);
    rig_put_range(&slave, LATER, count / 2, 1000);

    ck_assert_uint_eq(count_held(&slave, OLD, read), read);
    ck_assert_uint_lt(count_held(&slave, OLD + read, count / 5), count / 20);
    ck_assert_uint_eq(count_held(&slave, OLD + count - count / 4, count / 4), count / 4);
    rig_close(&master);
    rig_close(&slave);
}
END_TEST

/* The slave has room to spare, as one does whose master evicts for it, and no second passes. */
START_TEST(hints_from_a_slave_that_never_evicts_keep_a_key_on_the_master)
{
    struct rig master = open_like_the_daemon(LIMIT);
    struct rig slave = open_like_the_daemon(LIMIT);
    uint32_t window = count_for(0.5, 1000);

    RUN(&master, SET, "key", TEXT("value"));
    RUN(&slave, SET, "key", TEXT("value"));
    for (uint32_t number = 0; number < count_for(8, 1000); number++) {
        rig_put_range(&master, LATER + number, 1, 1000);
        rig_read_range(&master, LATER + number, 1);
        rig_put_range(&slave, LATER + number, 1, 1000);
        RUN(&slave, DELETE, rig_key(&slave, LATER + number - window));
        if (RUN(&slave, GET, "key").warmed)
            store_warm(master.store, "key", 3);
    }
    ck_assert_uint_eq(rig_stats(&slave).total.evicted, 0);
    ck_assert_ptr_nonnull(rig_get(&master, "key"));
    rig_close(&master);
    rig_close(&slave);
}
END_TEST

START_TEST(the_idle_time_stays_exact_for_years)
{
    struct rig rig = open_like_the_daemon(LIMIT);
    const uint32_t day = 24 * 60 * 60;

    RUN(&rig, SET, "key", TEXT("value"));
    for (uint32_t days = 1; days <= 800; days++) {
        rig_pass_seconds(&rig, day);
        rig_tidy(&rig);
        EXPECT(RUN(&rig, GET, "key", .options = WITH_NO_BUMP).idle_seconds == days * day);
    }
    RUN(&rig, GET, "key");
    ck_assert_uint_eq(RUN(&rig, GET, "key").idle_seconds, 0);
    rig_close(&rig);
}
END_TEST

Suite *store_policy_suite(void)
{
    Suite *suite = suite_create("store_policy");
    TCase *tests = tcase_create("policy");
    tcase_add_loop_test(tests, the_newest_items_stay_among_mixed_sizes, 0, 6);
    tcase_add_loop_test(tests, new_items_outlive_a_hot_set_that_has_gone_idle, 0, 16);
    tcase_add_loop_test(tests, new_items_displace_only_the_idle_part_of_a_hot_set, 0,
                        COUNT_OF(lengths));
    tcase_add_test(tests, a_scan_passes_a_hot_set_that_is_still_read);
    tcase_add_test(tests, probation_grows_until_logins_last_to_their_first_read);
    tcase_add_test(tests, a_copy_evicts_in_the_order_of_the_original);
    tcase_add_test(tests, hints_from_a_slave_that_never_evicts_keep_a_key_on_the_master);
    tcase_add_test(tests, the_idle_time_stays_exact_for_years);
    suite_add_tcase(suite, tests);
    return suite;
}
