#include "stats/figures.h"

#include <stdio.h>

void figures_write(const char *prefix, const struct figure *figures, size_t count,
                   const struct request *request, struct spool *output)
{
    for (size_t index = 0; index < count; index++) {
        char name[64];
        (void)snprintf(name, sizeof name, "%s%s", prefix, figures[index].name);
        if (figures[index].text != NULL)
            reply_stat(request, name, figures[index].text, output);
        else
            reply_stat_number(request, name, figures[index].number, output);
    }
}
