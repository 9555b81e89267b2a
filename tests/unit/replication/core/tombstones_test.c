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

static void add(struct tombstones *tombstones, unsigned number, uint64_t version)
{
    struct change removal = removal_of(number, version);
    tombstones_add(tombstones, &removal, version);
}

static uint64_t find(struct tombstones *tombstones, unsigned number)
{
    struct change change = removal_of(number, 0);
    return tombstones_find(tombstones, &change);
}

static bool covers(const struct tombstones *tombstones, unsigned number, uint64_t version)
{
    struct lost_tombstones lost = tombstones_lost(tombstones);
    struct change change = removal_of(number, version);
    return lost_tombstones_cover(&lost, &change.entry);
}

static void list_removal(void *context, const struct change *removal)
{
    spool_print(context, "%.*s@%u ", removal->entry.key_length, removal->entry.key,
                (unsigned)removal->entry.version);
}

static void assert_visits(const struct tombstones *tombstones, uint64_t since, const char *expected)
{
    struct spool list = {0};
    tombstones_visit(tombstones, since, list_removal, &list);
    spool_append(&list, "", 1);
    ck_assert_str_eq(buffer_front(&list.bytes), expected);
    spool_free(&list);
}

START_TEST(a_removal_is_kept_until_it_is_acknowledged)
{
    struct tombstones tombstones;
    tombstones_init(&tombstones, BUDGET);
    add(&tombstones, 1, 10);
    add(&tombstones, 2, 20);
    add(&tombstones, 1, 30);

    ck_assert(find(&tombstones, 1) == 30 && find(&tombstones, 2) == 20 &&
              find(&tombstones, 0) == 0);
    assert_visits(&tombstones, 0, "1@10 2@20 1@30 ");
    assert_visits(&tombstones, 20, "1@30 ");
    tombstones_trim(&tombstones, 20);
    ck_assert(find(&tombstones, 1) == 30 && find(&tombstones, 2) == 0);
    tombstones_trim(&tombstones, 30);
    ck_assert(find(&tombstones, 1) == 0 && tombstones_bytes(&tombstones) == 0);
    assert_visits(&tombstones, 0, "");
    tombstones_destroy(&tombstones);
}
END_TEST

START_TEST(the_lost_tombstones_cover_the_lost_keys_until_it_is_acknowledged)
{
    struct tombstones tombstones;
    unsigned count = 0;

    tombstones_init(&tombstones, BUDGET);
    for (; tombstones_lost(&tombstones).version == 0; count++)
        add(&tombstones, count, 100 + count);
    uint64_t version = tombstones_lost(&tombstones).version;

    ck_assert_uint_gt(count, BUDGET / 64);
    ck_assert(find(&tombstones, 0) == 0 && covers(&tombstones, 0, version));
    ck_assert(!covers(&tombstones, 0, version + 1));
    ck_assert(!covers(&tombstones, count - 1, 1) && !covers(&tombstones, count, 1));
    tombstones_trim(&tombstones, version - 1);
    ck_assert(covers(&tombstones, 0, 1));
    tombstones_trim(&tombstones, version);
    ck_assert(!covers(&tombstones, 0, 1));

    /* The next filter starts with a clean filter. */
    for (version = 1000; tombstones_lost(&tombstones).version == 0; version++)
        add(&tombstones, count, version);
    ck_assert(!covers(&tombstones, 0, 1));
    tombstones_destroy(&tombstones);
}
END_TEST

START_TEST(losing_all_covers_every_key)
{
    struct tombstones tombstones;
    tombstones_init(&tombstones, BUDGET);
    tombstones_lose_all(&tombstones, 50, 50);
    ck_assert(covers(&tombstones, 7, 50) && !covers(&tombstones, 7, 51));
    tombstones_trim(&tombstones, 50);
    ck_assert(!covers(&tombstones, 7, 50));
    tombstones_destroy(&tombstones);
}
END_TEST

START_TEST(an_eviction_is_kept_by_its_position_and_removes_by_its_version)
{
    struct tombstones tombstones;
    struct change eviction = removal_of(1, 10);

    tombstones_init(&tombstones, BUDGET);
    tombstones_add(&tombstones, &eviction, 40);
    tombstones_trim(&tombstones, 30);
    ck_assert(find(&tombstones, 1) == 10 && tombstones_position(&tombstones, &eviction) == 40);
    assert_visits(&tombstones, 30, "1@10 ");
    tombstones_trim(&tombstones, 40);
    ck_assert_uint_eq(tombstones_position(&tombstones, &eviction), 0);
    tombstones_destroy(&tombstones);
}
END_TEST

