/* Turns a patch from the peer back into a whole item, from the value that this store has. */
#include "store/cursor.h"

/* Describes the patch's base, with a reference to its blob or a copy in `small`. */
static bool find_base(struct store *store, const struct change *put, struct entry *base,
                      char small[BLOB_MIN_LENGTH])
{
    const struct entry *entry = &put->entry;
    struct cursor cursor = cursor_for_key(store, put->hash, entry->key, entry->key_length);

    cursor_lock(&cursor);
    bool found = cursor.item != NULL && cursor.item->version == entry->patch.base;
    if (found) {
        item_describe(cursor.item, base);
        if (base->blob != NULL)
            blob_retain(base->blob);
        else
            base->value = memcpy(small, base->value, base->value_length);
    }
    cursor_unlock(&cursor);
    return found;
}

static void append_value(struct blob *blob, const struct entry *base)
{
    if (base->blob == NULL)
        blob_append(blob, base->value, base->value_length);
    else
        blob_append_blob(blob, base->blob);
}

static struct blob *join(struct store *store, const struct entry *base, const struct patch *patch)
{
    uint32_t length = base->value_length + patch->added_length;
    struct blob *blob = store_create_blob(store, length);

    if (blob == NULL || !store_grow_blob(store, blob, length)) {
        blob_release(blob);
        return NULL;
    }
    if (!patch->prepends)
        append_value(blob, base);
    blob_append(blob, patch->added, patch->added_length);
    if (patch->prepends)
        append_value(blob, base);
    return blob;
}

bool store_resolve_patch(struct store *store, struct change *put, char small[BLOB_MIN_LENGTH])
{
    struct entry *entry = &put->entry;
    const struct patch *patch = &entry->patch;
    struct entry base;

    if (!find_base(store, put, &base, small))
        return false;
    entry->value = small;
    entry->value_length = base.value_length + patch->added_length;
    if (patch->added_length == 0) {
        entry->blob = base.blob;
    } else if (entry->value_length >= BLOB_MIN_LENGTH) {
        entry->blob = join(store, &base, patch);
        blob_release(base.blob);
        return entry->blob != NULL;
    } else {
        if (patch->prepends)
            memmove(small + patch->added_length, small, base.value_length);
        memcpy(small + (patch->prepends ? 0 : base.value_length), patch->added,
               patch->added_length);
    }
    return true;
}

bool store_has_key(struct store *store, const struct command *command)
{
    struct cursor cursor = cursor_for_key(store, command->hash, command->key, command->key_length);

    cursor_lock(&cursor);
    bool found = cursor.item != NULL;
    cursor_unlock(&cursor);
    return found;
}
