#include "stats/report.h"

#include <stdlib.h>

#include "server/state.h"
#include "server/worker.h"

/* A step takes whole slices of the store until it has passed one of these. */
#define ITEMS_PER_STEP 256
#define SLICES_PER_STEP 64

struct visit {
    struct scan *scan;
    void (*visitor)(struct scan *scan, const struct listing *item);
};

struct scan *scan_start(struct connection *connection, bool (*step)(struct scan *scan))
{
    struct workspace *workspace = connection->workspace;

    workspace->scan = memory_allocate(sizeof *workspace->scan);
    *workspace->scan = (struct scan){.server = connection->worker->server,
                                     .request = &workspace->requests[workspace->answered],
                                     .output = &workspace->output,
                                     .step = step};
    return workspace->scan;
}

bool scan_step(struct scan *scan)
{
    return scan->step(scan);
}

void scan_destroy(struct scan *scan)
{
    free(scan->table);
    free(scan);
}

static bool take_slices(struct visit *visit, void (*take)(struct visit *visit, uint32_t slice))
{
    struct scan *scan = visit->scan;
    uint32_t count = store_slice_count(scan->server->store);
    uint32_t end = SMALLER(count, scan->cursor + SLICES_PER_STEP);
    uint64_t enough = scan->items + ITEMS_PER_STEP;

    while (scan->cursor < end && scan->items < enough)
        take(visit, scan->cursor++);
    return scan->cursor == count;
}

static void list_item(void *context, const struct listing *item)
{
    struct visit *visit = context;
    visit->scan->items++;
    visit->visitor(visit->scan, item);
}

static void list_slice(struct visit *visit, uint32_t slice)
{
    store_list_slice(visit->scan->server->store, slice, list_item, visit);
}

bool scan_list(struct scan *scan, void (*visitor)(struct scan *scan, const struct listing *item))
{
    return take_slices(&(struct visit){scan, visitor}, list_slice);
}

static void digest_slice(struct visit *visit, uint32_t slice)
{
    struct scan *scan = visit->scan;
    struct digest digest = {.sum = scan->sum, .items = scan->items};

    store_digest_slice(scan->server->store, slice, &digest);
    scan->sum = digest.sum;
    scan->items = digest.items;
}

bool scan_digest(struct scan *scan)
{
    return take_slices(&(struct visit){scan, NULL}, digest_slice);
}
