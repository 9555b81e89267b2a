/* The golden bytes here are versions 1 and 2 of the wire. Nodes of different releases pair by them,
 * so a change to one needs a new version. */
#include <stdlib.h>

#include "base/memory.h"
#include "tests/unit/hex.h"
#include "tests/unit/replication/wire/frames.h"
#include "tests/unit/store/rig.h"

#define NUMBER UINT64_C(0x1122334455667788)
#define NUMBER_HEX "8877665544332211"
#define KEY .key = "key", .key_length = 3
#define KEY_HEX "03 6b6579"
#define VALUE .value = "hi", .value_length = 2
#define INTRODUCTION                                                                               \
    .id = 1, .pairing_id = 2, .lineage = 3, .term = 4, .uptime_ms = 5, .clock_ms = 6, .has = 7,    \
    .memory_limit = 8, .item_size_max = 9, .timeout_ms = 10
#define INTRODUCTION_HEX                                                                           \
    "0100000000000000 0200000000000000 0300000000000000 0400000000000000 0500000000000000"         \
    "0600000000000000 0700000000000000 0800000000000000 09000000 0a000000"

struct golden {
    const char *hex;
    struct frame frame;
};

static const struct golden goldens[] = {
    {"08000000 01" NUMBER_HEX, {.type = FRAME_HELLO, .hello.id = NUMBER}},
    {"49000000 02" INTRODUCTION_HEX "05",
     {.type = FRAME_OFFER, .node = {INTRODUCTION, .serving = true, .sync = true}}},
    {"49000000 03" INTRODUCTION_HEX "06",
     {.type = FRAME_ACCEPT, .node = {INTRODUCTION, .fresh = true, .sync = true}}},
    {"49000000 03" INTRODUCTION_HEX "08",
     {.type = FRAME_ACCEPT, .node = {INTRODUCTION, .refuses_when_full = true}}},
    {"00000000 04", {.type = FRAME_BUSY}},
    {"13000000 05" NUMBER_HEX KEY_HEX "00000000 00 6869",
     {.type = FRAME_PUT, .change = {CHANGE_PUT, .entry = {KEY, VALUE, .version = NUMBER}}}},
    {"1f000000 05" NUMBER_HEX KEY_HEX "01000000 1e 02000000 0300000000000000 6869",
     {.type = FRAME_PUT,
      .change = {CHANGE_PUT, .entry = {KEY, VALUE, .version = NUMBER, .expiry = 1, .flags = 2,
                                       .cas = 3, .has_cas = true, .heat = 2, .stale = true}}}},
    {"15000000 05" NUMBER_HEX KEY_HEX "00000000 25 02000000",
     {.type = FRAME_PUT,
      .change = {CHANGE_PUT,
                 .entry = {KEY, .version = NUMBER, .flags = 2, .heat = 1, .won = true}}}},
    {"11000000 05" NUMBER_HEX KEY_HEX "00000000 40",
     {.type = FRAME_PUT,
      .change = {CHANGE_PUT, .entry = {KEY, .version = NUMBER, .binary_key = true}}}},
    {"0c000000 06" NUMBER_HEX KEY_HEX,
     {.type = FRAME_REMOVE, .change = {CHANGE_REMOVE, .entry = {KEY, .version = NUMBER}}}},
    {"14000000 07 0100000000000000" NUMBER_HEX "02000000",
     {.type = FRAME_FLUSH,
      .change = {CHANGE_FLUSH, .flush = {.floor = 1, .version = NUMBER, .due = 2}}}},
    {"0a000000 08" NUMBER_HEX "6869",
     {.type = FRAME_BEGIN, .lost = {NUMBER, .filter = "hi", .filter_length = 2}}},
    {"00000000 09", {.type = FRAME_END}},
    {"22000000 0a 0100000000000000 0200000000000000 0300000000000000 0400000000000000 64 01",
     {.type = FRAME_STATUS,
      .status = {.clock_ms = 1, .mark = 2, .has = 3, .answers = 4, .percent = 100, .paired = 1}}},
    {"22000000 0a 0000000000000000 0000000000000000 0000000000000000 0000000000000000 00 02",
     {.type = FRAME_STATUS, .status = {.wants_reply = true}}},
    {"00000000 0b", {.type = FRAME_HANDOVER}},
    {"27000000 0c" NUMBER_HEX "01 04000000 01000000 ffffffffffffffff 0200000000000000" KEY_HEX
     "6869",
     {.type = FRAME_FORWARD,
      .number = NUMBER,
      .command = {KEY, VALUE, .operation = OPERATION_SET, .options = WITH_CAS, .flags = 1,
                  .expiry = -1, .cas = 2}}},
    {"4d000000 0c" NUMBER_HEX "07 3c000000 00000000 0100000000000000 0200000000000000"
     "0300000000000000 0400000000000000 0500000000000000 0600000000000000 0700000000000000" KEY_HEX,
     {.type = FRAME_FORWARD,
      .number = NUMBER,
      .command = {KEY, .operation = OPERATION_INCREMENT,
                  .options = WITH_CAS | WITH_NEW_CAS | WITH_CREATE | WITH_RECACHE, .expiry = 1,
                  .cas = 2, .new_cas = 3, .create_expiry = 4, .initial = 5, .recache_expiry = 6,
                  .delta = 7}}},
    {"19000000 0c" NUMBER_HEX "09 00100000 00000000 0a00000000000000",
     {.type = FRAME_FORWARD,
      .number = NUMBER,
      .command = {.operation = OPERATION_FLUSH, .options = WITH_RELATIVE, .expiry = 10}}},
    {"3f000000 0d 0100000000000000 00 0b 02 0300000000000000 0400000000000000 06000000 00000000"
     "07000000 08000000 05" NUMBER_HEX KEY_HEX "00000000 00 6869",
     {.type = FRAME_ANSWER,
      .number = 1,
      .answer = {{.slab_class = 2,
                  .cas = 3,
                  .number = 4,
                  .ttl = 5,
                  .old_ttl = TTL_NEVER,
                  .idle_seconds = 7,
                  .size = 8,
                  .fetched = true,
                  .won = true},
                 .with_value = true},
      .change = {CHANGE_PUT, .entry = {KEY, VALUE, .version = NUMBER}}}},
    {"38000000 0d 0100000000000000 01 32 00 0000000000000000 0000000000000000 01000000 01000000"
     "00000000 00000000 06" NUMBER_HEX KEY_HEX,
     {.type = FRAME_ANSWER,
      .number = 1,
      .answer.result = {.status = STATUS_NOT_FOUND, .fetched = 1, .already_won = 1, .expired = 1},
      .change = {CHANGE_REMOVE, .entry = {KEY, .version = NUMBER}}}},
    {"40000000 0d 0100000000000000 00 5c 00 0000000000000000 0000000000000000 01000000 01000000"
     "00000000 00000000 07 0000000000000000" NUMBER_HEX "00000000",
     {.type = FRAME_ANSWER,
      .number = 1,
      .answer.result = {.created = true, .won = true, .already_won = true, .flushed = true},
      .change = {CHANGE_FLUSH, .flush = {.version = NUMBER}}}},
    {"06000000 0e" KEY_HEX "01 61", {.type = FRAME_HINTS, .hints = {"\3key\1a", 6}}},

    /* Version 2. */
    {"20000000 05" NUMBER_HEX KEY_HEX "00000000 80 00000000 0100000000000000 01 6869",
     {.type = FRAME_PUT,
      .change = {CHANGE_PUT, .entry = {KEY, .version = NUMBER, .patch = {1, "hi", 2, true}}}}},
    {"11000000 01" NUMBER_HEX "0100000000000000 01",
     {.type = FRAME_HELLO, .hello = {NUMBER, true, .lost_link = 1, .newcomer = true}}},
    {"11000000 01" NUMBER_HEX "0000000000000000 02",
     {.type = FRAME_HELLO, .hello = {NUMBER, true, .probe = true}}},
    {"57000000 02" INTRODUCTION_HEX "00 01" NUMBER_HEX "00000000 00",
     {.type = FRAME_OFFER,
      .node = {INTRODUCTION, .extended = true, .is_slave = true, .executed = NUMBER}}},
    {"57000000 02" INTRODUCTION_HEX "00 02" NUMBER_HEX "00000000 00",
     {.type = FRAME_OFFER,
      .node = {INTRODUCTION, .extended = true, .may_be_old = true, .executed = NUMBER}}},
    {"04000000 04 5e010000", {.type = FRAME_BUSY, .busy = {true, 350}}},
    {"2a000000 0a 0000000000000000 0000000000000000 0000000000000000 0000000000000000 00 00"
     "0100000000000000",
     {.type = FRAME_STATUS, .status = {.extended = true, .last_removal = 1}}},
    {"35000000 0d 0100000000000000 02 80 00 0000000000000000 0000000000000000 01000000 01000000"
     "00000000 00000000 00 02000000 03000000 50",
     {.type = FRAME_ANSWER,
      .number = 1,
      .answer = {{.status = STATUS_NOT_STORED,
                  .flags = 2,
                  .value_length = 3,
                  .stale = true,
                  .binary_key = true},
                 .echoes = true,
                 .stateless = true}}},
    {"16000000 0f 0100000000000000 04000000" NUMBER_HEX "6869",
     {.type = FRAME_LOST, .lost = {NUMBER, "hi", 2, .floor = 1, .whole_length = 4}}},
    {"10000000 10" NUMBER_HEX "0100000000000000", {.type = FRAME_BATCH, .batch = {NUMBER, 1}}},
    {"01000000 11 01", {.type = FRAME_SWITCH, .switch_step = SWITCH_ASK}},
    {"01000000 11 04", {.type = FRAME_SWITCH, .switch_step = SWITCH_DONE}},
    {"57000000 02" INTRODUCTION_HEX "00 30 0000000000000000 00000000 00",
     {.type = FRAME_OFFER,
      .node = {INTRODUCTION, .extended = true, .witness = true, .sole = true}}},
    {"57000000 02" INTRODUCTION_HEX "00 50 0000000000000000 00000000 00",
     {.type = FRAME_OFFER,
      .node = {INTRODUCTION, .extended = true, .witness = true, .refused = true}}},
    {"57000000 02" INTRODUCTION_HEX "00 80 0000000000000000 00000000 00",
     {.type = FRAME_OFFER, .node = {INTRODUCTION, .extended = true, .has_history = true}}},
    {"3a000000 0a 0000000000000000 0000000000000000 0000000000000000 0000000000000000 00 80"
     "0000000000000000 0100000000000000" NUMBER_HEX,
     {.type = FRAME_STATUS,
      .status = {.extended = true, .leases = true, .asked_ms = 1, .echoed_ms = NUMBER}}},
    {"22000000 40 0100000000000000 0200000000000000 0300000000000000" NUMBER_HEX "02 01",
     {.type = FRAME_VOTE_REQUEST, .vote_request = {1, 2, 3, NUMBER, CLAIM_ALONE, true}}},
    {"11000000 41 0100000000000000" NUMBER_HEX "03",
     {.type = FRAME_VOTE, .vote = {1, NUMBER, .granted = true, .named = true}}},
    {"11000000 41 0100000000000000" NUMBER_HEX "06",
     {.type = FRAME_VOTE, .vote = {1, NUMBER, .named = true, .early = true}}},
};

