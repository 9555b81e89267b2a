#include "stats/ages.h"

#include "base/memory.h"

#define AGES_KEPT_MS 60000

bool ages_recall(struct stats *stats, struct ages *ages)
{
    pthread_mutex_lock(&stats->mutex);
    *ages = stats->ages;
    pthread_mutex_unlock(&stats->mutex);
    return clock_steady_ms() < ages->valid_until_ms;
}

static void note_age(struct report *report, const struct listing *item)
{
    struct ages *ages = report->table;
    int64_t *oldest = &ages->used_at[item->slab_class];

    if (*oldest == 0 || item->used_at < *oldest)
        *oldest = item->used_at;
}

bool ages_step(struct report *report)
{
    if (report->table == NULL)
        report->table = memory_allocate(sizeof(struct ages));
    if (!report_list(report, note_age))
        return false;

    struct ages *ages = report->table;
    if (report->items > AGES_KEPT_ABOVE_ITEMS)
        ages->valid_until_ms = clock_steady_ms() + AGES_KEPT_MS;
    pthread_mutex_lock(&report->stats->mutex);
    report->stats->ages = *ages;
    pthread_mutex_unlock(&report->stats->mutex);
    return true;
}

uint64_t ages_seconds(const struct ages *ages, unsigned class, uint64_t unix_time)
{
    int64_t used_at = ages->used_at[class];
    return used_at == 0 ? 0 : (uint64_t)LARGER((int64_t)unix_time - used_at, 0);
}
