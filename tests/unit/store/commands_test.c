/* What each command does to one key, and what time does. */
#include "tests/unit/store/rig.h"

#define THIRTY_DAYS (30 * 24 * 60 * 60)

static struct rig rig;

static void open_store(void)
{
    rig = rig_open(8 * MEBIBYTE);
}

static void close_store(void)
{
    rig_close(&rig);
}

START_TEST(a_value_of_any_length_comes_back)
{
    uint32_t limit = store_value_limit(MEBIBYTE, 8);
    for (uint32_t length = 0; length <= BLOB_MIN_LENGTH + 8; length += length < 600 ? 1 : 7) {
        rig_put_range(&rig, length % 3, 1, length);
        EXPECT(rig_read_range(&rig, length % 3, 1) == 1);
    }
    rig_put_range(&rig, 0, 1, limit);
    ck_assert_uint_eq(RUN(&rig, GET, rig_key(&rig, 0)).value_length, limit);
}
END_TEST

START_TEST(the_largest_item_without_a_blob_fits_its_chunk)
{
    static char key[KEY_MAX_LENGTH + 1];
    static char value[BLOB_MIN_LENGTH];
    memset(key, 'k', KEY_MAX_LENGTH);
    memset(value, 'v', sizeof value - 1);

    struct result result = RUN(&rig, SET, key, TEXT(value), .flags = UINT32_MAX,
                               .options = WITH_NEW_CAS, .new_cas = UINT64_MAX);
    ck_assert_uint_le(result.size, rig_class_stats(&rig, result.slab_class).chunk_size);
    result = RUN(&rig, GET, key, .options = WITH_VALUE);
    ck_assert(result.flags == UINT32_MAX && result.cas == UINT64_MAX);
    ck_assert(strcmp(result.value, value) == 0);
}
END_TEST

START_TEST(a_set_that_is_too_large_removes_the_old_value)
{
    rig_put_range(&rig, 0, 1, 10);
    ck_assert_int_eq(rig_put(&rig, 0, store_value_limit(MEBIBYTE, 8) + 1, 0), STATUS_TOO_LARGE);
    ck_assert_uint_eq(rig_read_range(&rig, 0, 1), 0);
}
END_TEST

START_TEST(an_append_that_is_too_large_keeps_the_old_value)
{
    rig_put_range(&rig, 0, 1, store_value_limit(MEBIBYTE, 8));
    ck_assert_int_eq(RUN(&rig, APPEND, rig_key(&rig, 0), TEXT("x")).status, STATUS_NOT_STORED);
    ck_assert_uint_eq(rig_read_range(&rig, 0, 1), 1);
}
END_TEST

START_TEST(a_token_works_once_and_survives_a_touch)
{
    uint64_t token = RUN(&rig, SET, "key", TEXT("a")).cas;
    ck_assert_uint_eq(RUN(&rig, GET, "key", .options = WITH_TOUCH, .expiry = 9).cas, token);
    ck_assert_int_eq(RUN(&rig, SET, "key", TEXT("b"), .options = WITH_CAS, .cas = token).status,
                     STATUS_OK);
    ck_assert_int_eq(RUN(&rig, SET, "key", TEXT("c"), .options = WITH_CAS, .cas = token).status,
                     STATUS_EXISTS);
    ck_assert_int_eq(RUN(&rig, DELETE, "key", .options = WITH_CAS, .cas = token).status,
                     STATUS_EXISTS);
    ck_assert_pstr_eq(rig_get(&rig, "key"), "b");
}
END_TEST

START_TEST(without_tokens_every_swap_fails)
{
    struct store_options options = rig_options(MEBIBYTE);
    options.no_cas = true;
    struct rig plain = rig_open_with(options);
    ck_assert_uint_eq(RUN(&plain, SET, "key", TEXT("a")).cas, 0);
    ck_assert_int_eq(RUN(&plain, SET, "key", TEXT("b"), .options = WITH_CAS).status, STATUS_EXISTS);
    rig_close(&plain);
}
END_TEST

static const struct {
    const char *before;
    int64_t step;
    const char *after; /* NULL when the value is no number */
} counts[] = {
    {"9", 1, "10"},
    {"10", -1, "9 "},
    {"3", -5, "0"},
    {"7  ", 1, "8  "},
    {"18446744073709551614", 1, "18446744073709551615"},
    {"18446744073709551615", 2, "1                   "},
    {"18446744073709551616", 1, NULL},
    {"", 1, NULL},
    {"-1", 1, NULL},
    {"12a", 1, NULL},
};

