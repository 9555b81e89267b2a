/* The store at its limit: eviction, refusal, pages, blobs, the index and the statistics. */
#include "tests/unit/random.h"
#include "tests/unit/store/rig.h"

#define LIMIT (4 * MEBIBYTE)
/* Of 100 bytes: more than the limit holds. */
#define TOO_MANY 50000
/* Above the numbers of the items that a test cares about. */
#define OTHERS 1000000

static struct rig open_refusing(void)
{
    struct store_options options = rig_options(LIMIT);
    options.refuse_when_full = true;
    return rig_open_with(options);
}

static uint32_t fill_until_refused(struct rig *rig, uint32_t length, int64_t expiry)
{
    uint32_t count = 0;
    while (rig_put(rig, count, length, expiry) == STATUS_OK)
        EXPECT(++count < OTHERS);
    return count;
}

START_TEST(a_full_store_evicts_the_old_and_counts_them)
{
    struct rig rig = rig_open(LIMIT);
    rig_put_range(&rig, 0, 2 * TOO_MANY, 100);

    struct store_stats stats = rig_stats(&rig);
    ck_assert_uint_le(stats.allocated_bytes, LIMIT);
    ck_assert_uint_gt(stats.total.requested_bytes, LIMIT * 3 / 4);
    ck_assert_uint_eq(stats.total.stored, 2 * TOO_MANY);
    ck_assert_uint_eq(stats.total.items + stats.total.evicted, stats.total.stored);
    ck_assert_uint_eq(stats.total.evicted_unfetched, stats.total.evicted);
    ck_assert_uint_eq(stats.total.evicted_nonzero, 0);
    ck_assert_uint_eq(rig_read_range(&rig, 0, 5000), 0);
    ck_assert_uint_eq(rig_read_range(&rig, 2 * TOO_MANY - 5000, 5000), 5000);

    store_reset_stats(rig.store);
    struct class_stats total = rig_stats(&rig).total;
    ck_assert(total.evicted == 0 && total.stored == 0 && total.items == stats.total.items);
    rig_close(&rig);
}
END_TEST

static const uint32_t churn_lengths[] = {100, 3000, 50000};

START_TEST(items_that_are_read_outlive_any_churn)
{
    struct rig rig = rig_open(LIMIT);
    uint32_t length = churn_lengths[_i];
    uint32_t batch = LIMIT / 4 / (length + 40);

    rig_put_range(&rig, 0, 3000, 100);
    for (uint32_t round = 0; round < 24; round++) {
        ck_assert_uint_eq(rig_read_range(&rig, 0, 3000), 3000);
        rig_put_range(&rig, OTHERS + round * batch, batch, length);
    }
    ck_assert_uint_gt(rig_stats(&rig).total.evicted, 16 * batch);
    rig_close(&rig);
}
END_TEST

/* As an application does: reads each key, and stores it on a miss. Returns the hits. */
static uint32_t look_aside(struct rig *rig, uint32_t first, uint32_t count, uint32_t length)
{
    uint32_t hits = 0;
    for (uint32_t number = first; number < first + count; number++) {
        if (rig_read_range(rig, number, 1) == 1)
            hits++;
        else
            rig_put_range(rig, number, 1, length);
    }
    return hits;
}

START_TEST(memory_follows_the_values_to_another_size)
{
    struct rig rig = rig_open(LIMIT);
    uint32_t before = churn_lengths[_i];
    uint32_t after = churn_lengths[(_i + 1) % COUNT_OF(churn_lengths)];
    uint32_t count = LIMIT / 2 / (after + 40);

    for (int round = 0; round < 3; round++)
        look_aside(&rig, OTHERS, LIMIT / (before + 40), before);
    for (int round = 0; round < 20 && look_aside(&rig, 0, count, after) < count; round++)
        EXPECT(rig_stats(&rig).allocated_bytes <= LIMIT);
    ck_assert_uint_eq(rig_read_range(&rig, 0, count), count);
    rig_close(&rig);
}
END_TEST

START_TEST(holes_are_gathered_into_pages_before_anything_is_evicted)
{
    struct rig rig = rig_open(LIMIT);
    rig_put_range(&rig, 0, 25000, 100);
    for (uint32_t number = 0; number < 25000; number += 2)
        RUN(&rig, DELETE, rig_key(&rig, number));
    rig_put_range(&rig, OTHERS, 1500, 1000);

    ck_assert_uint_gt(rig_stats(&rig).pages_moved, 0);
    ck_assert_uint_eq(rig_read_range(&rig, 0, 25000), 12500);
    ck_assert_uint_eq(rig_read_range(&rig, OTHERS, 1500), 1500);
    rig_close(&rig);
}
END_TEST

