/* A report is the answer to one `stats` or dump request. Most are written at once. One that looks
 * at every item or connection is written in short steps, between which the worker serves its other
 * clients and waits for this one to read. For the connection's worker. */
#ifndef STATS_REPORT_H
#define STATS_REPORT_H

#include "stats/stats.h"

struct report {
    struct stats *stats;
    const struct request *request;
    struct spool *output;
    /* NULL if the answer is complete. Otherwise the worker calls it until it returns true. */
    bool (*step)(struct report *report);

    /* The rest is for the steps, and starts as zeros. */
    void *context;
    uint32_t cursor;
    uint64_t items;   /* seen so far */
    uint64_t sum;     /* for `stats digest` */
    uint64_t classes; /* for a dump: bit N is set if class N is wanted */
    uint64_t limit;   /* for a dump: how many lines are still wanted */
    void *table;      /* freed with the report */
};

struct report *report_create(struct stats *stats, const struct request *request,
                             struct spool *output);
void report_destroy(struct report *report);

/* One line of a group of statistics. A group is an array of these. */
struct stat_line {
    const char *name;
    uint64_t number;
    const char *text; /* shown instead of the number, unless it is NULL */
};

#define STAT_NUMBER(label, value)                                                                  \
    {                                                                                              \
        .name = (label), .number = (uint64_t)(value)                                               \
    }
#define STAT_TEXT(label, value)                                                                    \
    {                                                                                              \
        .name = (label), .text = (value)                                                           \
    }

/* Writes one STAT for each line, named `prefix` and then the line's own name. */
void report_write(struct report *report, const char *prefix, const struct stat_line *lines,
                  size_t count);
/* Ends a group of statistics. Returns true, as a step then does. */
bool report_end(struct report *report);

/* For a step: shows the visitor the next few of the store's items. True after the last. */
bool report_list(struct report *report,
                 void (*visitor)(struct report *report, const struct listing *item));
/* For a step: adds the next few items to `sum` and `items`. True after the last. */
bool report_digest(struct report *report);

#endif