/* The numbers that frames carry. */
_Static_assert(OPERATION_GET == 0 && OPERATION_SET == 1 && OPERATION_ADD == 2 &&
                   OPERATION_REPLACE == 3 && OPERATION_APPEND == 4 && OPERATION_PREPEND == 5 &&
                   OPERATION_DELETE == 6 && OPERATION_DECREMENT == 8,
               "operations of version 1");
_Static_assert(WITH_VALUE == 1 && WITH_TOUCH == 2 && WITH_NEW_CAS == 8 && WITH_CREATE == 16 &&
                   WITH_RECACHE == 32 && WITH_CLAIM == 64 && WITH_INVALIDATE == 128 &&
                   WITH_EMPTYING == 256 && WITH_NO_BUMP == 512 && WITH_BINARY_KEY == 1024 &&
                   WITH_LATE_RECACHE == 8192,
               "options of version 1");
_Static_assert(STATUS_NOT_STORED == 2 && STATUS_EXISTS == 3 && STATUS_NOT_NUMERIC == 4 &&
                   STATUS_TOO_LARGE == 5 && STATUS_NO_MEMORY == 6,
               "statuses of version 1");
_Static_assert(CLAIM_NONE == 0 && CLAIM_PAIRED == 1 && CLAIM_FORCED == 3, "claims");