START_TEST(without_automove_a_class_evicts_only_its_own)
{
    struct rig rig = rig_open(LIMIT);
    store_set_automove(rig.store, false);
    rig_put_range(&rig, 0, 10000, 100);
    rig_put_range(&rig, OTHERS, 10000, 1000);
    ck_assert_uint_eq(rig_read_range(&rig, 0, 10000), 10000);
    rig_close(&rig);
}
END_TEST

START_TEST(reassigning_frees_one_page)
{
    struct rig rig = rig_open(LIMIT);
    rig_put_range(&rig, 1, 5000, 100);
    int source = RUN(&rig, GET, rig_key(&rig, 1)).slab_class;
    uint64_t pages = rig_stats(&rig).total.pages;

    ck_assert_int_eq(store_reassign(rig.store, source, source), REASSIGN_SAME_CLASS);
    ck_assert_int_eq(store_reassign(rig.store, source, STORE_CLASS_LIMIT), REASSIGN_BAD_CLASS);
    ck_assert_int_eq(store_reassign(rig.store, source + 1, source), REASSIGN_NO_SPARE);
    ck_assert_int_eq(store_reassign(rig.store, source, source + 1), REASSIGNED);
    ck_assert_int_eq(store_reassign(rig.store, -1, 0), REASSIGNED);
    struct class_stats total = rig_stats(&rig).total;
    ck_assert_uint_eq(total.pages, pages - 2);
    ck_assert_uint_eq(rig_read_range(&rig, 1, 5000), 5000 - total.evicted);
    rig_close(&rig);
}
END_TEST

START_TEST(a_refusing_store_loses_nothing_and_reuses_what_expires)
{
    struct rig rig = open_refusing();
    uint32_t length = churn_lengths[_i];
    uint32_t count = fill_until_refused(&rig, length, 10);

    ck_assert_uint_gt((uint64_t)count * length, LIMIT / 2);
    ck_assert_uint_le(rig_stats(&rig).allocated_bytes, LIMIT);
    ck_assert_uint_eq(rig_stats(&rig).total.out_of_memory, 1);
    ck_assert_uint_eq(rig_read_range(&rig, 0, count), count);
    rig_pass_seconds(&rig, 10);
    rig_put_range(&rig, OTHERS, count - 1, length);
    ck_assert_uint_eq(rig_stats(&rig).total.evicted, 0);
    rig_close(&rig);
}
END_TEST

START_TEST(a_refused_set_leaves_no_old_value)
{
    struct rig rig = open_refusing();
    fill_until_refused(&rig, 100, 0);
    ck_assert_int_eq(rig_put(&rig, 1, 100, 0), STATUS_OK);
    ck_assert_int_eq(rig_put(&rig, 1, 500000, 0), STATUS_NO_MEMORY);
    ck_assert_uint_eq(rig_read_range(&rig, 1, 1), 0);
    rig_close(&rig);
}
END_TEST

/* A touch makes an item carry its token, which takes some lengths into the next class. */
START_TEST(a_full_refusing_store_touches_every_item)
{
    struct rig rig = open_refusing();
    uint32_t count = fill_until_refused(&rig, 60 + 8 * (uint32_t)_i, 10);
    for (uint32_t number = 0; number < count; number++)
        EXPECT(RUN(&rig, GET, rig_key(&rig, number), .options = WITH_TOUCH).status == STATUS_OK);
    rig_pass_seconds(&rig, 10);
    ck_assert_uint_eq(rig_read_range(&rig, 0, count), count);
    rig_close(&rig);
}
END_TEST

START_TEST(no_single_write_evicts_all_that_is_above_a_lowered_limit)
{
    struct rig rig = rig_open(16 * MEBIBYTE);
    rig_put_range(&rig, 0, 100000, 100);
    ck_assert(store_set_memory_limit(rig.store, MEBIBYTE));
    rig_put_range(&rig, OTHERS, 1000, 100);
    ck_assert_uint_gt(store_item_count(rig.store), 99000);
    rig_close(&rig);
}
END_TEST

START_TEST(a_value_larger_than_the_store_evicts_nothing)
{
    struct rig rig = rig_open(MEBIBYTE / 2);
    rig_put_range(&rig, 0, 1000, 100);
    ck_assert_int_eq(rig_put(&rig, OTHERS, 600000, 0), STATUS_NO_MEMORY);
    ck_assert_uint_eq(rig_read_range(&rig, 0, 1000), 1000);
    rig_close(&rig);
}
END_TEST

