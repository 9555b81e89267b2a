#include "server/workspace.h"

#include "base/memory.h"
#include "stats/report.h"

/* A buffer that one unusual request has grown beyond this is not kept for the next borrower. */
#define KEPT_CAPACITY (2 * OUTPUT_LIMIT)

struct workspace *workspace_borrow(struct workspace_pool *pool)
{
    struct workspace *workspace = pool->spares;
    if (workspace == NULL) {
        /* The requests stay untouched, so they cost no memory until a batch needs them. */
        workspace = memory_map(sizeof *workspace);
        workspace->input.own_pages = workspace->output.bytes.own_pages = true;
        return workspace;
    }
    pool->spares = workspace->next_spare;
    pool->count--;
    pool->unused = SMALLER(pool->unused, pool->count);
    return workspace;
}

void workspace_return(struct workspace_pool *pool, struct workspace *workspace)
{
    for (unsigned index = 0; index < workspace->count; index++)
        request_release(&workspace->requests[index]);
    if (workspace->report != NULL)
        report_destroy(workspace->report);
    workspace->report = NULL;
    workspace->count = workspace->answered = workspace->forwarded = 0;
    workspace->unparsed = false;

    buffer_consume(&workspace->input, buffer_length(&workspace->input));
    if (workspace->input.capacity > KEPT_CAPACITY)
        buffer_free(&workspace->input);
    if (spool_length(&workspace->output) > 0 || workspace->output.bytes.capacity > KEPT_CAPACITY)
        spool_free(&workspace->output);

    workspace->next_spare = pool->spares;
    pool->spares = workspace;
    pool->count++;
}

static void free_spares(struct workspace_pool *pool, size_t count)
{
    for (; count > 0; count--) {
        struct workspace *workspace = pool->spares;
        pool->spares = workspace->next_spare;
        pool->count--;
        buffer_free(&workspace->input);
        spool_free(&workspace->output);
        memory_unmap(workspace, sizeof *workspace);
    }
    pool->unused = pool->count;
}

void workspace_pool_trim(struct workspace_pool *pool)
{
    free_spares(pool, pool->unused);
}

void workspace_pool_free(struct workspace_pool *pool)
{
    free_spares(pool, pool->count);
}
