#include "stats/events.h"

#include <inttypes.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/text_file.h"

#define EVENT_LIMIT 32
#define TEXT_SIZE 400
#define PREFIX "replication: "

struct logged_event {
    uint64_t wall_ms;
    bool is_warning;
    char text[TEXT_SIZE]; /* printable ASCII */
};

struct events {
    pthread_mutex_t mutex; /* nothing is locked inside it */
    size_t count;
    struct logged_event newest_first[EVENT_LIMIT];
};

/* A line that repeats the last one replaces it, and progress is left out, so that neither pushes
 * the other events away. */
static void record(void *context, enum log_level level, const char *line)
{
    struct events *events = context;
    struct logged_event *kept = events->newest_first;

    if (!starts_with(line, PREFIX) || strstr(line, "% done") != NULL)
        return;
    struct logged_event event = {clock_read().wall_ms, level == LOG_WARNINGS, ""};
    line += strlen(PREFIX);
    log_escape(event.text, sizeof event.text, line, strlen(line));

    pthread_mutex_lock(&events->mutex);
    if (strcmp(kept->text, event.text) != 0) {
        memmove(kept + 1, kept, (EVENT_LIMIT - 1) * sizeof *kept);
        events->count = SMALLER(events->count + 1, EVENT_LIMIT);
    }
    *kept = event;
    pthread_mutex_unlock(&events->mutex);
}

struct events *events_create(void)
{
    struct events *events = memory_allocate(sizeof *events);

    pthread_mutex_init(&events->mutex, NULL);
    log_set_listener(record, events);
    return events;
}

void events_destroy(struct events *events)
{
    log_set_listener(NULL, NULL);
    pthread_mutex_destroy(&events->mutex);
    free(events);
}

void events_report(struct events *events, struct report *report)
{
    pthread_mutex_lock(&events->mutex);
    for (size_t index = 0; index < events->count; index++) {
        const struct logged_event *event = &events->newest_first[index];
        spool_print(report->output, "STAT event %" PRIu64 " %s %s\r\n", event->wall_ms,
                    event->is_warning ? "warning" : "notice", event->text);
    }
    pthread_mutex_unlock(&events->mutex);
}
