/* `stats items`, `stats slabs` and `stats sizes`. */
#include <inttypes.h>
#include <stdio.h>

#include "base/memory.h"
#include "stats/ages.h"
#include "stats/groups.h"
#include "stats/snapshot.h"

/* Sizes are rounded up to FINE_STEP as far as FINE_LIMIT, and to COARSE_STEP beyond. */
#define FINE_STEP 32U
#define FINE_LIMIT (1024U * 1024)
#define FINE_BUCKETS (FINE_LIMIT / FINE_STEP)
#define COARSE_STEP 65536U

static void write_class_items(const struct snapshot *now, unsigned number, const struct ages *ages,
                              struct report *report)
{
    const struct class_stats *class = &now->classes[number];
    char prefix[24];
    const struct stat_line lines[] = {
        STAT_NUMBER("number", class->items),
        STAT_NUMBER("age", ages_seconds(ages, number, now->time)),
        STAT_NUMBER("mem_requested", class->requested_bytes),
        STAT_NUMBER("evicted", class->evicted),
        STAT_NUMBER("evicted_nonzero", class->evicted_nonzero),
        STAT_NUMBER("evicted_time", class->evicted_time),
        STAT_NUMBER("outofmemory", class->out_of_memory),
        STAT_NUMBER("reclaimed", class->reclaimed),
        STAT_NUMBER("expired_unfetched", class->expired_unfetched),
        STAT_NUMBER("evicted_unfetched", class->evicted_unfetched),
    };

    (void)snprintf(prefix, sizeof prefix, "items:%u:", number);
    report_write(report, prefix, lines, COUNT_OF(lines));
}

static void write_items(const struct ages *ages, struct report *report)
{
    struct snapshot now;

    snapshot_take(report->stats, &now);
    for (unsigned number = 1; number <= now.class_count; number++) {
        const struct class_stats *class = &now.classes[number];
        if (class->items > 0 || class->evicted > 0 || class->out_of_memory > 0)
            write_class_items(&now, number, ages, report);
    }
    report_end(report);
}

static bool step_items(struct report *report)
{
    if (!ages_step(report))
        return false;
    write_items(report->table, report);
    return true;
}

void stats_items(struct report *report)
{
    struct ages ages;

    if (ages_recall(report->stats, &ages))
        write_items(&ages, report);
    else
        report->step = step_items;
}

static void write_slab(const struct snapshot *now, unsigned number, struct report *report)
{
    const struct class_stats *class = &now->classes[number];
    const struct class_counts *counts = &now->counts.classes[number];
    char prefix[16];
    const struct stat_line chunks[] = {
        STAT_NUMBER("chunk_size", class->chunk_size),
        STAT_NUMBER("chunks_per_page", class->chunks_per_page),
        STAT_NUMBER("total_pages", class->pages),
        STAT_NUMBER("total_chunks",
                    class->used_chunks + class->free_chunks + class->free_chunks_end),
        STAT_NUMBER("used_chunks", class->used_chunks),
        STAT_NUMBER("free_chunks", class->free_chunks),
        STAT_NUMBER("free_chunks_end", class->free_chunks_end),
    };
    const struct stat_line requested = STAT_NUMBER("mem_requested", class->requested_bytes);
    const struct stat_line requests[] = {
        STAT_NUMBER("get_hits", counts->get_hits),
        STAT_NUMBER("cmd_set", counts->cmd_set),
        STAT_NUMBER("delete_hits", counts->delete_hits),
        STAT_NUMBER("incr_hits", counts->incr_hits),
        STAT_NUMBER("decr_hits", counts->decr_hits),
        STAT_NUMBER("cas_hits", counts->cas_hits),
        STAT_NUMBER("cas_badval", counts->cas_badval),
        STAT_NUMBER("touch_hits", counts->touch_hits),
    };

    (void)snprintf(prefix, sizeof prefix, "%u:", number);
    report_write(report, prefix, chunks, COUNT_OF(chunks));
    /* Prometheus's memcached exporter fails if this is here as well as in `stats items`. */
    if (!report->stats->settings->no_slabs_mem_requested)
        report_write(report, prefix, &requested, 1);
    report_write(report, prefix, requests, COUNT_OF(requests));
}

void stats_slabs(struct report *report)
{
    struct snapshot now;
    unsigned active = 0;

    snapshot_take(report->stats, &now);
    for (unsigned number = 1; number <= now.class_count; number++) {
        /* The Prometheus exporter takes its totals from here, so an emptied class stays. */
        if (now.classes[number].pages > 0 || now.classes[number].items > 0 ||
            now.counts.classes[number].cmd_set > 0) {
            write_slab(&now, number, report);
            active++;
        }
    }
    reply_stat_number(report->request, "active_slabs", active, report->output);
    reply_stat_number(report->request, "total_malloced", now.store.allocated_bytes, report->output);
    report_end(report);
}

static uint32_t bucket_of(uint32_t size)
{
    if (size <= FINE_LIMIT)
        return (size + FINE_STEP - 1) / FINE_STEP;
    return FINE_BUCKETS + (size - FINE_LIMIT + COARSE_STEP - 1) / COARSE_STEP;
}

static uint32_t size_of(uint32_t bucket)
{
    if (bucket <= FINE_BUCKETS)
        return bucket * FINE_STEP;
    return FINE_LIMIT + (bucket - FINE_BUCKETS) * COARSE_STEP;
}

static uint32_t last_bucket(const struct report *report)
{
    return bucket_of(store_options(report->stats->store)->item_size_max);
}

static void note_size(struct report *report, const struct listing *item)
{
    uint32_t *buckets = report->table;
    buckets[SMALLER(bucket_of(item->size), last_bucket(report))]++;
}

static bool step_sizes(struct report *report)
{
    const uint32_t *buckets = report->table;

    if (!report_list(report, note_size))
        return false;
    for (uint32_t bucket = 0, last = last_bucket(report); bucket <= last; bucket++) {
        char name[16];
        if (buckets[bucket] == 0)
            continue;
        (void)snprintf(name, sizeof name, "%" PRIu32, size_of(bucket));
        reply_stat_number(report->request, name, buckets[bucket], report->output);
    }
    return report_end(report);
}

void stats_sizes(struct report *report)
{
    report->step = step_sizes;
    report->table = memory_allocate(((size_t)last_bucket(report) + 1) * sizeof(uint32_t));
}