static void assert_encodes_as(const struct frame *frame, const struct buffer *expected)
{
    struct buffer bytes = frame_bytes(frame);
    ck_assert_uint_eq(buffer_length(&bytes), buffer_length(expected));
    ck_assert_mem_eq(bytes.bytes, expected->bytes, buffer_length(expected));
    buffer_free(&bytes);
}

/* From a block of exactly that size, so that a sanitizer sees any read beyond it. */
static enum wire_outcome outcome_of(const char *bytes, size_t length, size_t limit, size_t *size)
{
    struct frame frame;
    char *copy = memcpy(memory_reserve(length), bytes, length);
    enum wire_outcome outcome = wire_decode(copy, length, limit, &frame, size);
    free(copy);
    return outcome;
}

START_TEST(every_frame_has_its_golden_bytes)
{
    struct buffer bytes = from_hex(goldens[_i].hex);
    struct frame decoded;
    size_t size;

    assert_encodes_as(&goldens[_i].frame, &bytes);
    ck_assert_int_eq(wire_decode(bytes.bytes, bytes.end, SIZE_MAX, &decoded, &size), WIRE_FRAME);
    ck_assert_uint_eq(size, bytes.end);
    assert_encodes_as(&decoded, &bytes);
    buffer_free(&bytes);
}
END_TEST