START_TEST(counters_wrap_upwards_and_stop_at_zero)
{
    int64_t step = counts[_i].step;
    RUN(&rig, SET, "key", TEXT(counts[_i].before));
    struct result result = step > 0 ? RUN(&rig, INCREMENT, "key", .delta = (uint64_t)step)
                                    : RUN(&rig, DECREMENT, "key", .delta = (uint64_t)-step);
    ck_assert_int_eq(result.status, counts[_i].after ? STATUS_OK : STATUS_NOT_NUMERIC);
    const char *expected = counts[_i].after ? counts[_i].after : counts[_i].before;
    ck_assert_pstr_eq(rig_get(&rig, "key"), expected);
}
END_TEST

START_TEST(a_miss_can_create_the_item)
{
    struct result result = RUN(&rig, INCREMENT, "count", .options = WITH_CREATE, .delta = 1,
                               .initial = 40, .create_expiry = 7);
    ck_assert(result.created && result.number == 40 && result.ttl == 7);
    ck_assert(RUN(&rig, APPEND, "list", TEXT("a"), .options = WITH_CREATE).created);
    ck_assert_pstr_eq(rig_get(&rig, "list"), "a");

    ck_assert(RUN(&rig, GET, "lease", .options = WITH_CREATE).won);
    result = RUN(&rig, GET, "lease", .options = WITH_CREATE);
    ck_assert(!result.won && result.already_won && result.value_length == 0);
}
END_TEST

START_TEST(one_reader_wins_the_recache_of_a_stale_item)
{
    uint64_t token = RUN(&rig, SET, "key", TEXT("old")).cas;
    ck_assert_uint_ne(RUN(&rig, DELETE, "key", .options = WITH_INVALIDATE).cas, token);
    struct result result = RUN(&rig, GET, "key", .options = WITH_CLAIM);
    ck_assert(result.stale && result.won);
    result = RUN(&rig, GET, "key", .options = WITH_CLAIM);
    ck_assert(result.stale && !result.won && result.already_won);
    RUN(&rig, SET, "key", TEXT("new"));
    result = RUN(&rig, GET, "key", .options = WITH_CLAIM);
    ck_assert(!result.stale && !result.won && !result.already_won);
}
END_TEST

START_TEST(a_recache_is_won_only_near_the_end)
{
    RUN(&rig, SET, "key", TEXT("a"), .expiry = 40);
    ck_assert(!RUN(&rig, GET, "key", .options = WITH_RECACHE, .recache_expiry = 30).won);
    rig_pass_seconds(&rig, 11);
    ck_assert(RUN(&rig, GET, "key", .options = WITH_RECACHE, .recache_expiry = 30).won);
}
END_TEST

START_TEST(a_read_is_remembered_unless_it_asks_not_to_be)
{
    RUN(&rig, SET, "key", TEXT("a"));
    rig_pass_seconds(&rig, 5);
    RUN(&rig, GET, "key", .options = WITH_NO_BUMP);
    struct result result = RUN(&rig, GET, "key");
    ck_assert(!result.fetched && result.idle_seconds == 5);
    result = RUN(&rig, GET, "key");
    ck_assert(result.fetched && result.idle_seconds == 0);
}
END_TEST

static const struct {
    int64_t expiry;
    uint32_t life;
} lives[] = {
    {1, 1},  {THIRTY_DAYS, THIRTY_DAYS}, {RIG_UNIX_TIME + 90, 90},
    {-1, 0}, {THIRTY_DAYS + 1, 0},       {RIG_UNIX_TIME, 0},
};

START_TEST(an_item_lives_exactly_as_long_as_it_was_told)
{
    RUN(&rig, SET, "key", TEXT("a"), .expiry = lives[_i].expiry);
    if (lives[_i].life > 0) {
        rig_pass_seconds(&rig, lives[_i].life - 1);
        ck_assert_int_eq(RUN(&rig, GET, "key").ttl, 1);
        rig_pass_seconds(&rig, 1);
    }
    struct result result = RUN(&rig, GET, "key");
    ck_assert(result.status == STATUS_NOT_FOUND && result.expired);
}
END_TEST

START_TEST(a_step_of_the_wall_clock_moves_only_unix_times)
{
    int64_t step = _i == 0 ? 3600 : -3600;
    RUN(&rig, SET, "before", TEXT("a"), .expiry = 15);
    rig.now.wall_ms += (uint64_t)(step * 1000);
    rig_pass_seconds(&rig, 1);
    ck_assert_int_eq(RUN(&rig, GET, "before").ttl, 14);
    ck_assert_int_eq(RUN(&rig, SET, "after", TEXT("a"), .expiry = RIG_UNIX_TIME + step + 21).ttl,
                     20);
}
END_TEST

