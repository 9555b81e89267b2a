/* Requests and their replies, through the real store. CAS tokens count the commands from 1. */

#include "tests/fuzz/conversation.h"
#include "tests/unit/random.h"
#include "tests/unit/suites.h"

#define TEN(text) text text text text text text text text text text
#define KEY_250 TEN("kkkkkkkkkkkkkkkkkkkkkkkkk")
#define BAD_FORMAT "CLIENT_ERROR bad command line format|"
#define TOO_LARGE "SERVER_ERROR object too large for cache|"
#define WIDE TEN(TEN(" {100}"))
#define TOO_LONG "CLIENT_ERROR line too long|<closed>"

/* "|" stands for CR LF, "{N}" for N letters, and "<HEX>" for those bytes. */
struct exchange {
    const char *input;
    const char *replies;
    struct protocol_options options;
};

#define PLAIN(request, reply)                                                                      \
    {                                                                                              \
        .input = (request), .replies = (reply)                                                     \
    }

/* A binary packet, with an opaque of 7. The lengths are one hexadecimal byte each. */
#define PACKET(magic, opcode, key, extras, status, body, cas)                                      \
    "<" magic opcode "00" key extras "0000" status "000000" body "00000007"                        \
    "00000000000000" cas ">"
#define ASK(opcode, key, extras, body) PACKET("80", opcode, key, extras, "00", body, "00")
#define DONE(opcode, key, extras, body, cas) PACKET("81", opcode, key, extras, "00", body, cas)
#define FAIL(opcode, status, body) PACKET("81", opcode, "00", "00", status, body, "00")
#define SET_A(opcode) ASK(opcode, "01", "08", "0b") "<0000000500000000>a41"
#define SET_A_OF(length) "<8001000108000000" length "000000070000000000000000><0000000000000000>a"
#define GET_A ASK("00", "01", "00", "01") "a"
#define NOT_FOUND FAIL("00", "01", "09") "Not found"
#define NOOP ASK("0a", "00", "00", "00")