START_TEST(every_type_has_a_golden_frame)
{
    for (unsigned type = 0; type < FRAME_OPTIONAL; type++) {
        char bytes[WIRE_FRAME_ALLOWANCE] = {100, 0, 0, 0, (char)type};
        bool has_golden = false;
        size_t size;
        for (size_t number = 0; number < COUNT_OF(goldens); number++)
            has_golden |= goldens[number].frame.type == type;
        ck_assert(has_golden == ((type >= FRAME_HELLO && type <= FRAME_SWITCH) ||
                                 type == FRAME_VOTE_REQUEST || type == FRAME_VOTE));
        if (!has_golden)
            ck_assert_int_eq(outcome_of(bytes, sizeof bytes, SIZE_MAX, &size), WIRE_MALFORMED);
    }
}
END_TEST

START_TEST(a_frame_is_incomplete_until_its_last_byte)
{
    struct buffer bytes = from_hex(goldens[_i].hex);
    size_t size;

    for (size_t length = 0; length < bytes.end; length++) {
        ck_assert_int_eq(outcome_of(bytes.bytes, length, SIZE_MAX, &size), WIRE_INCOMPLETE);
        ck_assert_uint_eq(size, length < WIRE_HEADER_SIZE ? WIRE_HEADER_SIZE : bytes.end);
    }
    buffer_free(&bytes);
}
END_TEST

