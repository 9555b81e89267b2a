/* Parses a command line that is written as one string, for the options and config suites. */
#ifndef TESTS_UNIT_OPTIONS_FIXTURE_H
#define TESTS_UNIT_OPTIONS_FIXTURE_H

#include <check.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/log.h"
#include "options/options.h"

#define MIB (1024ULL * 1024)

static struct options options;
static char file_path[32];

static void set_up(void)
{
    log_set_verbosity(LOG_SILENT);
    unsetenv("NOTIFY_SOCKET");
}

static void tear_down(void)
{
    options_free(&options);
}

/* What the word FILE stands for from now on. */
static void write_file(const char *bytes, size_t length)
{
    int descriptor = memfd_create("options", 0);
    ck_assert_int_eq(write(descriptor, bytes, length), (ssize_t)length);
    (void)snprintf(file_path, sizeof file_path, "/proc/self/fd/%d", descriptor);
}

/* Spaces separate the words, and ~ is a space inside one. */
static enum options_outcome try_parse(const char *line)
{
    char text[1024];
    char *words[128] = {"twincached"};
    int count = 1;
    (void)snprintf(text, sizeof text, "%s", line);
    for (char *rest = text, *word; *line != '\0' && (word = strsep(&rest, " ")) != NULL;) {
        for (char *mark; (mark = strchr(word, '~')) != NULL;)
            *mark = ' ';
        words[count++] = strcmp(word, "FILE") == 0 ? file_path : word;
    }
    options_free(&options);
    return options_parse(&options, count, words);
}

static void parse(const char *line)
{
    ck_assert_msg(try_parse(line) == OPTIONS_RUN, "%s gave: %s", line, options.error);
}

static void expect_error(const char *line, const char *cause)
{
    ck_assert_msg(try_parse(line) == OPTIONS_INVALID, "took %s", line);
    ck_assert_msg(strstr(options.error, cause) != NULL, "%s gave: %s", line, options.error);
}

#endif