// clang-format off
static const struct exchange exchanges[] = {
    /* Text */
    PLAIN("set a 5 0 2|hi|get a|gets a b  a |",
          "STORED|VALUE a 5 2|hi|END|VALUE a 5 2 1|hi|VALUE a 5 2 1|hi|END|"),
    PLAIN("set a 0 0 0\n|  get a\nget b\n", "STORED|VALUE a 0 0||END|END|"),
    PLAIN("add a 0 0 1|1|add a 0 0 1|2|replace b 0 0 1|3|append a 0 0 1|4|prepend a 0 0 1|5|get a|",
          "STORED|NOT_STORED|NOT_STORED|STORED|STORED|VALUE a 0 3|514|END|"),
    PLAIN("cas a 0 0 1 1|x|set a 0 0 1|x|cas a 0 0 1 1|y|cas a 0 0 1 2|z|",
          "NOT_FOUND|STORED|EXISTS|STORED|"),
    PLAIN("set a 0 0 20|18446744073709551614|incr a 1|incr a 3|decr a 9|incr a -1|incr b 1|",
          "STORED|18446744073709551615|2|0|CLIENT_ERROR invalid numeric delta argument|NOT_FOUND|"),
    PLAIN("set a 0 0 1|x|touch a 9|mg a t|gat 20 a b|mg a t|gats -1 a|get a|gat 5|",
          "STORED|TOUCHED|HD t9|VALUE a 0 1|x|END|HD t20|VALUE a 0 1 1|x|END|END|END|"),
    PLAIN("set a 0 0 1 noreply|x|incr a 1 noreply|delete a 0 noreply|set a noreply 0 noreply|get a|",
          "END|"),
    PLAIN("set a 0 0 1|xyz|set a 0 x 1|set a 0 0 -1|set a 0 0|bogus||",
          "CLIENT_ERROR bad data chunk|ERROR|" BAD_FORMAT BAD_FORMAT "ERROR|ERROR|ERROR|"),
    PLAIN("set a +4294967297 -0 1|x|get a<00> b|", "STORED|VALUE a 1 1|x|END|"),
    PLAIN("set " KEY_250 " 0 0 1|x|get a " KEY_250 "|get " KEY_250 " " KEY_250 "k|get {251}|",
          "STORED|VALUE " KEY_250 " 0 1|x|END|" BAD_FORMAT BAD_FORMAT),
    PLAIN("set a 0 0 1|x|get" TEN(" b b b") " a|", "STORED|VALUE a 0 1|x|END|"),
    PLAIN("set a 0 0 1|x|flush_all 9|get a|flush_all noreply|get a|",
          "STORED|OK|VALUE a 0 1|x|END|END|"),
    PLAIN("version|quit|version|", "VERSION 1.6.18|<closed>"),
    PLAIN("POST / HTTP/1.1|version|", "<closed>"),
    {"set a 0 0 1|x|flush_all|get a|",
     "STORED|CLIENT_ERROR flush_all not allowed|VALUE a 0 1|x|END|",
     {.refuse_flush = true}},

    /* What is passed to the server */
    PLAIN("stats |stats  items |stats a b c|verbosity 2|cache_memlimit 9 noreply|",
          "STAT length 0|END|STAT length 5|END|ERROR|STAT number 2|OK|STAT number 9|"),
    PLAIN("lru_crawler mgdump 1,3|lru_crawler metadump 64|slabs automove 3|shutdown graceful|",
          "STAT number 10|OK|BADCLASS invalid class id|ERROR|STAT number 1|OK|"),

    /* Limits */
    PLAIN("mn {8187}|mn|", "MN|MN|"),
    PLAIN("mn {8188}|mn|", TOO_LONG),
    PLAIN("get" TEN(TEN(" {100}")) "|mn|", "END|MN|"),
    PLAIN("set a 0 0 1|x|gets a" WIDE " a|get" WIDE " a  |mn|",
          "STORED|VALUE a 0 1 1|x|VALUE a 0 1 1|x|END|VALUE a 0 1|x|END|MN|"),
    PLAIN("set a 0 0 1|x|gat 70" WIDE " {250} a\nmg a t|gat x" WIDE "|mn|",
          "STORED|VALUE a 0 1|x|END|HD t70|CLIENT_ERROR invalid exptime argument|MN|"),
    PLAIN("set a 0 0 1|x|get a" WIDE " {251} a|get" WIDE " {251}|get {9000}|get" WIDE " a<00> a|",
          "STORED|VALUE a 0 1|x|" BAD_FORMAT BAD_FORMAT BAD_FORMAT "VALUE a 0 1|x|END|"),
    PLAIN("set a 0 0 15999|{15999}|set b 0 0 16000|{16000}|get b a|",
          "STORED|STORED|VALUE b 0 16000|{16000}|VALUE a 0 15999|{15999}|END|"),
    PLAIN("set a 0 0 16000|{16002}|get a|", "CLIENT_ERROR bad data chunk|ERROR|END|"),
    PLAIN("set a 0 0 23940|{23940}|append a 0 0 23941|{23941}|mg a s|set a 0 0 23941|{23941}|mg a|",
          "STORED|" TOO_LARGE "HD s23940|" TOO_LARGE "EN|"),
    PLAIN("ms a 1|x|ms YQ== 30000 b q|{30000}|mg a|", "HD|" TOO_LARGE "EN|"),

    /* Meta */
    PLAIN("ms a 2 F3 T50 c k|hi|mg a t Ox v f s k h c|mg a h|mg b s Oy k|mg b q|mn|",
          "HD c1 ka|VA 2 t50 Ox f3 s2 ka h0 c1|hi|HD h1|EN Oy kb|MN|"),
    PLAIN("ms a 1 T50|x|mg a t T70|mg a T90 t|mg b N30 t|mg c t N30|mg c|",
          "HD|HD t50|HD t90|HD t30 W|HD t-1 W|HD Z|"),
    PLAIN("ms AAE= 16000 b k|{16000}|mg AAE= b k s|md AAE= k b|mg AAE b|mg A=E= b|",
          "HD kAAE= b|HD kAAE= b s16000|HD kAAE= b|CLIENT_ERROR error decoding key|"
          "CLIENT_ERROR error decoding key|"),
    PLAIN("ma n|ma n N0 J9 v|ma n D2 v t|ma n MD D20 v|ma n q|ma n C1|",
          "NF|VA 1|9|VA 2 t-1|11|VA 1|0|EX|"),
    PLAIN("ms a 1 q Y|x|mg a v v|md a Tx|mg a O{32}|ms a 1 MX|x|ms a 1 q|xyz|",
          "CLIENT_ERROR invalid flag|CLIENT_ERROR duplicate flag|"
          "CLIENT_ERROR invalid or duplicate flag|CLIENT_ERROR opaque token too long|"
          "CLIENT_ERROR invalid mode for ms M token|CLIENT_ERROR bad data chunk|ERROR|"),
    PLAIN("ms a 1 E70|x|mg a v C70 c|mg a v C71|ms a 1 MA s|y|ms b 1 MP N9|z|mg b t|md a x|mg a v|",
          "HD|HD c70|VA 1|x|HD s2|HD|HD t9|HD|VA 0||"),

    /* Binary */
    PLAIN(SET_A("01") ASK("0c", "01", "00", "01") "a" ASK("09", "01", "00", "01") "b" NOOP,
          DONE("01", "00", "00", "00", "01") DONE("0c", "01", "04", "07", "01")
          "<00000005>a41" DONE("0a", "00", "00", "00", "00")),
    PLAIN(SET_A("11") SET_A("12") ASK("05", "01", "14", "15")
          "<0000000000000001><0000000000000000><ffffffff>a" ASK("14", "01", "00", "01") "a" GET_A,
          FAIL("12", "02", "14") "Data exists for key." DONE("05", "00", "00", "08", "03")
          "<000000000000002a>" NOT_FOUND),
    PLAIN(SET_A_OF("00003e89") "{16000}" GET_A SET_A_OF("00007539") "{30000}" GET_A,
          DONE("01", "00", "00", "00", "01") "<810000000400000000003e840000000700000000000000"
          "0100000000>{16000}" FAIL("01", "03", "0a") "Too large." NOT_FOUND),
    PLAIN(ASK("70", "01", "00", "03") "abc" ASK("00", "00", "00", "00") NOOP,
          FAIL("70", "81", "0f") "Unknown command" FAIL("00", "04", "11")
          "Invalid arguments<closed>"),
    {"version|", "<closed>", {.dialect = DIALECT_BINARY}},
    {GET_A "|", "ERROR|", {.dialect = DIALECT_TEXT}},

    /* Logging in */
    {"get a|flush_all|set a 0 0 7|u wrong|set a 0 0 1|u|set a 0 0 16000|{16000}|mn|"
     "set a 0 0 8|u secret|get a|",
     "CLIENT_ERROR unauthenticated|CLIENT_ERROR unauthenticated|"
     "CLIENT_ERROR authentication failure|CLIENT_ERROR bad authentication token format|"
     "CLIENT_ERROR authentication token too long|CLIENT_ERROR unauthenticated|STORED|END|",
     {.text_authentication = true}},
    {GET_A "|", "CLIENT_ERROR unauthenticated|", {.text_authentication = true}},
    {ASK("21", "01", "00", "02") "Mx" ASK("22", "01", "00", "07") "Msecret" GET_A,
     FAIL("21", "21", "09") "challenge" DONE("22", "00", "00", "0d", "00")
     "Authenticated" NOT_FOUND,
     {.sasl = true}},
    {ASK("22", "01", "00", "02") "Mx" GET_A NOOP,
     FAIL("22", "20", "0d") "Auth failure." FAIL("00", "20", "0d") "Auth failure.<closed>",
     {.sasl = true}},
    {"set a 0 0 8|u secret|",
     "CLIENT_ERROR unauthenticated|CLIENT_ERROR unauthenticated|",
     {.sasl = true, .dialect = DIALECT_TEXT}},
};

