#include "tests/unit/suites.h"

#include "base/memory.h"
#include "tests/unit/options/fixture.h"

static void write_text(const char *text)
{
    write_file(text, strlen(text));
}

static const char *const same_files[] = {
    "# A comment, with an apostrophe's quote\n-d\nlogfile /a#b\n\n-m 128\n-l a,b\n",
    "\xef\xbb\xbf-d\r\nlogfile /a#b\r\n-m 128\r\n-l a\r\n-l b",
    "-d\rlogfile /a#b\r-m 128\r-l a,b\r",
    "\t-d\t\n  logfile\t/a#b \n-m\t \t128 # megabytes\n -l a , b\n   # -m 1\n",
    "-d\nlogfile \"/a#b\"\n-m '128'\n\"-l a\"\n-l \"b\" #'\n-l b\n",
    "--daemon\n--logfile=/a#b\n--memory-limit = 128\n--listen a, b\n",
    "-d -m128 --logfile /a#b -l a, -l b\n",
    "-d\xc2\xa0\nlogfile /a#b\n\xef\xbb\xbf-m\xc2\xa0\t128\xe2\x80\x8b\n-l a,b\n",
};

static void expect_the_same_settings(void)
{
    parse("--config FILE");
    ck_assert(options.process.background);
    ck_assert_str_eq(options.process.log_file, "/a#b");
    ck_assert_uint_eq(options.store.memory_limit, 128 * MIB);
    ck_assert_uint_eq(options.server.listen_count, 2);
    ck_assert_str_eq(options.server.listen[0].host, "a");
    ck_assert_str_eq(options.server.listen[1].host, "b");
}

START_TEST(reads_a_file_however_it_was_typed)
{
    write_text(same_files[_i]);
    expect_the_same_settings();
}
END_TEST

START_TEST(reads_utf16_of_either_byte_order)
{
    const char *text = same_files[0];
    char bytes[256] = "";
    bytes[_i] = '\xff';
    bytes[1 - _i] = '\xfe';
    for (size_t index = 0; text[index] != '\0'; index++)
        bytes[2 + 2 * index + (size_t)_i] = text[index];
    write_file(bytes, 2 + 2 * strlen(text));
    expect_the_same_settings();
    write_file(bytes + 2, 2 * strlen(text));
    expect_error("--config FILE", "line 1: it has a NUL byte: save the file as UTF-8");
}
END_TEST

START_TEST(quotes_keep_spaces_and_hashes)
{
    write_text("-P \"/two words/it's\"\n-D '#'\n");
    parse("--config FILE");
    ck_assert_str_eq(options.process.pid_file, "/two words/it's");
    ck_assert_int_eq(options.server.prefix_delimiter, '#');
}
END_TEST

START_TEST(the_command_line_overrides_the_file)
{
    write_text("-m 128\n-t 2\n-l a\n-l b\n-vv\n-o idle_timeout=5\n--peer-listen p\n");
    parse("-m 256 -l c --config FILE -l d -v -o idle_timeout=6");
    ck_assert_uint_eq(options.store.memory_limit, 256 * MIB);
    ck_assert_uint_eq(options.server.threads, 2);
    ck_assert_str_eq(options.server.interfaces, "c,d");
    ck_assert_uint_eq(options.server.listen_count, 2);
    ck_assert_int_eq(options.verbosity, 1);
    ck_assert_uint_eq(options.server.idle_timeout_seconds, 6);
    ck_assert_str_eq(options.replication.listen[0].host, "p");
}
END_TEST

START_TEST(systemd_cancels_only_the_files_daemon_flag)
{
    write_text("-d\n");
    setenv("NOTIFY_SOCKET", "/unused", 1);
    parse("--config FILE");
    ck_assert(!options.process.background);
    parse("--config FILE -d");
    ck_assert(options.process.background);
}
END_TEST

static const struct {
    const char *text;
    const char *cause;
} errors[] = {
    {"# one\r\n\r\n-m lots\r\n", ", line 3: -m lots: expected a whole number"},
    {"-v\n-m\n64\n", ", line 2: -m: the value is missing"},
    {"-v\nlogfile\n", ", line 2: --logfile: the value is missing"},
    {"PORT=11211\n", ", line 1: PORT=11211: neither an option nor"},
    {"\xe2\x80\x93m 64\n", ", line 1: \\xe2\\x80\\x93m: neither an option nor"},
    {"-P /two words\n", ", line 1: words: neither an option nor"},
    {"\n-P \"/open\n", ", line 2: a quote is not closed"},
    {"-o modern, ext_path=/disk\n", ", line 1: -o ext_path=/disk: storing items on disk"},
    {"--config other\n", ", line 1: this works only on the command line"},
    {"-d stop\n", ", line 1: this works only on the command line"},
    {"-h\n", ", line 1: this works only on the command line"},
};

START_TEST(an_error_names_the_line)
{
    write_text(errors[_i].text);
    expect_error("--config FILE", errors[_i].cause);
    ck_assert_ptr_eq(strstr(options.error, file_path), options.error);
}
END_TEST

START_TEST(limits_what_it_reads)
{
    char text[3 * 65 + 1] = "";
    for (size_t word = 0; word < 65; word++)
        memcpy(text + 3 * word, "-v ", 3);
    write_text(text);
    expect_error("--config FILE", "line 1: it has more than 64 words");
    write_text(text + 3);
    parse("--config FILE");
    ck_assert_int_eq(options.verbosity, 64);
    expect_error("--config /dev/zero", "larger than 1 MiB");
    expect_error("--config /", "cannot read --config /: Is a directory");
}
END_TEST

Suite *config_suite(void)
{
    TCase *cases = tcase_create("config");
    tcase_add_checked_fixture(cases, set_up, tear_down);
    tcase_add_loop_test(cases, reads_a_file_however_it_was_typed, 0, COUNT_OF(same_files));
    tcase_add_loop_test(cases, reads_utf16_of_either_byte_order, 0, 2);
    tcase_add_test(cases, quotes_keep_spaces_and_hashes);
    tcase_add_test(cases, the_command_line_overrides_the_file);
    tcase_add_test(cases, systemd_cancels_only_the_files_daemon_flag);
    tcase_add_loop_test(cases, an_error_names_the_line, 0, COUNT_OF(errors));
    tcase_add_test(cases, limits_what_it_reads);
    Suite *suite = suite_create("config");
    suite_add_tcase(suite, cases);
    return suite;
}
