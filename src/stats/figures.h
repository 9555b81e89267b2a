/* A group of statistics is a table of figures, built where its values are at hand. Any thread. */
#ifndef STATS_FIGURES_H
#define STATS_FIGURES_H

#include "protocol/protocol.h"

struct figure {
    const char *name;
    uint64_t number;
    const char *text; /* shown instead of the number, unless it is NULL */
};

#define FIGURE(label, value)                                                                       \
    {                                                                                              \
        .name = (label), .number = (uint64_t)(value)                                               \
    }
#define FIGURE_TEXT(label, value)                                                                  \
    {                                                                                              \
        .name = (label), .text = (value)                                                           \
    }

/* One STAT for each, named `prefix` and then its own name. */
void figures_write(const char *prefix, const struct figure *figures, size_t count,
                   const struct request *request, struct spool *output);

#endif