// clang-format on

/* These two return where the notation ends. */
static const char *append_letters(struct buffer *bytes, const char *notation)
{
    char *end;
    size_t count = strtoul(notation + 1, &end, 10);

    for (size_t index = 0; index < count; index++)
        buffer_append(bytes, &"abcdefghijklmnopqrstuvw"[index % 23], 1);
    return end;
}

static const char *append_hexadecimal(struct buffer *bytes, const char *notation)
{
    for (notation++; *notation != '>'; notation += 2) {
        char byte = (char)strtoul((char[]){notation[0], notation[1], '\0'}, NULL, 16);
        buffer_append(bytes, &byte, 1);
    }
    return notation;
}

static struct buffer expand(const char *notation)
{
    struct buffer bytes = {0};

    for (; *notation != '\0'; notation++) {
        if (*notation == '|')
            buffer_append(&bytes, "\r\n", 2);
        else if (*notation == '{')
            notation = append_letters(&bytes, notation);
        else if (*notation == '<' && strcmp(notation, "<closed>") != 0)
            notation = append_hexadecimal(&bytes, notation);
        else
            buffer_append(&bytes, notation, 1);
    }
    return bytes;
}

static void expect_replies(struct protocol_options options, const struct buffer *input,
                           struct delivery delivery, const struct buffer *expected)
{
    struct buffer replies = converse(options, input, delivery);