static unsigned count_covered(const struct lost_tombstones *lost, unsigned first, unsigned count)
{
    unsigned covered = 0;
    for (unsigned number = first; number < first + count; number++)
        covered += lost_tombstones_cover(
            lost, &(struct entry){.key = (char *)&number, .key_length = 4, .version = 1});
    return covered;
}

/* The scale that docs/replication.md gives, on the default budget. */
START_TEST(few_other_keys_pass_the_filter_after_millions_of_removals)
{
    static const unsigned removed[] = {3000000, 10000000};
    static const unsigned passing_in_100000[] = {500, 4000};
    struct tombstones tombstones;
    struct buffer folded = {0};
    unsigned number = 0;

    tombstones_init(&tombstones, 16 << 20);
    for (size_t step = 0; step < COUNT_OF(removed); step++) {
        for (; number < removed[step]; number++)
            tombstones_lose(&tombstones,
                            &(struct entry){.key = (char *)&number, .key_length = 4, .version = 1},
                            1);
        struct lost_tombstones lost = tombstones_lost(&tombstones);
        ck_assert_uint_eq(count_covered(&lost, 0, 100000), 100000);
        ck_assert_uint_lt(count_covered(&lost, INT32_MAX, 100000), passing_in_100000[step]);
    }
    struct lost_tombstones narrow = tombstones_lost_for_version_1(&tombstones, &folded);
    ck_assert_uint_eq(narrow.filter_length, WIRE_TAIL_MAX);
    ck_assert_uint_eq(count_covered(&narrow, 0, 100000), 100000);
    buffer_free(&folded);
    tombstones_destroy(&tombstones);
}
END_TEST

/* The filter travels in BEGIN, so its bits are part of version 1 of the wire. */
START_TEST(the_filter_has_its_golden_bits)
{
    char filter[16] = {[1] = 1 << 3, [9] = 1 << 1};
    struct lost_tombstones lost = {.version = 1, .filter = filter, .filter_length = sizeof filter};
    struct entry entry = {.key = "session", .key_length = 7};

    ck_assert(lost_tombstones_cover(&lost, &entry));
    filter[1] = 0;
    ck_assert(!lost_tombstones_cover(&lost, &entry));
}
END_TEST

START_TEST(no_unacknowledged_removal_is_ever_forgotten)
{
    struct tombstones tombstones;
    uint64_t latest[KEYS] = {0};
    uint64_t acknowledged = 0;
    uint64_t random = _i;
    unsigned blurred = 0;

    tombstones_init(&tombstones, BUDGET);
    for (uint64_t version = 1; version <= 20000; version++) {
        unsigned number = random_below(&random, 1 + random_below(&random, KEYS));
        add(&tombstones, number, latest[number] = version);
        if (random_below(&random, 150) == 0) {
            acknowledged = version - random_below(&random, (uint32_t)(version - acknowledged)) / 2;
            tombstones_trim(&tombstones, acknowledged);
        }
        number = random_below(&random, KEYS);
        uint64_t found = find(&tombstones, number);
        EXPECT(tombstones_bytes(&tombstones) <= BUDGET);
        if (latest[number] <= acknowledged)
            EXPECT(found == 0);
        else
            EXPECT(found == latest[number] ||
                   (found == 0 && covers(&tombstones, number, latest[number])));
        blurred += latest[number] > acknowledged && found == 0;
    }
    ck_assert_uint_gt(blurred, 0);
    tombstones_destroy(&tombstones);
}
END_TEST

Suite *tombstones_suite(void)
{
    Suite *suite = suite_create("tombstones");
    TCase *tests = tcase_create("tombstones");
    tcase_add_test(tests, a_removal_is_kept_until_it_is_acknowledged);
    tcase_set_timeout(tests, 60);
    tcase_add_test(tests, an_eviction_is_kept_by_its_position_and_removes_by_its_version);
    tcase_add_test(tests, few_other_keys_pass_the_filter_after_millions_of_removals);
    tcase_add_test(tests, the_lost_tombstones_cover_the_lost_keys_until_it_is_acknowledged);
    tcase_add_test(tests, losing_all_covers_every_key);
    tcase_add_test(tests, the_filter_has_its_golden_bits);
    tcase_add_loop_test(tests, no_unacknowledged_removal_is_ever_forgotten, 0, 4);
    suite_add_tcase(suite, tests);
    return suite;
}
