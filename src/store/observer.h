/* An observer is told what happens to the store's items, for the `watch` command. A store without
 * one pays a single test for each command. Its functions run on any thread, under the key's lock:
 * they must be quick and must not call the store. */
#ifndef STORE_OBSERVER_H
#define STORE_OBSERVER_H

#include "store/store.h"

/* A key and its item. Without an item, all but the key is zero. */
struct observed_item {
    const char *key;
    int64_t ttl; /* seconds left, or TTL_NEVER */
    uint32_t value_length;
    uint32_t idle_seconds;
    uint8_t key_length;
    uint8_t slab_class;
    bool fetched;
};

enum item_event {
    ITEM_EVENT_EVICTED,
    ITEM_EVENT_PEER_WROTE,
    ITEM_EVENT_PEER_REMOVED,
};

struct store_observer {
    void *context;
    /* A command about a key has run. `found` is the item as it was before. */
    void (*command)(void *context, const struct command *command, const struct observed_item *found,
                    const struct result *result);
    /* Something other than a command has changed an item. */
    void (*event)(void *context, enum item_event event, const struct observed_item *item);
};

/* Any thread. NULL detaches it, but calls that are under way go on, so an observer must outlive
 * the threads that use the store. */
void store_set_observer(struct store *store, const struct store_observer *observer);

#endif