    if (!same_bytes(&replies, expected))
        ck_abort_msg("in pieces of %zu, then %zu, the replies were: %.400s", delivery.first,
                     delivery.rest, buffer_front(&replies));
    buffer_free(&replies);
}

START_TEST(requests_get_their_replies)
{
    struct buffer input = expand(exchanges[_i].input);
    struct buffer expected = expand(exchanges[_i].replies);

    expect_replies(exchanges[_i].options, &input, IN_ONE_PIECE, &expected);
    buffer_free(&input);
    buffer_free(&expected);
}
END_TEST

/* Deep inside a long run of letters one place is like the next, so only some are tried there. */
static bool is_worth_a_split(const struct buffer *input, size_t position)
{
    if (position < 4 || position + 4 > buffer_length(input) || position % 499 == 0)
        return true;
    const char *bytes = buffer_front(input) + position - 4;
    for (size_t index = 0; index < 7; index++) {
        if (bytes[index + 1] != (bytes[index] == 'w' ? 'a' : bytes[index] + 1))
            return true;
    }
    return false;
}

START_TEST(splitting_the_input_at_any_byte_changes_no_reply)
{
    struct protocol_options options = exchanges[_i].options;
    struct buffer input = expand(exchanges[_i].input);
    struct buffer expected = expand(exchanges[_i].replies);

    for (int sink = 0; sink < 2; sink++) {
        for (size_t first = 1; first < buffer_length(&input); first++) {
            if (is_worth_a_split(&input, first))
                expect_replies(options, &input, (struct delivery){first, SIZE_MAX, sink},
                               &expected);
        }
    }
    expect_replies(options, &input, (struct delivery){1, 1, true}, &expected);
    buffer_free(&input);
    buffer_free(&expected);
}
END_TEST

START_TEST(splitting_damaged_input_changes_no_reply)
{
    uint64_t seed = (uint64_t)_i;
    struct protocol_options options = exchanges[_i].options;

    for (int round = 0; round < 40; round++) {
        struct buffer input = expand(exchanges[_i].input);
        uint32_t length = (uint32_t)buffer_length(&input);
        for (int damage = 0; damage < 2; damage++)
            buffer_front(&input)[random_below(&seed, SMALLER(length, 100))] =
                " \r\n19k\x80"[random_below(&seed, 8)];

        struct buffer expected = converse(options, &input, IN_ONE_PIECE);
        size_t piece = 1 + random_below(&seed, 1 + length / 8) + length / 100;
        expect_replies(options, &input, (struct delivery){piece, piece, round % 2}, &expected);
        buffer_free(&input);
        buffer_free(&expected);
    }
}
END_TEST

/* Sends the opening and then 3 MiB of filler, and returns the most input that was ever held. */
static size_t flood(struct conversation *talk, const char *opening)
{
    struct buffer start = expand(opening);
    struct buffer filler = expand(TEN("{249} {249} {249} {249} "));
    size_t most = 0;

    conversation_open(talk, (struct protocol_options){0});
    conversation_send(talk, buffer_front(&start), buffer_length(&start));
    for (size_t sent = 0; sent < 3U << 20; sent += buffer_length(&filler)) {
        conversation_send(talk, buffer_front(&filler), buffer_length(&filler));
        most = talk->closed ? most : LARGER(most, talk->input_length);
    }
    buffer_free(&start);
    buffer_free(&filler);
    return most;
}

