#include "tests/unit/suites.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "base/address.h"
#include "base/memory.h"

static const struct {
    const char *text;
    const char *host;
    uint16_t port;
} endpoints[] = {
    {"cache-1.internal", "cache-1.internal", 0},
    {"127.0.0.1:11212", "127.0.0.1", 11212},
    {":65535", "", 65535},
    {"::", "::", 0},
    {"::1", "::1", 0},
    {"::1:80", "::1:80", 0},
    {"[::1]", "::1", 0},
    {"[::1]:1", "::1", 1},
    {"[fe80::1%lo]:80", "fe80::1%lo", 80},
};

START_TEST(parses_every_form)
{
    struct endpoint endpoint;
    ck_assert_pstr_eq(endpoint_parse(endpoints[_i].text, &endpoint), NULL);
    ck_assert_str_eq(endpoint.host, endpoints[_i].host);
    ck_assert_uint_eq(endpoint.port, endpoints[_i].port);
}
END_TEST

static const char *const malformed[] = {
    "",   "host:", "host:0",  "host:65536", "host:4294967297", "host:-1", "host:80x",   "[::1",
    "[]", "::1]",  "[::1]80", "[::1]:",     "two words",       "a,b",     "host:80:90", "tcp://a:1",
};

START_TEST(refuses_what_is_malformed)
{
    struct endpoint endpoint;
    ck_assert_msg(endpoint_parse(malformed[_i], &endpoint) != NULL, "took %s", malformed[_i]);
}
END_TEST

START_TEST(limits_the_length_of_a_host)
{
    char text[ENDPOINT_HOST_SIZE + 1] = "";
    struct endpoint endpoint;
    memset(text, 'a', ENDPOINT_HOST_SIZE - 1);
    ck_assert_pstr_eq(endpoint_parse(text, &endpoint), NULL);
    text[ENDPOINT_HOST_SIZE - 1] = 'a';
    ck_assert_ptr_nonnull(endpoint_parse(text, &endpoint));
}
END_TEST

static const struct {
    const char *host;
    const char *formatted;
    bool loopback;
} literals[] = {
    {"127.9.9.9", "127.9.9.9:80", true},
    {"192.0.2.1", "192.0.2.1:80", false},
    {"::1", "[::1]:80", true},
    {"::", "[::]:80", false},
    {"::ffff:127.0.0.1", "[::ffff:127.0.0.1]:80", true},
    {"::ffff:192.0.2.1", "[::ffff:192.0.2.1]:80", false},
};

START_TEST(formats_literals_and_knows_loopback)
{
    struct address found[2];
    const char *error;
    char text[ADDRESS_TEXT_SIZE];
    ck_assert_uint_eq(endpoint_resolve(literals[_i].host, 80, found, 2, &error), 1);
    ck_assert_str_eq(address_format(found, text), literals[_i].formatted);
    ck_assert_int_eq(address_is_loopback(found), literals[_i].loopback);
}
END_TEST

START_TEST(an_empty_host_is_both_wildcards)
{
    struct address found[3];
    const char *error;
    ck_assert_uint_eq(endpoint_resolve("", 80, found, 3, &error), 2);
    ck_assert_int_ne(found[0].storage.ss_family, found[1].storage.ss_family);
    ck_assert_uint_eq(endpoint_resolve("", 80, found, 1, &error), 1);
}
END_TEST

START_TEST(a_taken_port_cannot_be_bound)
{
    int type = _i == 0 ? SOCK_STREAM : SOCK_DGRAM;
    struct address address;
    const char *error;
    ck_assert_uint_eq(endpoint_resolve("127.0.0.1", 0, &address, 1, &error), 1);
    int first = address_bind(&address, type);
    ck_assert_int_ge(first, 0);
    ck_assert(type == SOCK_DGRAM || listen(first, 1) == 0);
    ck_assert_int_eq(getsockname(first, (struct sockaddr *)&address.storage, &address.length), 0);
    int second = address_bind(&address, type);
    int cause = errno;
    ck_assert_int_eq(second, -1);
    ck_assert_int_eq(cause, EADDRINUSE);
    close(first);
}
END_TEST

Suite *address_suite(void)
{
    TCase *cases = tcase_create("address");
    tcase_add_loop_test(cases, parses_every_form, 0, COUNT_OF(endpoints));
    tcase_add_loop_test(cases, refuses_what_is_malformed, 0, COUNT_OF(malformed));
    tcase_add_test(cases, limits_the_length_of_a_host);
    tcase_add_loop_test(cases, formats_literals_and_knows_loopback, 0, COUNT_OF(literals));
    tcase_add_test(cases, an_empty_host_is_both_wildcards);
    tcase_add_loop_test(cases, a_taken_port_cannot_be_bound, 0, 2);
    Suite *suite = suite_create("address");
    suite_add_tcase(suite, cases);
    return suite;
}
