#include "store/observer.h"

#include "store/cursor.h"

void store_set_observer(struct store *store, const struct store_observer *observer)
{
    store->observer = observer;
}

struct observed_item cursor_observe(const struct cursor *cursor)
{
    const struct store *store = cursor->store;
    const struct item *item = cursor->item;
    struct observed_item observed = {.key = cursor->key, .key_length = cursor->key_length};
    struct entry entry;

    if (item == NULL)
        return observed;
    item_describe(item, &entry);
    observed.ttl = timeline_ttl(store, item->expiry);
    observed.value_length = entry.value_length;
    observed.idle_seconds = usage_idle_seconds(item_usage(item), timeline_now(store));
    observed.slab_class = (uint8_t)slabs_class_of(&store->slabs, item);
    observed.fetched = item_usage(item) & USAGE_FETCHED;
    return observed;
}

void cursor_announce(const struct cursor *cursor, enum item_event event)
{
    const struct store_observer *observer = cursor->store->observer;

    if (observer == NULL || cursor->item == NULL || item_is_dead(cursor->store, cursor->item))
        return;
    struct observed_item item = cursor_observe(cursor);
    observer->event(observer->context, event, &item);
}