START_TEST(endless_input_is_not_held)
{
    static const struct {
        const char *opening;
        size_t most;
        bool closes;
    } floods[] = {
        {"set ", LINE_MAX_LENGTH, true},     {"get ", LINE_MAX_LENGTH, false},
        {"set a 0 0 2147483645|", 0, false}, {"ms a 2147483645 Y|", 0, false},
        {SET_A_OF("ffffffff"), 0, false},
    };

    for (size_t index = 0; index < COUNT_OF(floods); index++) {
        struct conversation talk;
        ck_assert_uint_le(flood(&talk, floods[index].opening), floods[index].most);
        ck_assert_int_eq(talk.closed, floods[index].closes);
        conversation_send(&talk, "\r\nmn\r\n", 6);
        struct buffer replies = conversation_close(&talk);
        ck_assert_uint_gt(buffer_length(&replies), strlen("<closed>"));
        buffer_free(&replies);
    }
}
END_TEST

START_TEST(a_wide_get_may_fill_its_limit_and_no_more)
{
    struct conversation talk;
    uint32_t sent = (uint32_t)strlen("get ");

    flood(&talk, "get ");
    while (sent < (3U << 20) + strlen("get "))
        sent += 10000;
    ck_assert_uint_eq(talk.parser.wide_get_room, GET_LINE_MAX_LENGTH - sent);
    talk.parser.wide_get_room = (uint32_t)_i;
    conversation_send(&talk, "a b\r\n", 5);
    ck_assert_int_eq(talk.closed, _i < 5);
    struct buffer replies = conversation_close(&talk);
    buffer_free(&replies);
}
END_TEST

START_TEST(a_large_value_is_received_and_sent_without_a_copy)
{
    static const char value[20000];
    struct conversation talk;
    struct iovec pieces[4];

    conversation_open(&talk, (struct protocol_options){0});
    conversation_send(&talk, "ms a 20000 q\r\n", 14);
    ck_assert_uint_eq(talk.parser.awaited.length, sizeof value);
    begin_upload(&talk);
    struct blob *blob = talk.upload;
    ck_assert_ptr_nonnull(blob);
    conversation_send(&talk, value, sizeof value);
    conversation_send(&talk, "\r\nget a\r\n", 9);

    ck_assert_int_eq(spool_gather(&talk.replies, pieces, 4), 4);
    ck_assert_ptr_eq(pieces[1].iov_base, piece_bytes(&blob->first));
    struct buffer replies = conversation_close(&talk);
    buffer_free(&replies);
}
END_TEST

START_TEST(mgdump_encodes_keys_that_would_break_the_line)
{
    struct spool spool = {0};

    reply_mgdump_key((struct word){"abc", 3}, false, &spool);
    reply_mgdump_key((struct word){"abc", 3}, true, &spool);
    reply_mgdump_key((struct word){"a\nc", 3}, false, &spool);
    spool_append(&spool, "", 1);
    ck_assert_str_eq(buffer_front(&spool.bytes), "mg abc\r\nmg YWJj b\r\nmg YQpj b\r\n");
    spool_free(&spool);
}
END_TEST

Suite *protocol_suite(void)
{
    Suite *suite = suite_create("protocol");
    TCase *tests = tcase_create("protocol");

    tcase_add_loop_test(tests, requests_get_their_replies, 0, COUNT_OF(exchanges));
    tcase_add_loop_test(tests, splitting_the_input_at_any_byte_changes_no_reply, 0,
                        COUNT_OF(exchanges));
    tcase_add_loop_test(tests, splitting_damaged_input_changes_no_reply, 0, COUNT_OF(exchanges));
    tcase_add_test(tests, endless_input_is_not_held);
    tcase_add_loop_test(tests, a_wide_get_may_fill_its_limit_and_no_more, 1, 7);
    tcase_add_test(tests, a_large_value_is_received_and_sent_without_a_copy);
    tcase_add_test(tests, mgdump_encodes_keys_that_would_break_the_line);
    suite_add_tcase(suite, tests);
    return suite;
}
