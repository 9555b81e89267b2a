#include "stats/figures.h"

#include <stdio.h>

void figures_write(const char *prefix, const struct stat_line *lines, size_t count,
                   const struct request *request, struct spool *output)
{
    for (size_t index = 0; index < count; index++) {
        char name[64];
        (void)snprintf(name, sizeof name, "%s%s", prefix, lines[index].name);
        if (lines[index].text != NULL)
            reply_stat(request, name, lines[index].text, output);
        else
            reply_stat_number(request, name, lines[index].number, output);
    }
}
