/* The public functions: they drive a link if replication is on. If it is off, the workers' handles
 * lead straight to the store. */
#include "replication/replication.h"

#include <stdlib.h>

#include "replication/core/restart.h"
#include "replication/net/link.h"

struct replication {
    struct gate direct;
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

    gate_init(&replication->direct, store, NULL, &(struct gate_hooks){0});
    if (!options->enabled)
        return replication;

    replication->link = memory_allocate(sizeof *replication->link);
    enum listener_outcome outcome = link_open(replication->link, options, store);
    if (outcome == LISTENER_FAILED) {
        replication_destroy(replication);
        return NULL;
    }
    if (outcome == LISTENER_TAKEN)
        drop_link(replication);
    return replication;
}

struct replication_handle *replication_open_handle(struct replication *replication,
                                                   void (*wake)(void *context), void *context)
{
    return gate_open(replication->link ? &replication->link->pair.replica.gate
                                       : &replication->direct,
                     wake, context);
}

void replication_start(struct replication *replication, void (*ready)(void *context), void *context)
{
    if (replication->link != NULL)
        link_start(replication->link, ready, context);
    else
        ready(context);
}

bool replication_reconfigure(struct replication *replication,
                             const struct replication_options *options)
{
    return replication->link != NULL && link_reconfigure(replication->link, options);
}

void replication_stop(struct replication *replication)
{
    if (replication->link != NULL)
        link_stop(replication->link);
}

static struct pair *pair_of(struct replication *replication)
{
    return replication->link != NULL ? &replication->link->pair : NULL;
}

bool replication_save(struct replication *replication, struct moment now,
                      const struct state_sink *sink)
{
    return restart_save(replication->direct.store, pair_of(replication), now, sink);
}

enum state_outcome replication_load(struct replication *replication, struct moment now,
                                    const struct state_source *source, struct state_report *report)
{
    return restart_load(replication->direct.store, pair_of(replication), now, source, report);
}

void replication_stop_waiting(struct replication *replication)
{
    if (replication->link != NULL)
        replication->link->pair.stop_waiting = true;
}

void replication_destroy(struct replication *replication)
{
    if (replication == NULL)
        return;
    drop_link(replication);
    gate_destroy(&replication->direct);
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