START_TEST(a_blob_is_shared_and_counted_until_its_last_holder_lets_go)
{
    static const char value[100000] = "x";
    struct rig rig = rig_open(LIMIT);
    struct blob *blob = rig_blob(&rig, value, sizeof value);

    RUN(&rig, SET, "key", .blob = blob, .value_length = blob->length);
    ck_assert_ptr_eq(RUN(&rig, GET, "key", .options = WITH_VALUE | WITH_TOUCH).blob, blob);
    RUN(&rig, PREPEND, "key", TEXT("y"));
    ck_assert_str_eq(rig_get(&rig, "key"), "yx");
    ck_assert(piece_bytes(&blob->first)[0] == 'x' && blob->references == 1);
    RUN(&rig, DELETE, "key");
    ck_assert_uint_ge(rig_stats(&rig).allocated_bytes, sizeof value);
    blob_release(blob);
    ck_assert_uint_eq(rig_stats(&rig).allocated_bytes, 0);
    rig_close(&rig);
}
END_TEST

/* Every length near one at which a piece is full, and some others. */
START_TEST(a_blob_of_any_length_holds_its_bytes_and_wastes_little)
{
    static char value[200000];
    static char copy[sizeof value];
    struct rig rig = rig_open(LIMIT);
    uint64_t seed = 1;

    random_fill(&seed, value, sizeof value);
    for (uint32_t length = BLOB_MIN_LENGTH; length < sizeof value;
         length += length < 21000 || (length > 65000 && length < 67000) ? 1 : 997) {
        struct blob *blob = store_create_blob(rig.store, length);
        while (blob->filled < length) {
            uint32_t step = 1 + random_below(&seed, length - blob->filled);
            EXPECT(store_fill_blob(rig.store, blob, value + blob->filled, step));
        }
        blob_copy(blob, copy);
        EXPECT(blob->capacity == length && memcmp(copy, value, length) == 0);
        blob_release(blob);
    }
    for (uint32_t number = 0; number < 1000; number++)
        rig_put_range(&rig, number, 1, BLOB_MIN_LENGTH + random_below(&seed, 48000));
    ck_assert_uint_gt(rig_stats(&rig).blob_bytes, LIMIT / 100 * 90);
    rig_close(&rig);
}
END_TEST

START_TEST(pieces_are_gathered_into_pages_around_a_blob_that_is_being_read)
{
    struct rig rig = rig_open(LIMIT);
    rig_put_range(&rig, 0, 180, 20000);
    struct blob *read = blob_retain(RUN(&rig, GET, rig_key(&rig, 0)).blob);
    for (uint32_t number = 0; number < 180; number++) {
        if (number % 4 != 0)
            RUN(&rig, DELETE, rig_key(&rig, number));
    }
    rig_put_range(&rig, OTHERS, 2000, 1000);

    ck_assert_uint_eq(rig_stats(&rig).total.evicted, 0);
    ck_assert_uint_eq(rig_read_range(&rig, 0, 180), 45);
    ck_assert_ptr_eq(RUN(&rig, GET, rig_key(&rig, 0)).blob, read);
    blob_release(read);
    rig_close(&rig);
}
END_TEST

START_TEST(a_blob_that_others_leave_no_room_for_evicts_nothing)
{
    struct rig rig = rig_open(LIMIT);
    struct blob *first = store_create_blob(rig.store, LIMIT / 2);

    rig_put_range(&rig, 0, 25000, 100);
    ck_assert_ptr_null(store_create_blob(rig.store, LIMIT / 2));
    ck_assert_uint_eq(rig_read_range(&rig, 0, 25000), 25000);
    blob_release(first);
    rig_close(&rig);
}
END_TEST

START_TEST(a_counter_may_lie_across_the_pieces_of_a_blob)
{
    static char value[BLOB_MIN_LENGTH + 2];
    static char expected[sizeof value + 1];
    struct rig rig = rig_open(LIMIT);

    memset(expected, ' ', sizeof value);
    expected[0] = '4';
    expected[1] = '2';
    for (size_t start = 0; start < 2100; start++) {
        memset(value, ' ', sizeof value);
        value[start] = '4';
        value[start + 1] = '1';
        RUN(&rig, SET, "key", .value = value, .value_length = sizeof value);
        EXPECT(RUN(&rig, INCREMENT, "key", .delta = 1).number == 42);
    }
    ck_assert(strcmp(rig_get(&rig, "key"), expected) == 0);
    rig_close(&rig);
}
END_TEST

START_TEST(the_limit_can_be_raised_and_lowered)
{
    struct rig rig = rig_open(LIMIT);
    ck_assert(!store_set_memory_limit(rig.store, UINT64_MAX));
    ck_assert(store_set_memory_limit(rig.store, 4 * LIMIT));
    rig_put_range(&rig, 0, TOO_MANY, 100);
    rig_put_range(&rig, OTHERS, 50, 100000);
    ck_assert_uint_eq(rig_stats(&rig).total.evicted, 0);
    ck_assert_uint_eq(rig_read_range(&rig, 7000, 2000), 2000);

    ck_assert(store_set_memory_limit(rig.store, LIMIT / 2));
    rig_tidy(&rig);
    ck_assert_uint_le(rig_stats(&rig).allocated_bytes, LIMIT / 2);
    ck_assert_uint_eq(rig_read_range(&rig, 7000, 2000), 2000);
    rig_close(&rig);
}
END_TEST