/* How many bytes at its end a frame can do without: its tail, or what version 2 has added. */
static size_t tail_length(const struct frame *frame)
{
    if (frame->type == FRAME_HELLO || frame->type == FRAME_BUSY)
        return frame->type == FRAME_HELLO ? frame->hello.extended * 9U : frame->busy.extended * 4U;
    if (frame->type == FRAME_OFFER)
        return (size_t)frame->node.extended * 14;
    if (frame->type == FRAME_STATUS)
        return frame->status.extended && !frame->status.leases ? 8 : 0;
    if (frame->type == FRAME_BEGIN || frame->type == FRAME_LOST)
        return frame->lost.filter_length;
    if (frame->type == FRAME_FORWARD)
        return frame->command.value_length;
    bool has_change = frame->type == FRAME_PUT || frame->type == FRAME_ANSWER;
    return has_change && frame->change.kind == CHANGE_PUT
               ? frame->change.entry.value_length + frame->change.entry.patch.added_length
               : 0;
}

START_TEST(a_body_that_ends_inside_a_field_is_malformed)
{
    const struct frame *frame = &goldens[_i].frame;
    struct buffer bytes = from_hex(goldens[_i].hex);
    size_t size;

    for (size_t length = WIRE_HEADER_SIZE; length < bytes.end; length++) {
        size_t body = length - WIRE_HEADER_SIZE;
        bool whole = frame->type == FRAME_HINTS ? body == 0 || body == strlen("\3key")
                                                : length >= bytes.end - tail_length(frame);
        bytes.bytes[0] = (char)body;
        ck_assert_int_eq(outcome_of(bytes.bytes, length, SIZE_MAX, &size),
                         whole ? WIRE_FRAME : WIRE_MALFORMED);
    }
    buffer_free(&bytes);
}
END_TEST

START_TEST(the_header_alone_shows_that_a_frame_is_too_long)
{
    size_t size;
    ck_assert_int_eq(outcome_of("\x64\0\0\0\5", WIRE_HEADER_SIZE, 100, &size), WIRE_INCOMPLETE);
    ck_assert_int_eq(outcome_of("\x65\0\0\0\5", WIRE_HEADER_SIZE, 100, &size), WIRE_TOO_LONG);
    ck_assert_int_eq(outcome_of("\xff\xff\xff\xff\5", WIRE_HEADER_SIZE, INT32_MAX, &size),
                     WIRE_TOO_LONG);
}
END_TEST

static char filler[WIRE_TAIL_MAX + WIRE_HINTS_MAX];

#define ANSWER .type = FRAME_ANSWER, .change.kind = CHANGE_FLUSH
/* A frame whose field has the last lawful value, and one that has the next. */
#define LIMIT(lawful, unlawful, ...)                                                               \
    {                                                                                              \
        {__VA_ARGS__ = (lawful)},                                                                  \
        {                                                                                          \
            __VA_ARGS__ = (unlawful)                                                               \
        }                                                                                          \
    }
#define BELOW(limit, ...) LIMIT((limit)-1, limit, __VA_ARGS__)
#define REMOVAL .type = FRAME_REMOVE, .change.kind = CHANGE_REMOVE, .change.entry.key = filler
#define FORWARD .type = FRAME_FORWARD, .command.key = filler, .command.key_length = 1

