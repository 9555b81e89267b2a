/* Lines on standard error. Its settings are the process's only global ones. Any thread. */
#ifndef BASE_LOG_H
#define BASE_LOG_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum log_level {
    LOG_SILENT = -1,  /* for tests */
    LOG_WARNINGS = 0, /* always shown */
    LOG_EVENTS = 1,   /* -v: never once per request or connection */
    LOG_REQUESTS = 2, /* -vv */
    LOG_DETAILS = 3,  /* -vvv */
};

void log_set_verbosity(int verbosity);
int log_verbosity(void);
/* From now on each line begins with the time in UTC: 2026-01-31T12:00:00.000Z. For a log file; the
 * journal and container runtimes add their own. */
void log_start_timestamps(void);

/* A listener gets every warning and event that is not private, whatever the verbosity. It must not
 * log. Once it has been replaced, or set to NULL, no thread is still in it. */
typedef void log_listener(void *context, enum log_level level, const char *line);
void log_set_listener(log_listener *function, void *context);

__attribute__((format(printf, 3, 4))) void log_write(enum log_level level, bool is_private,
                                                     const char *format, ...);
#define log_line(level, ...) log_write(level, false, __VA_ARGS__)
/* A warning that quotes a key, which the status page must not show. */
#define log_private(...) log_write(LOG_WARNINGS, true, __VA_ARGS__)
#define log_warning(...) log_line(LOG_WARNINGS, __VA_ARGS__)
#define log_event(...) log_line(LOG_EVENTS, __VA_ARGS__)

/* Writes bytes from a client or peer as printable text, with \xNN for the rest, cut to fit `size`.
 * Returns `text`. */
const char *log_escape(char *text, size_t size, const char *bytes, size_t length);

/* A rate limit for a log line that could repeat quickly: it allows one every five seconds. A zeroed
 * one is ready for use. One thread at a time. */
struct log_limit {
    uint64_t next_ms;
};
bool log_limit_allows(struct log_limit *limit, uint64_t steady_ms);

#endif
