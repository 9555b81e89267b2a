#include "base/memory.h"
#include "replication/core/tombstones.h"

#include <stdio.h>

#include "tests/unit/random.h"
#include "tests/unit/store/rig.h"

#define BUDGET 4096
#define KEYS 200

/* Key lengths vary, and keys share chains. The key lasts until the next call. */
static struct change removal_of(unsigned number, uint64_t version)
{
    static char key[KEY_MAX_LENGTH + 1];
    int length = snprintf(key, sizeof key, "%0*u", number % 50 == 49 ? KEY_MAX_LENGTH : 1, number);
    return (struct change){
        .kind = CHANGE_REMOVE,
        .hash = number / 3,
        .entry = {.key = key, .key_length = (uint8_t)length, .version = version}};
}

static void add(struct removals *removals, unsigned number, uint64_t version)
{
    struct change removal = removal_of(number, version);
    removals_add(removals, &removal, version);
}

static uint64_t find(const struct removals *removals, unsigned number)
{
    struct change change = removal_of(number, 0);
    return removals_find(removals, &change);
}

static bool covers(const struct removals *removals, unsigned number, uint64_t version)
{
    struct horizon horizon = removals_horizon(removals);
    struct change change = removal_of(number, version);
    return horizon_covers(&horizon, &change.entry);
}

static void list_removal(void *context, const struct change *removal)
{
    spool_print(context, "%.*s@%u ", removal->entry.key_length, removal->entry.key,
                (unsigned)removal->entry.version);
}

static void assert_visits(const struct removals *removals, uint64_t since, const char *expected)
{
    struct spool list = {0};
    removals_visit(removals, since, list_removal, &list);
    spool_append(&list, "", 1);
    ck_assert_str_eq(buffer_front(&list.bytes), expected);
    spool_free(&list);
}

START_TEST(a_removal_is_kept_until_it_is_acknowledged)
{
    struct removals removals;
    removals_init(&removals, BUDGET);
    add(&removals, 1, 10);
    add(&removals, 2, 20);
    add(&removals, 1, 30);

    ck_assert(find(&removals, 1) == 30 && find(&removals, 2) == 20 && find(&removals, 0) == 0);
    assert_visits(&removals, 0, "1@10 2@20 1@30 ");
    assert_visits(&removals, 20, "1@30 ");
    removals_trim(&removals, 20);
    ck_assert(find(&removals, 1) == 30 && find(&removals, 2) == 0);
    removals_trim(&removals, 30);
    ck_assert(find(&removals, 1) == 0 && removals_bytes(&removals) == 0);
    assert_visits(&removals, 0, "");
    removals_destroy(&removals);
}
END_TEST

START_TEST(the_horizon_covers_the_lost_keys_until_it_is_acknowledged)
{
    struct removals removals;
    unsigned count = 0;

    removals_init(&removals, BUDGET);
    for (; removals_horizon(&removals).version == 0; count++)
        add(&removals, count, 100 + count);
    uint64_t lost = removals_horizon(&removals).version;

    ck_assert_uint_gt(count, BUDGET / 64);
    ck_assert(find(&removals, 0) == 0 && covers(&removals, 0, lost));
    ck_assert(!covers(&removals, 0, lost + 1));
    ck_assert(!covers(&removals, count - 1, 1) && !covers(&removals, count, 1));
    removals_trim(&removals, lost - 1);
    ck_assert(covers(&removals, 0, 1));
    removals_trim(&removals, lost);
    ck_assert(!covers(&removals, 0, 1));

    /* The next horizon starts with a clean filter. */
    for (uint64_t version = 1000; removals_horizon(&removals).version == 0; version++)
        add(&removals, count, version);
    ck_assert(!covers(&removals, 0, 1));
    removals_destroy(&removals);
}
END_TEST

START_TEST(losing_all_covers_every_key)
{
    struct removals removals;
    removals_init(&removals, BUDGET);
    removals_lose_all(&removals, 50, 50);
    ck_assert(covers(&removals, 7, 50) && !covers(&removals, 7, 51));
    removals_trim(&removals, 50);
    ck_assert(!covers(&removals, 7, 50));
    removals_destroy(&removals);
}
END_TEST