static const struct frame limits[][2] = {
    LIMIT(1, 0, REMOVAL, .change.entry.key_length),
    BELOW(KEY_MAX_LENGTH + 1, REMOVAL, .change.entry.key_length),
    BELOW(VERSION_LIMIT, REMOVAL, .change.entry.key_length = 1, .change.entry.version),
    BELOW(VERSION_LIMIT, .type = FRAME_FLUSH, .change.kind = CHANGE_FLUSH, .change.flush.floor),
    BELOW(VERSION_LIMIT, .type = FRAME_STATUS, .status.mark),
    BELOW(VERSION_LIMIT >> VERSION_CLOCK_SHIFT, .type = FRAME_STATUS, .status.clock_ms),
    LIMIT(100, 101, .type = FRAME_STATUS, .status.percent),
    BELOW(WIRE_FILTER_MAX + 1, .type = FRAME_LOST, .lost.whole_length),
    BELOW(VERSION_LIMIT, .type = FRAME_BATCH, .batch.version),
    BELOW(CLAIM_COUNT, .type = FRAME_VOTE_REQUEST, .vote_request.node = 1, .vote_request.claim),
    BELOW(VERSION_LIMIT, .type = FRAME_VOTE_REQUEST, .vote_request.node = 1, .vote_request.epoch),
    LIMIT(1, 0, .type = FRAME_VOTE_REQUEST, .vote_request.node),
    BELOW(WIRE_TAIL_MAX + 1, .type = FRAME_BEGIN, .lost.filter = filler, .lost.filter_length),
    LIMIT(WIRE_HINTS_MAX, WIRE_HINTS_MAX + 2, .type = FRAME_HINTS, .hints.keys = filler,
          .hints.length),
    LIMIT(1, 0, .type = FRAME_OFFER, .node.timeout_ms),
    BELOW(STORE_ITEM_SIZE_LIMIT + 1, .type = FRAME_OFFER, .node.timeout_ms = 1,
          .node.item_size_max),
    BELOW(OPERATION_COUNT, FORWARD, .command.operation),
    LIMIT(WITH_WHOLE_ITEM, WITH_WHOLE_ITEM << 1, FORWARD, .command.options),
    LIMIT(0, WITH_IMPORTED, FORWARD, .command.options),
    BELOW(STATUS_COUNT, ANSWER, .answer.result.status),
    BELOW(STORE_CLASS_LIMIT, ANSWER, .answer.result.slab_class),
};

START_TEST(a_field_is_lawful_up_to_its_limit)
{
    /* As hints, these are keys of one byte. */
    memset(filler, 1, sizeof filler);
    for (size_t beyond = 0; beyond < 2; beyond++) {
        struct buffer bytes = frame_bytes(&limits[_i][beyond]);
        size_t size;
        ck_assert_int_eq(outcome_of(bytes.bytes, bytes.end, SIZE_MAX, &size),
                         beyond ? WIRE_MALFORMED : WIRE_FRAME);
        buffer_free(&bytes);
    }
}
END_TEST

START_TEST(a_later_version_may_add_fields_and_optional_frames)
{
    struct buffer bytes = from_hex("0a000000 01" NUMBER_HEX "abcd  02000000 ff abcd");
    struct frame frame;
    size_t size;

    ck_assert_int_eq(wire_decode(bytes.bytes, bytes.end, SIZE_MAX, &frame, &size), WIRE_FRAME);
    ck_assert_uint_eq(frame.hello.id, NUMBER);
    buffer_consume(&bytes, size);
    ck_assert_int_eq(
        wire_decode(buffer_front(&bytes), buffer_length(&bytes), SIZE_MAX, &frame, &size),
        WIRE_FRAME);
    ck_assert_int_eq(frame.type, FRAME_OPTIONAL);
    ck_assert_uint_eq(size, buffer_length(&bytes));
    buffer_free(&bytes);
}
END_TEST

START_TEST(an_answer_takes_its_item_from_the_state)
{
    static const char value[BLOB_MIN_LENGTH] = "first";
    struct rig rig = rig_open(MEBIBYTE);
    struct blob *blob = rig_blob(&rig, value, BLOB_MIN_LENGTH);
    struct frame frame = {
        .type = FRAME_ANSWER,
        .change = {CHANGE_PUT, .entry = {KEY, .version = NUMBER, .flags = 7, .stale = true,
                                         .blob = blob, .value_length = BLOB_MIN_LENGTH}}};
    size_t size;

    struct buffer bytes = frame_bytes(&frame);
    ck_assert_int_eq(wire_decode(bytes.bytes, bytes.end, SIZE_MAX, &frame, &size), WIRE_FRAME);
    ck_assert_uint_eq(frame.answer.result.value_length, BLOB_MIN_LENGTH);
    ck_assert_mem_eq(frame.answer.result.value, value, BLOB_MIN_LENGTH);
    ck_assert(frame.answer.result.flags == 7 && frame.answer.result.stale);
    ck_assert_uint_eq(frame.change.entry.cas, NUMBER);
    buffer_free(&bytes);
    blob_release(blob);
    rig_close(&rig);
}
END_TEST

