#include "store/sample.h"

#include "store/cursor.h"

/* Reads the chunk at that offset in the sample's page. False if it is free. */
static bool look_at(struct store *store, unsigned slab_class, uint32_t offset,
                    struct sample *sample)
{
    struct slabs *slabs = &store->slabs;
    struct slab_class *class = &slabs->classes[slab_class];
    uint32_t chunk = offset / class->chunk_size;
    struct item *item = slabs_chunk(slabs, sample->page, class, chunk);
    struct item_handle large = {0};

    lock_acquire(&class->lock);
    bool found = slabs_page_class(slabs, sample->page) == slab_class &&
                 chunk < slabs->pages[sample->page].carved && item_key_length(item) != 0;
    if (found) {
        sample->usage = item_usage(item);
        sample->version = item_version(item);
        if (slab_class == slabs->blob_class)
            large = handle_of(store, item);
    }
    lock_release(&class->lock);

    /* A large item stands for its value too, whose length only the shard's lock lets one read. */
    struct cursor cursor;
    if (large.item != NULL && cursor_lock_handle(&cursor, store, large)) {
        sample->bytes = sample->bytes * item_size(item) / class->chunk_size;
        cursor_unlock(&cursor);
    }
    return found;
}

static uint64_t random_below(uint64_t *state, uint64_t bound)
{
    *state = *state * UINT64_C(6364136223846793005) + 1;
    return (*state >> 16) % bound;
}

/* Takes equal steps through the pages of these classes, from a random start. */
static void sample_classes(struct store *store, unsigned first, unsigned last,
                           sample_visitor *visitor, void *context)
{
    struct slabs *slabs = &store->slabs;
    uint64_t pages = 0;

    for (unsigned number = first; number <= last; number++) {
        struct class_stats stats;
        slabs_class_stats(slabs, number, &stats);
        pages += stats.pages;
    }
    uint64_t step = LARGER(pages * STORE_PAGE_SIZE / SAMPLE_SIZE, slabs->classes[first].chunk_size);
    uint64_t offset = random_below(&store->policy.random, step);

    for (uint32_t page = 0; pages > 0 && page < slabs->page_count; page++) {
        unsigned slab_class = slabs_page_class(slabs, page);
        if (slab_class < first || slab_class > last)
            continue;
        for (; offset < STORE_PAGE_SIZE; offset += step) {
            struct sample sample = {.bytes = step, .page = page};
            if (look_at(store, slab_class, (uint32_t)offset, &sample))
                visitor(context, &sample);
        }
        offset -= STORE_PAGE_SIZE;
    }
}

void sample_items(struct store *store, unsigned only_class, sample_visitor *visitor, void *context)
{
    unsigned blob_class = store->slabs.blob_class;

    if (only_class != 0) {
        sample_classes(store, only_class, only_class, visitor, context);
        return;
    }
    sample_classes(store, 1, blob_class - 1, visitor, context);
    sample_classes(store, blob_class, blob_class, visitor, context);
}
