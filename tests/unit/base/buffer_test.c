#include "base/buffer.h"

#include "tests/unit/random.h"
#include "tests/unit/suites.h"

START_TEST(all_zeros_is_empty_and_so_is_a_freed_buffer)
{
    struct buffer buffer = {0};
    buffer_append(&buffer, NULL, 0);
    ck_assert_uint_eq(buffer_length(&buffer), 0);
    buffer_append(&buffer, "abc", 3);
    ck_assert_uint_eq(buffer_length(&buffer), 3);
    buffer_free(&buffer);
    ck_assert_uint_eq(buffer_length(&buffer), 0);
    ck_assert_ptr_null(buffer_front(&buffer));
}
END_TEST

START_TEST(only_committed_bytes_count)
{
    struct buffer buffer = {0};
    memcpy(buffer_reserve(&buffer, 1000), "abcdef", 6);
    ck_assert_uint_eq(buffer_length(&buffer), 0);
    buffer_commit(&buffer, 2);
    buffer_append(&buffer, "XY", 2);
    ck_assert_uint_eq(buffer_length(&buffer), 4);
    ck_assert_mem_eq(buffer_front(&buffer), "abXY", 4);
    buffer_free(&buffer);
}
END_TEST

START_TEST(bytes_leave_in_the_order_they_came)
{
    static char stream[1 << 20];
    uint64_t seed = 1;
    struct buffer buffer = {0};
    size_t appended = 0;
    size_t consumed = 0;

    random_fill(&seed, stream, sizeof stream);
    while (appended + 3000 < sizeof stream) {
        size_t length = random_below(&seed, 3000);
        buffer_append(&buffer, stream + appended, length);
        appended += length;
        ck_assert_uint_eq(buffer_length(&buffer), appended - consumed);
        ck_assert(memcmp(buffer_front(&buffer), stream + consumed, appended - consumed) == 0);
        length = random_below(&seed, (uint32_t)(appended - consumed + 1));
        buffer_consume(&buffer, length);
        consumed += length;
    }
    buffer_free(&buffer);
}
END_TEST

START_TEST(a_queue_of_steady_length_stops_growing)
{
    static const char bytes[10000];
    struct buffer buffer = {0};

    buffer_append(&buffer, bytes, sizeof bytes);
    for (int round = 0; round < 100000; round++) {
        buffer_append(&buffer, bytes, 100);
        buffer_consume(&buffer, 100);
    }
    ck_assert_uint_le(buffer.capacity, 2 * sizeof bytes);
    buffer_free(&buffer);
}
END_TEST

Suite *buffer_suite(void)
{
    Suite *suite = suite_create("buffer");
    TCase *tests = tcase_create("buffer");
    tcase_add_test(tests, all_zeros_is_empty_and_so_is_a_freed_buffer);
    tcase_add_test(tests, only_committed_bytes_count);
    tcase_add_test(tests, bytes_leave_in_the_order_they_came);
    tcase_add_test(tests, a_queue_of_steady_length_stops_growing);
    suite_add_tcase(suite, tests);
    return suite;
}