START_TEST(expired_items_are_reclaimed_without_being_asked_for)
{
    for (uint32_t number = 0; number < 3000; number++)
        EXPECT(rig_put(&rig, number, 100, number / 1000 * 10) == STATUS_OK);
    ck_assert_uint_eq(rig_read_range(&rig, 1000, 300), 300);
    rig_pass_seconds(&rig, 10);
    rig_tidy(&rig);
    struct class_stats total = rig_stats(&rig).total;
    ck_assert_uint_eq(total.items, 2000);
    ck_assert_uint_eq(total.reclaimed, 1000);
    ck_assert_uint_eq(total.expired_unfetched, 700);
    rig_pass_seconds(&rig, 10);
    rig_tidy(&rig);
    ck_assert_uint_eq(store_item_count(rig.store), 1000);
}
END_TEST

START_TEST(a_flush_spares_a_write_of_the_same_millisecond_after_it)
{
    RUN(&rig, SET, "before", TEXT("a"));
    RUN(&rig, FLUSH, NULL);
    RUN(&rig, SET, "after", TEXT("b"));
    ck_assert(RUN(&rig, GET, "before").flushed);
    ck_assert_pstr_eq(rig_get(&rig, "after"), "b");
}
END_TEST

/* As in memcached, a flush in N seconds fires after N - 1. */
START_TEST(a_delayed_flush_takes_what_was_written_until_it_fires)
{
    rig_put_range(&rig, 0, 1, 10);
    RUN(&rig, FLUSH, NULL, .expiry = 10);
    rig_pass_seconds(&rig, 8);
    rig_put_range(&rig, 1, 1, 10);
    ck_assert_uint_eq(rig_read_range(&rig, 0, 2), 2);
    rig_pass_seconds(&rig, 1);
    rig_put_range(&rig, 2, 1, 10);
    rig_pass_seconds(&rig, 100);
    ck_assert_uint_eq(rig_read_range(&rig, 0, 2), 0);
    ck_assert_uint_eq(rig_read_range(&rig, 2, 1), 1);
}
END_TEST

START_TEST(a_later_flush_replaces_a_pending_one)
{
    RUN(&rig, FLUSH, NULL, .expiry = 10);
    RUN(&rig, FLUSH, NULL);
    RUN(&rig, SET, "key", TEXT("a"));
    rig_pass_seconds(&rig, 20);
    ck_assert_pstr_eq(rig_get(&rig, "key"), "a");
}
END_TEST

Suite *store_commands_suite(void)
{
    Suite *suite = suite_create("store_commands");
    TCase *tests = tcase_create("commands");
    tcase_add_checked_fixture(tests, open_store, close_store);
    tcase_add_test(tests, a_value_of_any_length_comes_back);
    tcase_add_test(tests, the_largest_item_without_a_blob_fits_its_chunk);
    tcase_add_test(tests, a_set_that_is_too_large_removes_the_old_value);
    tcase_add_test(tests, an_append_that_is_too_large_keeps_the_old_value);
    tcase_add_test(tests, a_token_works_once_and_survives_a_touch);
    tcase_add_test(tests, without_tokens_every_swap_fails);
    tcase_add_loop_test(tests, counters_wrap_upwards_and_stop_at_zero, 0, COUNT_OF(counts));
    tcase_add_test(tests, a_miss_can_create_the_item);
    tcase_add_test(tests, one_reader_wins_the_recache_of_a_stale_item);
    tcase_add_test(tests, a_recache_is_won_only_near_the_end);
    tcase_add_test(tests, a_read_is_remembered_unless_it_asks_not_to_be);
    tcase_add_loop_test(tests, an_item_lives_exactly_as_long_as_it_was_told, 0, COUNT_OF(lives));
    tcase_add_loop_test(tests, a_step_of_the_wall_clock_moves_only_unix_times, 0, 2);
    tcase_add_test(tests, expired_items_are_reclaimed_without_being_asked_for);
    tcase_add_test(tests, a_flush_spares_a_write_of_the_same_millisecond_after_it);
    tcase_add_test(tests, a_delayed_flush_takes_what_was_written_until_it_fires);
    tcase_add_test(tests, a_later_flush_replaces_a_pending_one);
    suite_add_tcase(suite, tests);
    return suite;
}