START_TEST(an_node_info_carries_the_replication_port)
{
    struct buffer bytes =
        from_hex("5b000000 02" INTRODUCTION_HEX "00 00" NUMBER_HEX "cc2b0000 04 c0000201");
    char text[ADDRESS_TEXT_SIZE];
    struct frame frame;
    size_t size;

    ck_assert_int_eq(wire_decode(bytes.bytes, bytes.end, SIZE_MAX, &frame, &size), WIRE_FRAME);
    ck_assert_str_eq(address_format(&frame.node.listen, text), "192.0.2.1:11212");
    assert_encodes_as(&frame, &bytes);
    buffer_free(&bytes);
}
END_TEST

START_TEST(the_greeting_has_its_golden_bytes)
{
    static const char golden[] = "twincached 2 plain\r\ntwincached 2 tls\r\n";
    struct spool out = {0};

    wire_put_greeting(&out, false);
    wire_put_greeting(&out, true);
    ck_assert_uint_eq(spool_length(&out), strlen(golden));
    ck_assert_mem_eq(buffer_front(&out.bytes), golden, strlen(golden));
    spool_free(&out);
}
END_TEST

static const struct {
    const char *line;
    unsigned version;
    bool tls;
} greetings[] = {
    {"twincached 1 plain", 1, false},
    {"twincached 1 tls", 1, true},
    {"twincached 20 tls and later words", WIRE_VERSION, true},
    {.line = ""},
    {.line = "twincached 1"},
    {.line = "twincached 0 plain"},
    {.line = "twincached plain"},
    {.line = "twincached  plain"},
    {.line = "twincached 1x plain"},
    {.line = "twincached 1 plainer"},
    {.line = "twincached 1 tl"},
    {.line = "GET / HTTP/1.1"},
};

START_TEST(a_greeting_of_any_version_is_understood)
{
    const char *line = greetings[_i].line;
    bool tls = !greetings[_i].tls;

    ck_assert_msg(wire_decode_greeting(line, strlen(line), &tls) == greetings[_i].version, "%s",
                  line);
    ck_assert(greetings[_i].version == 0 || tls == greetings[_i].tls);
}
END_TEST

Suite *wire_suite(void)
{
    Suite *suite = suite_create("wire");
    TCase *tests = tcase_create("wire");
    tcase_add_loop_test(tests, every_frame_has_its_golden_bytes, 0, COUNT_OF(goldens));
    tcase_add_test(tests, every_type_has_a_golden_frame);
    tcase_add_loop_test(tests, a_frame_is_incomplete_until_its_last_byte, 0, COUNT_OF(goldens));
    tcase_add_loop_test(tests, a_body_that_ends_inside_a_field_is_malformed, 0, COUNT_OF(goldens));
    tcase_add_test(tests, the_header_alone_shows_that_a_frame_is_too_long);
    tcase_add_loop_test(tests, a_field_is_lawful_up_to_its_limit, 0, COUNT_OF(limits));
    tcase_add_test(tests, a_later_version_may_add_fields_and_optional_frames);
    tcase_add_test(tests, an_answer_takes_its_item_from_the_state);
    tcase_add_test(tests, an_node_info_carries_the_replication_port);
    tcase_add_test(tests, the_greeting_has_its_golden_bytes);
    tcase_add_loop_test(tests, a_greeting_of_any_version_is_understood, 0, COUNT_OF(greetings));
    suite_add_tcase(suite, tests);
    return suite;
}
