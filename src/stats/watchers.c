#include "stats/watchers.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <time.h>

#include "base/memory.h"

/* The longest line has an encoded key of 750 bytes and under 250 more. */
#define LINE_SIZE 1024

struct watcher {
    unsigned topics;
    uint64_t skipped; /* since the last take; while above 0, no line is added */
    size_t length;
    char lines[WATCHER_BUFFER_SIZE];
};

/* Under the lock, after the set has changed. */
static void publish(struct watchers *watchers)
{
    unsigned topics = 0;

    for (unsigned index = 0; index < watchers->count; index++)
        topics |= watchers->all[index]->topics;
    watchers->topics = topics;
    store_set_observer(watchers->store, topics != 0 ? watchers->observer : NULL);
}

struct watcher *watchers_add(struct watchers *watchers, unsigned topics)
{
    struct watcher *watcher = memory_map(sizeof *watcher);

    watcher->topics = topics;
    lock_acquire(&watchers->lock);
    bool has_room = watchers->count < WATCHER_LIMIT;
    if (has_room) {
        watchers->all[watchers->count++] = watcher;
        publish(watchers);
    }
    lock_release(&watchers->lock);
    if (has_room)
        return watcher;
    memory_unmap(watcher, sizeof *watcher);
    return NULL;
}

void watchers_remove(struct watchers *watchers, struct watcher *watcher)
{
    unsigned index = 0;

    lock_acquire(&watchers->lock);
    while (watchers->all[index] != watcher)
        index++;
    watchers->all[index] = watchers->all[--watchers->count];
    publish(watchers);
    lock_release(&watchers->lock);
    memory_unmap(watcher, sizeof *watcher);
}

static size_t begin_line(struct watchers *watchers, char line[LINE_SIZE])
{
    struct timespec now;

    clock_gettime(CLOCK_REALTIME, &now);
    return (size_t)snprintf(line, LINE_SIZE,
                            "ts=%" PRId64 ".%06ld gid=%" PRIu64 " type=", (int64_t)now.tv_sec,
                            now.tv_nsec / 1000, ++watchers->last_id);
}

void watchers_take(struct watchers *watchers, struct watcher *watcher, struct spool *output)
{
    char line[LINE_SIZE];

    lock_acquire(&watchers->lock);
    uint64_t skipped = watcher->skipped;
    spool_append(output, watcher->lines, watcher->length);
    watcher->skipped = watcher->length = 0;
    lock_release(&watchers->lock);

    if (skipped > 0) {
        begin_line(watchers, line);
        spool_print(output, "%sskipped count=%" PRIu64 "\n", line, skipped);
    }
}

void watchers_print(struct watchers *watchers, enum watch_topic topic, const char *format, ...)
{
    char line[LINE_SIZE];
    size_t length = begin_line(watchers, line);
    va_list arguments;

    va_start(arguments, format);
    (void)vsnprintf(line + length, sizeof line - length, format, arguments);
    va_end(arguments);
    length = strlen(line);
    line[length++] = '\n';

    lock_acquire(&watchers->lock);
    for (unsigned index = 0; index < watchers->count; index++) {
        struct watcher *watcher = watchers->all[index];
        if (!(watcher->topics & topic))
            continue;
        if (watcher->skipped > 0 || length > WATCHER_BUFFER_SIZE - watcher->length) {
            watcher->skipped++;
            watchers->skipped++;
        } else {
            memcpy(watcher->lines + watcher->length, line, length);
            watcher->length += length;
            watchers->sent++;
        }
    }
    lock_release(&watchers->lock);
}
