/* A group of statistics is a table of figures, built where its values are at hand. Any thread. */
#ifndef STATS_FIGURES_H
#define STATS_FIGURES_H

#include "protocol/protocol.h"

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

/* One STAT for each, named `prefix` and then its own name. */
void figures_write(const char *prefix, const struct stat_line *lines, size_t count,
                   const struct request *request, struct spool *output);

#endif
