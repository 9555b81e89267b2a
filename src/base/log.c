#include "base/log.h"

#include <pthread.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <time.h>

#define LINE_MAX_LENGTH 2048
#define TIME_SIZE 48
#define LIMIT_INTERVAL_MS 5000

static pthread_mutex_t listener_mutex = PTHREAD_MUTEX_INITIALIZER;
static log_listener *_Atomic listener;
static void *listener_context;
static atomic_int current_verbosity;
static atomic_bool timestamps;

void log_set_verbosity(int verbosity)
{
    atomic_store_explicit(&current_verbosity, verbosity, memory_order_relaxed);
}

int log_verbosity(void)
{
    return atomic_load_explicit(&current_verbosity, memory_order_relaxed);
}

void log_start_timestamps(void)
{
    timestamps = true;
}

static void format_time(char text[TIME_SIZE])
{
    struct timespec now;
    struct tm parts;

    clock_gettime(CLOCK_REALTIME, &now);
    size_t length = strftime(text, TIME_SIZE, "%Y-%m-%dT%H:%M:%S", gmtime_r(&now.tv_sec, &parts));
    (void)snprintf(text + length, TIME_SIZE - length, ".%03dZ ", (int)(now.tv_nsec / 1000000));
}

void log_set_listener(log_listener *function, void *context)
{
    pthread_mutex_lock(&listener_mutex);
    listener = function;
    listener_context = context;
    pthread_mutex_unlock(&listener_mutex);
}

static void tell_listener(enum log_level level, const char *line)
{
    pthread_mutex_lock(&listener_mutex);
    log_listener *function = listener;
    if (function != NULL)
        function(listener_context, level, line);
    pthread_mutex_unlock(&listener_mutex);
}

void log_write(enum log_level level, bool is_private, const char *format, ...)
{
    bool shown = (int)level <= log_verbosity();
    bool heard = listener != NULL && level <= LOG_EVENTS && !is_private;
    if (!shown && !heard)
        return;
    char line[LINE_MAX_LENGTH];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    if (heard)
        tell_listener(level, line);
    if (!shown)
        return;
    char stamp[TIME_SIZE] = "";
    if (timestamps)
        format_time(stamp);
    (void)fprintf(stderr, "%s%s\n", stamp, line);
}

const char *log_escape(char *text, size_t size, const char *bytes, size_t length)
{
    size_t used = 0;
    for (size_t index = 0; index < length && used + sizeof "\\xNN" <= size; index++) {
        unsigned char byte = (unsigned char)bytes[index];
        if (byte >= ' ' && byte <= '~' && byte != '\\')
            text[used++] = (char)byte;
        else
            used += (size_t)snprintf(text + used, size - used, "\\x%02x", byte);
    }
    text[used] = '\0';
    return text;
}

bool log_limit_allows(struct log_limit *limit, uint64_t steady_ms)
{
    if (steady_ms < limit->next_ms)
        return false;
    limit->next_ms = steady_ms + LIMIT_INTERVAL_MS;
    return true;
}
