/* The golden bytes here are version 1 of the state file. Every later release must load them. */
#include "base/memory.h"
#include "tests/unit/hex.h"
#include "tests/unit/replication/core/saving.h"
#include "tests/unit/suites.h"

/* At SAVING_START, and the versions that follow it. */
#define CLOCK_HEX "00505c18a3010000"
#define NTH_VERSION(number) ((SAVING_START.wall_ms << VERSION_CLOCK_SHIFT) + (number))
#define VERSION_HEX(byte) byte "000000c585311a"

/* clang-format off */
static const char golden[] =
    "7477696e636163686564 20 7374617465 20 31 0a" /* twincached state 1 */
    "2501000000000000 74e714d1b1f36beb"           /* the one block's length and checksum */
    CLOCK_HEX CLOCK_HEX "8813000000000000" VERSION_HEX("06") "0000100000000000 801a060000000000"
    "0700000000000000 0100000000000000 0200000000000000 0300000000000000 0400000000000000"
    "0500000000000000 0600000000000000 0700000000000000 0800000000000000 0900000000000000"
    VERSION_HEX("02") VERSION_HEX("04") "0a00000000000000 0b00000000000000 0c00000000000000"
    "0000000000000000 0000000000000000" VERSION_HEX("04")
    "0d000000 06" VERSION_HEX("04") "04 676f6e65"                          /* a tombstone */
    "14000000 0f 0d00000000000000 00000000 0000000000000000"               /* lost ones */
    "14000000 07 0000000000000000 0000000000000000 00000000"               /* FLUSH */
    "17000000 05" VERSION_HEX("02") "03 6b6579 3cd2496b 04 2a000000 6869"  /* an item */
    "00000000 09";                                                         /* END */
/* clang-format on */

static void ignore_result(void *context, const struct result *result)
{
    (void)context;
    (void)result;
}

static void execute(struct saving_node *node, struct command command)
{
    command.key_length = (uint8_t)strlen(command.key);
    store_prepare(node->store, &command);
    store_execute(node->store, &command, ignore_result, NULL);
}

static struct saving_node *golden_node(void)
{
    struct saving_node *node = saving_node_create(true, 1, SAVING_START);
    struct pair *pair = node->pair;

    execute(node, (struct command){.operation = OPERATION_SET,
                                   .key = "key",
                                   .value = "hi",
                                   .value_length = 2,
                                   .flags = 42,
                                   .expiry = 60});
    execute(node, (struct command){.operation = OPERATION_DELETE, .key = "gone"});
    backlog_suspect_all(&pair->replica.backlog, 13);
    pair->is_slave = pair->restart.peer_may_serve = true;
    pair->peer_id = 2;
    pair->pairing_id = 3;
    pair->lineage = 4;
    pair->lost_link = 5;
    pair->term = 6;
    pair->replica.has = 7;
    pair->replica.backlog.acknowledged = 8;
    pair->replica.settled = 9;
    pair->replica.backlog.last_gap = 10;
    pair->replica.forwards.last_sent = 11;
    pair->replica.receipts.executed = 12;
    return node;
}

static void assert_saves_golden(struct saving_node *node)
{
    struct buffer expected = from_hex(golden);
    struct buffer file = saving_node_save(node);

    ck_assert_uint_eq(buffer_length(&file), buffer_length(&expected));
    for (size_t at = 0; at < buffer_length(&file); at++)
        ck_assert_msg(file.bytes[at] == expected.bytes[at], "byte %zu is %02x, not %02x", at,
                      (uint8_t)file.bytes[at], (uint8_t)expected.bytes[at]);
    buffer_free(&file);
    buffer_free(&expected);
}

START_TEST(a_node_saves_the_golden_bytes)
{
    struct saving_node *node = golden_node();
    assert_saves_golden(node);
    saving_node_destroy(node);
}
END_TEST

START_TEST(the_golden_bytes_load_as_that_node)
{
    struct saving_node *node = saving_node_create(true, 99, SAVING_START);
    struct buffer file = from_hex(golden);

    ck_assert_int_eq(saving_node_load(node, &file), STATE_OK);
    ck_assert(node->report.items == 1 && node->report.waits);
    assert_saves_golden(node);
    buffer_free(&file);
    saving_node_destroy(node);
}
END_TEST

static void assert_leaves_nothing(const struct buffer *file)
{
    struct saving_node *node = saving_node_create(true, 99, SAVING_START);

    ck_assert_int_ne(saving_node_load(node, file), STATE_OK);
    ck_assert(store_item_count(node->store) == 0 && node->pair->id == 99 &&
              node->pair->pairing_id == 0);
    saving_node_destroy(node);
}

START_TEST(no_prefix_loads_and_no_byte_may_change)
{
    struct buffer file = from_hex(golden);

    for (size_t at = 0; at < buffer_length(&file); at++) {
        assert_leaves_nothing(&(struct buffer){.bytes = file.bytes, .end = at});
        file.bytes[at] ^= 2;
        assert_leaves_nothing(&file);
        file.bytes[at] ^= 2;
    }
    buffer_free(&file);
}
END_TEST

/* The golden bytes were saved 5 s after their machine started. */
static const struct {
    int64_t wall_step_ms;
    uint64_t steady_ms;
    uint64_t stopped_ms;
    uint64_t items;
} stops[] = {
    {59000, 1000, 59000, 1},
    {60000, 1000, 60000, 0},
    {-1, 65000, 60000, 0},
    {-1, 3000, 3000, 1},
};

START_TEST(a_stop_is_timed_by_the_wall_clock_unless_that_went_back)
{
    struct moment now = {stops[_i].steady_ms, SAVING_START.wall_ms + stops[_i].wall_step_ms};
    struct saving_node *node = saving_node_create(true, 99, now);
    struct buffer file = from_hex(golden);

    ck_assert_int_eq(saving_node_load(node, &file), STATE_OK);
    ck_assert_uint_eq(store_clock_ms(node->store), SAVING_START.wall_ms + stops[_i].stopped_ms);
    ck_assert_uint_eq(store_item_count(node->store), stops[_i].items);
    ck_assert_uint_ge(store_version(node->store), NTH_VERSION(6));
    buffer_free(&file);
    saving_node_destroy(node);
}
END_TEST

Suite *state_suite(void)
{
    Suite *suite = suite_create("state");
    TCase *tests = tcase_create("state");
    tcase_set_timeout(tests, 60);
    tcase_add_test(tests, a_node_saves_the_golden_bytes);
    tcase_add_test(tests, the_golden_bytes_load_as_that_node);
    tcase_add_test(tests, no_prefix_loads_and_no_byte_may_change);
    tcase_add_loop_test(tests, a_stop_is_timed_by_the_wall_clock_unless_that_went_back, 0,
                        COUNT_OF(stops));
    suite_add_tcase(suite, tests);
    return suite;
}