START_TEST(an_eviction_is_kept_by_its_position_and_removes_by_its_version)
{
    struct removals removals;
    struct change eviction = removal_of(1, 10);

    removals_init(&removals, BUDGET);
    removals_add(&removals, &eviction, 40);
    removals_trim(&removals, 30);
    ck_assert(find(&removals, 1) == 10 && removals_position(&removals, &eviction) == 40);
    assert_visits(&removals, 30, "1@10 ");
    removals_trim(&removals, 40);
    ck_assert_uint_eq(removals_position(&removals, &eviction), 0);
    removals_destroy(&removals);
}
END_TEST

static unsigned count_covered(const struct horizon *horizon, unsigned first, unsigned count)
{
    unsigned covered = 0;
    for (unsigned number = first; number < first + count; number++)
        covered += horizon_covers(
            horizon, &(struct entry){.key = (char *)&number, .key_length = 4, .version = 1});
    return covered;
}

/* The scale that docs/replication.md gives, on the default budget. */
START_TEST(few_other_keys_pass_the_filter_after_millions_of_removals)
{
    static const unsigned removed[] = {3000000, 10000000};
    static const unsigned passing_in_100000[] = {500, 4000};
    struct removals removals;
    struct buffer folded = {0};
    unsigned number = 0;

    removals_init(&removals, 16 << 20);
    for (size_t step = 0; step < COUNT_OF(removed); step++) {
        for (; number < removed[step]; number++)
            removals_lose(&removals,
                          &(struct entry){.key = (char *)&number, .key_length = 4, .version = 1},
                          1);
        struct horizon horizon = removals_horizon(&removals);
        ck_assert_uint_eq(count_covered(&horizon, 0, 100000), 100000);
        ck_assert_uint_lt(count_covered(&horizon, INT32_MAX, 100000), passing_in_100000[step]);
    }
    struct horizon narrow = removals_narrow_horizon(&removals, &folded);
    ck_assert_uint_eq(narrow.filter_length, WIRE_TAIL_MAX);
    ck_assert_uint_eq(count_covered(&narrow, 0, 100000), 100000);
    buffer_free(&folded);
    removals_destroy(&removals);
}
END_TEST

/* The filter travels in BEGIN, so its bits are part of version 1 of the wire. */
START_TEST(the_filter_has_its_golden_bits)
{
    char filter[16] = {[1] = 1 << 3, [9] = 1 << 1};
    struct horizon horizon = {.version = 1, .filter = filter, .filter_length = sizeof filter};
    struct entry entry = {.key = "session", .key_length = 7};

    ck_assert(horizon_covers(&horizon, &entry));
    filter[1] = 0;
    ck_assert(!horizon_covers(&horizon, &entry));
}
END_TEST

START_TEST(no_unacknowledged_removal_is_ever_forgotten)
{
    struct removals removals;
    uint64_t latest[KEYS] = {0};
    uint64_t acknowledged = 0;
    uint64_t random = _i;
    unsigned blurred = 0;

    removals_init(&removals, BUDGET);
    for (uint64_t version = 1; version <= 20000; version++) {
        unsigned number = random_below(&random, 1 + random_below(&random, KEYS));
        add(&removals, number, latest[number] = version);
        if (random_below(&random, 150) == 0) {
            acknowledged = version - random_below(&random, (uint32_t)(version - acknowledged)) / 2;
            removals_trim(&removals, acknowledged);
        }
        number = random_below(&random, KEYS);
        uint64_t found = find(&removals, number);
        EXPECT(removals_bytes(&removals) <= BUDGET);
        if (latest[number] <= acknowledged)
            EXPECT(found == 0);
        else
            EXPECT(found == latest[number] ||
                   (found == 0 && covers(&removals, number, latest[number])));
        blurred += latest[number] > acknowledged && found == 0;
    }
    ck_assert_uint_gt(blurred, 0);
    removals_destroy(&removals);
}
END_TEST

Suite *removals_suite(void)
{
    Suite *suite = suite_create("removals");
    TCase *tests = tcase_create("removals");
    tcase_add_test(tests, a_removal_is_kept_until_it_is_acknowledged);
    tcase_set_timeout(tests, 60);
    tcase_add_test(tests, an_eviction_is_kept_by_its_position_and_removes_by_its_version);
    tcase_add_test(tests, few_other_keys_pass_the_filter_after_millions_of_removals);
    tcase_add_test(tests, the_horizon_covers_the_lost_keys_until_it_is_acknowledged);
    tcase_add_test(tests, losing_all_covers_every_key);
    tcase_add_test(tests, the_filter_has_its_golden_bits);
    tcase_add_loop_test(tests, no_unacknowledged_removal_is_ever_forgotten, 0, 4);
    suite_add_tcase(suite, tests);
    return suite;
}
