/* The public face: a link if replication is on, and otherwise ports that lead straight to the
 * store. */
#include "replication/replication.h"

#include <stdlib.h>

#include "replication/net/link.h"

struct replication {
    struct ports direct;
    struct link *link;
};

static void drop_link(struct replication *replication)
{
    if (replication->link != NULL)
        link_close(replication->link);
    free(replication->link);
    replication->link = NULL;
}

struct replication *replication_create(const struct replication_options *options,
                                       struct store *store)
{
    struct replication *replication = memory_allocate(sizeof *replication);

    ports_init(&replication->direct, store, NULL, &(struct port_hooks){0});
    if (!options->enabled)
        return replication;

    replication->link = memory_allocate(sizeof *replication->link);
    enum doors_outcome outcome = link_open(replication->link, options, store);
    if (outcome == DOORS_FAILED) {
        replication_destroy(replication);
        return NULL;
    }
    if (outcome == DOORS_TAKEN)
        drop_link(replication);
    return replication;
}

struct replication_port *replication_open_port(struct replication *replication,
                                               void (*wake)(void *context), void *context)
{
    return ports_open(replication->link ? &replication->link->pair.ports : &replication->direct,
                      wake, context);
}

void replication_start(struct replication *replication, void (*ready)(void *context), void *context)
{
    if (replication->link != NULL)
        link_start(replication->link, ready, context);
    else
        ready(context);
}

void replication_stop(struct replication *replication)
{
    if (replication->link != NULL)
        link_stop(replication->link);
}

void replication_destroy(struct replication *replication)
{
    if (replication == NULL)
        return;
    drop_link(replication);
    ports_destroy(&replication->direct);
    free(replication);
}

void replication_stats(struct replication *replication, struct replication_stats *stats)
{
    if (replication->link != NULL)
        link_stats(replication->link, stats);
    else
        *stats = (struct replication_stats){
            .role = "master", .state = "off", .peer = "none", .serving = true};
}
