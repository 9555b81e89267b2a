#include "stats/report.h"

#include <stdlib.h>

#include "server/state.h"
#include "server/worker.h"

/* A step takes whole slices of the store until it has passed one of these. */
#define ITEMS_PER_STEP 256
#define SLICES_PER_STEP 64

struct visit {
    struct report *report;
    void (*visitor)(struct report *report, const struct listing *item);
};

struct report *report_start(struct connection *connection, bool (*step)(struct report *report))
{
    struct workspace *workspace = connection->workspace;

    workspace->report = memory_allocate(sizeof *workspace->report);
    *workspace->report = (struct report){.server = connection->worker->server,
                                         .request = &workspace->requests[workspace->answered],
                                         .output = &workspace->output,
                                         .step = step};
    return workspace->report;
}

bool report_step(struct report *report)
{
    return report->step(report);
}

void report_destroy(struct report *report)
{
    free(report->table);
    free(report);
}

static bool take_slices(struct visit *visit, void (*take)(struct visit *visit, uint32_t slice))
{
    struct report *report = visit->report;
    uint32_t count = store_slice_count(report->server->store);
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
    store_list_slice(visit->report->server->store, slice, list_item, visit);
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

    store_digest_slice(report->server->store, slice, &digest);
    report->sum = digest.sum;
    report->items = digest.items;
}

bool report_digest(struct report *report)
{
    return take_slices(&(struct visit){report, NULL}, digest_slice);
}