static const struct {
    double growth_factor;
    uint32_t chunk_min;
} class_plans[] = {{1.001, 1}, {1.08, 48}, {2, 48}, {1000, 1}, {1.25, 100000}};

START_TEST(every_plan_of_classes_covers_every_length)
{
    struct store_options options = rig_options(LIMIT);
    options.growth_factor = class_plans[_i].growth_factor;
    options.chunk_min = class_plans[_i].chunk_min;
    struct rig rig = rig_open_with(options);

    ck_assert_uint_lt(store_class_count(rig.store), STORE_CLASS_LIMIT);
    for (uint32_t length = 0; length < BLOB_MIN_LENGTH; length += 1 + length / 100) {
        rig_put_range(&rig, 0, 1, length);
        struct result result = RUN(&rig, GET, rig_key(&rig, 0));
        EXPECT(result.size <= rig_class_stats(&rig, result.slab_class).chunk_size);
    }
    rig_close(&rig);
}
END_TEST

static void count_visit(void *context, const struct listing *listing)
{
    uint8_t *visits = context;
    if (listing->entry.flags < OTHERS)
        visits[listing->entry.flags]++;
}

START_TEST(a_walk_meets_each_item_once_while_the_index_grows_and_pages_move)
{
    static uint8_t visits[10000];
    struct rig rig = rig_open(4 * LIMIT);
    rig_put_range(&rig, 0, COUNT_OF(visits), 100);
    uint64_t slots = rig_stats(&rig).index_slots;
    int slab_class = RUN(&rig, GET, rig_key(&rig, 1)).slab_class;
    for (uint32_t number = 0; number < COUNT_OF(visits); number += 2)
        RUN(&rig, DELETE, rig_key(&rig, number));

    for (uint32_t slice = 0; slice < store_slice_count(rig.store); slice++) {
        store_list_slice(rig.store, slice, count_visit, visits);
        rig_put_range(&rig, OTHERS + slice * 1500, 1500, 1);
        store_maintain(rig.store);
        if (slice % 16 == 0)
            EXPECT(store_reassign(rig.store, slab_class, 0) == REASSIGNED);
    }
    ck_assert_uint_ge(rig_stats(&rig).index_slots, 4 * slots);
    for (uint32_t number = 0; number < COUNT_OF(visits); number++)
        EXPECT(visits[number] == number % 2);
    rig_close(&rig);
}
END_TEST

Suite *store_memory_suite(void)
{
    Suite *suite = suite_create("store_memory");
    TCase *tests = tcase_create("memory");
    tcase_add_test(tests, a_full_store_evicts_the_old_and_counts_them);
    tcase_add_loop_test(tests, items_that_are_read_outlive_any_churn, 0, COUNT_OF(churn_lengths));
    tcase_add_loop_test(tests, memory_follows_the_values_to_another_size, 0,
                        COUNT_OF(churn_lengths));
    tcase_add_test(tests, holes_are_gathered_into_pages_before_anything_is_evicted);
    tcase_add_test(tests, without_automove_a_class_evicts_only_its_own);
    tcase_add_test(tests, reassigning_frees_one_page);
    tcase_add_loop_test(tests, a_refusing_store_loses_nothing_and_reuses_what_expires, 0,
                        COUNT_OF(churn_lengths));
    tcase_add_test(tests, a_refused_set_leaves_no_old_value);
    tcase_add_loop_test(tests, a_full_refusing_store_touches_every_item, 0, 4);
    tcase_add_test(tests, a_value_larger_than_the_store_evicts_nothing);
    tcase_add_test(tests, a_blob_is_shared_and_counted_until_its_last_holder_lets_go);
    tcase_add_test(tests, a_blob_of_any_length_holds_its_bytes_and_wastes_little);
    tcase_add_test(tests, pieces_are_gathered_into_pages_around_a_blob_that_is_being_read);
    tcase_add_test(tests, a_blob_that_others_leave_no_room_for_evicts_nothing);
    tcase_add_test(tests, a_counter_may_lie_across_the_pieces_of_a_blob);
    tcase_add_test(tests, the_limit_can_be_raised_and_lowered);
    tcase_add_test(tests, no_single_write_evicts_all_that_is_above_a_lowered_limit);
    tcase_add_loop_test(tests, every_plan_of_classes_covers_every_length, 0, COUNT_OF(class_plans));
    tcase_add_test(tests, a_walk_meets_each_item_once_while_the_index_grows_and_pages_move);
    suite_add_tcase(suite, tests);
    return suite;
}
