#include "base/spool.h"

#include "base/memory.h"
#include "tests/unit/random.h"
#include "tests/unit/store/rig.h"

/* A spool, and a flat copy of what it should hold. */
struct mirrored {
    struct spool spool;
    struct buffer expected;
};

static struct blob *blob_of(const char *bytes, uint32_t length)
{
    static struct rig rig;
    if (rig.store == NULL)
        rig = rig_open(64 * MEBIBYTE);
    return rig_blob(&rig, bytes, length);
}

START_TEST(a_blob_is_shared_until_its_last_byte_is_consumed)
{
    struct spool spool = {0};
    struct blob *blob = blob_of("value", 5);
    struct iovec pieces[4];

    spool_append(&spool, "<", 1);
    spool_append_blob(&spool, blob);
    spool_append(&spool, ">", 1);
    ck_assert_int_eq(spool_gather(&spool, pieces, 4), 3);
    ck_assert_ptr_eq(pieces[1].iov_base, piece_bytes(&blob->first));
    spool_consume(&spool, 5);
    ck_assert_uint_eq(blob->references, 2);
    spool_consume(&spool, 1);
    ck_assert_uint_eq(blob->references, 1);
    spool_append_blob(&spool, blob);
    spool_free(&spool);
    ck_assert_uint_eq(blob->references, 1);
    blob_release(blob);
}
END_TEST

START_TEST(print_writes_text_of_any_length)
{
    for (int width = 1; width < 600; width++) {
        struct spool spool = {0};
        struct iovec piece;
        spool_print(&spool, "%*d", width, 7);
        ck_assert_int_eq(spool_gather(&spool, &piece, 1), 1);
        ck_assert_uint_eq(piece.iov_len, width);
        ck_assert_int_eq(((char *)piece.iov_base)[width - 1], '7');
        spool_free(&spool);
    }
}
END_TEST

static void append_something(struct mirrored *mirrored, uint64_t *seed)
{
    char bytes[3000];
    uint32_t length = random_below(seed, random_below(seed, 50) == 0 ? sizeof bytes : 40);
    random_fill(seed, bytes, length);
    struct blob *blob = random_below(seed, 2) ? blob_of(bytes, length) : NULL;
    spool_append_value(&mirrored->spool, bytes, length, blob);
    blob_release(blob);
    buffer_append(&mirrored->expected, bytes, length);
}

static void expect_front(struct mirrored *mirrored, const void *bytes, size_t length)
{
    ck_assert(length <= buffer_length(&mirrored->expected));
    ck_assert(length == 0 || memcmp(buffer_front(&mirrored->expected), bytes, length) == 0);
    buffer_consume(&mirrored->expected, length);
}

/* As a socket would, takes only a part of what it was offered. */
static void write_some(struct mirrored *mirrored, uint64_t *seed)
{
    struct iovec pieces[5];
    int limit = 1 + (int)random_below(seed, COUNT_OF(pieces));
    int count = spool_gather(&mirrored->spool, pieces, limit);
    size_t room = random_below(seed, 100);
    size_t written = 0;

    ck_assert(count <= limit && (count > 0) == (spool_length(&mirrored->spool) > 0));
    for (int index = 0; index < count; index++) {
        size_t length = SMALLER(pieces[index].iov_len, room - written);
        expect_front(mirrored, pieces[index].iov_base, length);
        written += length;
    }
    spool_consume(&mirrored->spool, written);
}

static void drain_some(struct mirrored *mirrored, uint64_t *seed)
{
    struct buffer drained = {0};
    size_t limit = random_below(seed, 100);
    size_t length = spool_drain(&mirrored->spool, &drained, limit);
    ck_assert_uint_eq(length, SMALLER(limit, buffer_length(&mirrored->expected)));
    expect_front(mirrored, buffer_front(&drained), length);
    buffer_free(&drained);
}

static void move_all(struct mirrored *to, struct mirrored *from)
{
    size_t length = buffer_length(&from->expected);
    spool_move(&to->spool, &from->spool);
    buffer_append(&to->expected, buffer_front(&from->expected), length);
    buffer_consume(&from->expected, length);
}

START_TEST(any_mix_of_calls_keeps_the_bytes_in_order)
{
    struct mirrored both[2] = {0};
    uint64_t seed = 1;

    for (int step = 0; step < 20000; step++) {
        uint32_t side = random_below(&seed, 2);
        uint32_t choice = random_below(&seed, 10);
        if (choice < 6)
            append_something(&both[side], &seed);
        else if (choice < 8)
            write_some(&both[side], &seed);
        else if (choice < 9)
            drain_some(&both[side], &seed);
        else
            move_all(&both[side], &both[1 - side]);
        ck_assert_uint_eq(spool_length(&both[side].spool), buffer_length(&both[side].expected));
    }
    for (size_t side = 0; side < COUNT_OF(both); side++) {
        spool_free(&both[side].spool);
        buffer_free(&both[side].expected);
    }
}
END_TEST

Suite *spool_suite(void)
{
    Suite *suite = suite_create("spool");
    TCase *tests = tcase_create("spool");
    tcase_add_test(tests, a_blob_is_shared_until_its_last_byte_is_consumed);
    tcase_add_test(tests, print_writes_text_of_any_length);
    tcase_add_test(tests, any_mix_of_calls_keeps_the_bytes_in_order);
    suite_add_tcase(suite, tests);
    return suite;
}
