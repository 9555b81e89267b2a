#include "stats/groups.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/memory.h"
#include "stats/dumps.h"
#include "stats/prefixes.h"
#include "stats/snapshot.h"

static void reset(struct report *report)
{
    snapshot_reset(report->stats);
    prefixes_clear(report->stats->prefixes);
    reply_line(report->request, "RESET", report->output);
}

/* A binary client gets the whole text as the value of one statistic. */
static void dump_prefixes(struct report *report)
{
    if (request_is_binary(report->request)) {
        struct spool text = {0};
        prefixes_dump(report->stats->prefixes, &text);
        spool_append(&text, "END\r\n", sizeof "END\r\n");
        reply_stat(report->request, "detailed", buffer_front(&text.bytes), report->output);
        spool_free(&text);
    } else {
        prefixes_dump(report->stats->prefixes, report->output);
    }
    report_end(report);
}

static void detail(struct report *report)
{
    struct word action = request_word(report->request, 1);

    if (word_is(action, "dump")) {
        dump_prefixes(report);
    } else if (word_is(action, "on") || word_is(action, "off")) {
        atomic_store(&report->stats->detail_enabled, word_is(action, "on"));
        reply_line(report->request, "OK", report->output);
    } else if (request_is_binary(report->request)) {
        reply_stats_unknown(report->request, report->output);
    } else {
        reply_line(report->request, "CLIENT_ERROR usage: stats detail on|off|dump", report->output);
    }
}

static bool step_digest(struct report *report)
{
    char text[sizeof "0123456789abcdef"];

    if (!report_digest(report))
        return false;
    (void)snprintf(text, sizeof text, "%016" PRIx64, report->sum);
    reply_stat(report->request, "digest", text, report->output);
    reply_stat_number(report->request, "items", report->items, report->output);
    return report_end(report);
}

static void digest(struct report *report)
{
    report->step = step_digest;
}

/* `stats sizes` is computed on demand, so there is nothing to enable or disable. */
static void sizes_status(struct report *report)
{
    reply_stat(report->request, "sizes_status", "enabled", report->output);
    report_end(report);
}

static const struct {
    const char *name;
    void (*answer)(struct report *report);
} groups[] = {
    {"", stats_general},
    {"settings", stats_settings},
    {"items", stats_items},
    {"slabs", stats_slabs},
    {"sizes", stats_sizes},
    {"sizes_enable", sizes_status},
    {"sizes_disable", sizes_status},
    {"cachedump", dumps_cachedump},
    {"detail", detail},
    {"reset", reset},
    {"replication", stats_replication},
    {"digest", digest},
};

void stats_execute(struct report *report)
{
    struct word group = request_word(report->request, 0);

    if (group.length == 0)
        group.bytes = "";
    for (size_t index = 0; index < COUNT_OF(groups); index++) {
        if (word_is(group, groups[index].name)) {
            groups[index].answer(report);
            return;
        }
    }
    reply_stats_unknown(report->request, report->output);
}
