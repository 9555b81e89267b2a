#include "stats/report.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/memory.h"

/* A step takes whole slices of the store until it has passed one of these. */
#define ITEMS_PER_STEP 256
#define SLICES_PER_STEP 64

struct visit {
    struct report *report;
    void (*visitor)(struct report *report, const struct listing *item);
};

struct report *report_create(struct stats *stats, const struct request *request,
                             struct spool *output)
{
    struct report *report = memory_allocate(sizeof *report);
    *report = (struct report){.stats = stats, .request = request, .output = output};
    return report;
}

void report_destroy(struct report *report)
{
    free(report->table);
    free(report);
}

void report_write(struct report *report, const char *prefix, const struct stat_line *lines,
                  size_t count)
{
    for (size_t index = 0; index < count; index++) {
        char name[64];
        (void)snprintf(name, sizeof name, "%s%s", prefix, lines[index].name);
        if (lines[index].text != NULL)
            reply_stat(report->request, name, lines[index].text, report->output);
        else
            reply_stat_number(report->request, name, lines[index].number, report->output);
    }
}

bool report_end(struct report *report)
{
    reply_stats_end(report->request, report->output);
    return true;
}

static bool take_slices(struct visit *visit, void (*take)(struct visit *visit, uint32_t slice))
{
    struct report *report = visit->report;
    uint32_t count = store_slice_count(report->stats->store);
    uint32_t end = SMALLER(count, report->cursor + SLICES_PER_STEP);
    uint64_t enough = report->items + ITEMS_PER_STEP;

    while (report->cursor < end && report->items < enough)
        take(visit, report->cursor++);
    return report->cursor == count;
}

static void list_item(void *context, const struct listing *item)
{
    struct visit *visit = context;
    visit->report->items++;
    visit->visitor(visit->report, item);
}

static void list_slice(struct visit *visit, uint32_t slice)
{
    store_list_slice(visit->report->stats->store, slice, list_item, visit);
}

bool report_list(struct report *report,
                 void (*visitor)(struct report *report, const struct listing *item))
{
    return take_slices(&(struct visit){report, visitor}, list_slice);
}

static void digest_slice(struct visit *visit, uint32_t slice)
{
    struct report *report = visit->report;
    struct digest digest = {.sum = report->sum, .items = report->items};

    store_digest_slice(report->stats->store, slice, &digest);
    report->sum = digest.sum;
    report->items = digest.items;
}

bool report_digest(struct report *report)
{
    return take_slices(&(struct visit){report, NULL}, digest_slice);
}
