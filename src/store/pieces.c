/* The memory of blobs. A value takes as many whole pages as it can fill, and the rest in pieces of
 * 16, 4 and 1 KiB, so less than 1 KiB of it is waste. The small pieces come first in the chain.
 *
 * Small pieces are chunks of slab classes of their own. Like items, they are moved to gather a
 * class's holes into a free page, which is possible while their item alone holds the blob. */
#include "store/cursor.h"

_Static_assert(offsetof(struct item, key_length) == offsetof(struct piece, start) + 2,
               "the byte that marks a chunk as free lies in a piece's padding");

static uint32_t payload(unsigned size_number)
{
    return slabs_piece_size(size_number) - (uint32_t)sizeof(struct piece);
}

/* What is left of `length` when all the pieces larger than this size have been filled. */
static uint32_t rest_for(uint32_t length, unsigned size_number)
{
    for (unsigned larger = PIECE_SIZES - 1; larger > size_number; larger--)
        length %= payload(larger);
    return length;
}

static struct piece *take_piece(struct store *store, unsigned size_number, bool may_evict)
{
    for (;;) {
        void *piece = slabs_allocate(&store->slabs, PIECE_CLASS + size_number, ALLOW_PAGE);
        if (piece != NULL || !may_evict)
            return piece;
        if (!eviction_make_room(store, 0, slabs_piece_size(size_number))) {
            store->counters[store->slabs.blob_class].out_of_memory++;
            return NULL;
        }
    }
}

/* The hash is left as it is, because pieces_compact may be reading it. */
static void link_piece(struct blob *blob, struct piece *piece, size_t start, uint32_t length)
{
    piece->next = NULL;
    piece->start = (uint16_t)start;
    piece->length = length;
    if (blob->last != NULL)
        blob->last->next = piece;
    blob->last = piece;
    blob->capacity += length;
}

static void destroy(struct blob *blob)
{
    struct store *store = blob->owner;

    store->blob_bytes -= blob->length;
    for (struct piece *piece = &blob->first; piece != NULL;) {
        void *chunk = piece;
        piece = piece->next;
        slabs_free(&store->slabs, chunk);
    }
}

/* No eviction frees the blobs that are not an item's: those on their way in or out. */
static bool could_fit(struct store *store, uint32_t length)
{
    uint64_t in_items = store->slabs.classes[store->slabs.blob_class].requested_bytes;
    uint64_t in_all = store->blob_bytes;
    uint64_t needed = in_all - SMALLER(in_all, in_items) + length;

    return needed + needed / 1024 + (uint64_t)PIECE_SIZES * STORE_PAGE_SIZE <= store->slabs.target;
}

struct blob *pieces_create(struct store *store, uint32_t length, bool may_evict)
{
    if (!could_fit(store, length)) {
        store->counters[store->slabs.blob_class].out_of_memory += may_evict;
        return NULL;
    }
    struct blob *blob = (struct blob *)take_piece(store, 0, may_evict);
    if (blob == NULL)
        return NULL;

    memset(&blob->references, 0, sizeof *blob - offsetof(struct blob, references));
    atomic_init(&blob->references, 1);
    blob->length = length;
    blob->destroy = destroy;
    blob->owner = store;
    blob->end = blob_start(blob);
    link_piece(blob, &blob->first, sizeof *blob,
               SMALLER(rest_for(length, 0) % payload(0), slabs_piece_size(0) - sizeof *blob));
    store->blob_bytes += length;
    return blob;
}

bool pieces_grow(struct store *store, struct blob *blob, size_t length, bool may_evict)
{
    while (blob->capacity < SMALLER(blob->filled + length, blob->length)) {
        uint32_t missing = blob->length - blob->capacity;
        unsigned size_number = 0;
        while (rest_for(missing, size_number) == 0)
            size_number++;

        struct piece *piece = take_piece(store, size_number, may_evict);
        if (piece == NULL)
            return false;
        link_piece(blob, piece, sizeof *piece,
                   (rest_for(missing, size_number) - 1) % payload(size_number) + 1);
    }
    return true;
}

struct blob *store_create_blob(struct store *store, uint32_t length)
{
    return pieces_create(store, length, true);
}

bool store_grow_blob(struct store *store, struct blob *blob, size_t length)
{
    return pieces_grow(store, blob, length, true);
}

bool store_fill_blob(struct store *store, struct blob *blob, const char *bytes, size_t length)
{
    if (!store_grow_blob(store, blob, length))
        return false;
    blob_append(blob, bytes, length);
    return true;
}

/* ---- Moving small pieces ---- */

static bool is_small(const struct piece *piece)
{
    return piece != NULL && piece->length < payload(PIECE_SIZES - 1);
}

void pieces_label(struct blob *blob, uint64_t hash)
{
    for (struct piece *piece = &blob->first; is_small(piece); piece = piece->next)
        atomic_store_explicit(&piece->hash, hash, memory_order_relaxed);
}

/* Returns where the piece is afterwards. */
static struct piece *move_piece(struct slabs *slabs, struct piece *piece, unsigned slab_class)
{
    const size_t fixed = offsetof(struct piece, start);
    struct piece *moved = (struct piece *)slabs_allocate(slabs, slab_class, ALLOW_HOLES);

    if (moved == NULL)
        return piece;
    moved->next = piece->next;
    moved->hash = piece->hash;
    memcpy(&moved->start, &piece->start, piece->start + piece->length - fixed);
    slabs_free(slabs, (struct item *)piece);
    return moved;
}

static void move_out(struct slabs *slabs, struct item *item, uint32_t page, unsigned slab_class)
{
    struct blob *blob = item_blob(item);
    if (blob == NULL || blob->references > 1)
        return;

    struct piece *first = &blob->first;
    for (struct piece **link = &first; is_small(*link); link = &(*link)->next) {
        if (slabs_offset(slabs, (struct item *)*link) / STORE_PAGE_SIZE == page)
            *link = move_piece(slabs, *link, slab_class);
    }
    memcpy(item->key + item_key_length(item), &first, sizeof(void *));
}

/* A free chunk, or one whose blob is no item's, has a hash too. It leads to nothing in the page. */
static bool drain_pieces(struct store *store, unsigned slab_class)
{
    struct slabs *slabs = &store->slabs;
    uint32_t page = slabs_begin_drain(slabs, slab_class, false);
    if (page == NO_PAGE)
        return false;

    for (uint32_t chunk = 0; chunk < slabs->pages[page].carved; chunk++) {
        struct piece *piece =
            (struct piece *)slabs_chunk(slabs, page, &slabs->classes[slab_class], chunk);
        uint64_t hash = atomic_load_explicit(&piece->hash, memory_order_relaxed);
        struct shard *shard = index_shard(&store->index, hash);

        lock_acquire(&shard->lock);
        for (struct probe probe = probe_start(shard, hash); probe_next(&probe);)
            move_out(slabs, index_item(&store->index, probe.slot), page, slab_class);
        lock_release(&shard->lock);
    }
    return slabs_end_drain(slabs, page);
}

bool pieces_compact(struct store *store)
{
    for (uint64_t loose = store->slabs.loose_pieces; loose != 0; loose &= loose - 1) {
        if (drain_pieces(store, PIECE_CLASS + (unsigned)__builtin_ctzll(loose)))
            return true;
    }
    return false;
}
