/* Applies the changes and the read hints that arrive from the peer, and restores saved items. */
#include "store/cursor.h"

void store_prepare_change(const struct store *store, struct change *change)
{
    bool has_key = change->kind != CHANGE_FLUSH;
    change->hash =
        has_key ? index_hash(&store->index, change->entry.key, change->entry.key_length) : 0;
    __builtin_prefetch(index_shard(&store->index, change->hash));
}

static bool is_outdated(struct cursor *cursor, const struct change *change, bool wins_ties)
{
    const struct journal *journal = &cursor->store->journal;
    struct item *item = cursor->item;
    bool put = change->kind == CHANGE_PUT;

    /* A scan has not told the peer of a dead item, so the peer takes its key to be absent here. */
    if (put && (item == NULL || item_is_dead(cursor->store, item)) && journal->outdates != NULL &&
        journal->outdates(journal->context, change))
        return true;
    if (item == NULL)
        return false;
    /* The peer has sent its latest state of this key, so the item cannot be one that it removed. */
    if (put)
        item->bits &= (uint8_t)~ITEM_SUSPECT;
    return change->entry.version + (put && wins_ties) <= item->version;
}

/* An item whose CAS token is unchanged was only touched, so it stays marked as fetched. */
static bool write_arrival(struct cursor *cursor, const struct change *change)
{
    struct change put = *change;
    struct entry old = {0};

    if (cursor->item != NULL)
        item_describe(cursor->item, &old);
    if (!cursor_write(cursor, &put, ORIGIN_PEER))
        return false;
    if (old.cas != change->entry.cas)
        cursor_count_new_value(cursor);
    cursor_announce(cursor, ITEM_EVENT_PEER_WROTE);
    return true;
}

/* False when room must be made first. */
static bool apply(struct cursor *cursor, const struct change *change, bool wins_ties,
                  enum arrival *arrival)
{
    struct store *store = cursor->store;
    const struct entry *entry = &change->entry;

    if (is_outdated(cursor, change, wins_ties)) {
        *arrival = ARRIVAL_OUTDATED;
        return true;
    }
    *arrival = ARRIVAL_APPLIED;
    if (change->kind == CHANGE_PUT && entry->version >= store->timeline.floor) {
        if (entry->value_length >
            store_value_limit(store->options.item_size_max, entry->key_length)) {
            *arrival = ARRIVAL_TOO_LARGE;
        } else if (write_arrival(cursor, change)) {
            return true;
        } else if (!cursor->exhausted) {
            return false;
        } else {
            *arrival = ARRIVAL_NO_MEMORY;
        }
    }
    cursor_announce(cursor, ITEM_EVENT_PEER_REMOVED);
    cursor_clear(cursor);
    return true;
}

enum arrival store_apply(struct store *store, const struct change *change, bool wins_ties)
{
    if (change->kind == CHANGE_FLUSH)
        return timeline_merge_flush(store, &change->flush, wins_ties);

    struct cursor cursor =
        cursor_for_key(store, change->hash, change->entry.key, change->entry.key_length);
    enum arrival arrival;
    store_observe_version(store, change->entry.version);
    for (;;) {
        cursor_lock(&cursor);
        bool finished = apply(&cursor, change, wins_ties, &arrival);
        cursor_unlock(&cursor);
        if (finished)
            return arrival;
        cursor_make_room(&cursor);
    }
}

static bool write_saved(struct store *store, struct change put)
{
    struct cursor cursor = cursor_for_key(store, put.hash, put.entry.key, put.entry.key_length);

    for (;;) {
        cursor_lock(&cursor);
        bool written = cursor_write(&cursor, &put, ORIGIN_SAVED);
        if (written)
            cursor_count_new_value(&cursor);
        cursor_unlock(&cursor);
        if (written || cursor.exhausted)
            return written;
        cursor_make_room(&cursor);
    }
}

enum arrival store_restore(struct store *store, const struct change *change)
{
    const struct entry *entry = &change->entry;
    struct change removal = *change;
    enum arrival arrival = ARRIVAL_NO_MEMORY;

    store_observe_version(store, entry->version);
    if (entry->version < store->timeline.floor)
        return ARRIVAL_OUTDATED;
    if (change->kind == CHANGE_REMOVE || is_over(store, timeline_to_local(store, entry->expiry)))
        arrival = ARRIVAL_OUTDATED;
    else if (entry->value_length >
             store_value_limit(store->options.item_size_max, entry->key_length))
        arrival = ARRIVAL_TOO_LARGE;
    else if (write_saved(store, *change))
        return ARRIVAL_APPLIED;

    bool evicted = arrival != ARRIVAL_OUTDATED;
    store->counters[store_class_count(store)].evicted += evicted;
    removal.kind = CHANGE_REMOVE;
    if (store->journal.forget != NULL)
        store->journal.forget(store->journal.context, &removal, evicted, false);
    return arrival;
}

void store_warm(struct store *store, const char *key, uint8_t key_length)
{
    struct cursor cursor =
        cursor_for_key(store, index_hash(&store->index, key, key_length), key, key_length);
    cursor_lock(&cursor);
    if (cursor.item != NULL)
        cursor_use(&cursor, 0);
    cursor_unlock(&cursor);
}
