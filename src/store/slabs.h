/* The memory that -m limits: one arena of pages, each cut into the chunks of one class. A chunk
 * holds an item, or a piece of a blob. A page whose last chunk is freed returns to the pool at
 * once. Any thread. Lock order: class, then pool. */
#ifndef STORE_SLABS_H
#define STORE_SLABS_H

#include "base/lock.h"
#include "base/memory.h"
#include "store/item.h"

#define NO_PAGE UINT32_MAX
#define CHUNK_ALIGNMENT 8
/* The classes of pieces follow those of items: 1, 4, 16 and 64 KiB. */
#define PIECE_CLASS STORE_CLASS_LIMIT
#define PIECE_SIZES 4

/* Guarded by the lock of its class. */
struct page {
    uint32_t next; /* among the class's pages with room, or in the pool */
    uint32_t previous;
    uint16_t used;
    uint16_t carved;            /* the chunks from here on have never been used */
    uint16_t free_head;         /* a chunk's number plus one */
    _Atomic uint8_t slab_class; /* 0 in the pool */
    bool draining;
    bool pinned; /* it could not be emptied, and no chunk of it has been freed since */
};

struct slab_class {
    _Alignas(CACHE_LINE) struct lock lock;
    uint32_t chunk_size;
    uint32_t chunks_per_page;
    uint32_t roomy_head;
    uint64_t pages;
    uint64_t used_chunks;
    uint64_t uncarved_chunks;
    _Atomic uint64_t requested_bytes;
};

#define LARGEST_CHUNK 16384U

struct slabs {
    char *arena;
    struct page *pages;
    void *mapping;
    size_t mapping_size;
    uint64_t arena_size;
    unsigned blob_class; /* the last one */
    /* A touch gives an item a token of its own. That must not fail where nothing may be evicted. */
    bool room_for_token;
    uint8_t class_by_size[LARGEST_CHUNK / CHUNK_ALIGNMENT + 1];

    _Alignas(CACHE_LINE) _Atomic uint64_t limit;
    _Atomic uint64_t target; /* what the limit is being lowered to, a page at a time */
    _Atomic uint64_t used_bytes;
    _Atomic uint64_t loose_classes; /* one bit for each class whose holes may add up to a page */
    _Atomic uint64_t loose_pieces;  /* the same, from PIECE_CLASS on */
    _Atomic uint32_t page_count;    /* ever used */

    struct lock pool_lock;
    uint32_t resident_head; /* free pages that still take memory */
    uint32_t resident_count;
    uint32_t returned_head; /* free pages that were given back to the system */

    struct slab_class classes[PIECE_CLASS + PIECE_SIZES];
};

enum allowance {
    ALLOW_HOLES, /* take no new page */
    ALLOW_PAGE,
};

/* A weak reference to an item that may be evicted or moved. It is taken without the shard's lock,
 * so the chunk may hold another item by the time it is used; cursor_lock_handle checks that. */
struct item_handle {
    struct item *item;
    uint64_t hash;
    uint32_t usage;
};

bool slabs_init(struct slabs *slabs, const struct store_options *options);
void slabs_destroy(struct slabs *slabs);
/* One thread at a time for these two. A lower limit comes in steps, so that no request has to evict
 * all the excess. */
bool slabs_set_limit(struct slabs *slabs, uint64_t bytes);
void slabs_lower_limit(struct slabs *slabs);

/* NULL when there is no room. */
struct item *slabs_allocate(struct slabs *slabs, unsigned slab_class, enum allowance allowance);
void slabs_free(struct slabs *slabs, struct item *item);
/* Whether there is room now for a chunk of the class, or else for a piece of that size. With 0 for
 * both, whether the limit is kept. */
bool slabs_have_room(struct slabs *slabs, unsigned slab_class, uint64_t piece_size);

/* Picks a page of the class and stops allocation from it. Unless `forced`, only a page whose items
 * fit in the class's other holes. Returns NO_PAGE if there is none. */
uint32_t slabs_begin_drain(struct slabs *slabs, unsigned slab_class, bool forced);
/* True if the page was empty and has gone to the pool. */
bool slabs_end_drain(struct slabs *slabs, uint32_t page);
/* Gives the system back some memory that is free and above the limit. True if there is more.
 * One thread. */
bool slabs_trim(struct slabs *slabs);
void slabs_class_stats(struct slabs *slabs, unsigned slab_class, struct class_stats *stats);

static inline unsigned slabs_class_for(const struct slabs *slabs, size_t size, unsigned bits)
{
    if (bits & ITEM_HAS_BLOB)
        return slabs->blob_class;
    if (slabs->room_for_token && !(bits & ITEM_HAS_CAS))
        size += sizeof(uint64_t);
    return slabs->class_by_size[(size + CHUNK_ALIGNMENT - 1) / CHUNK_ALIGNMENT];
}

static inline uint64_t slabs_offset(const struct slabs *slabs, const struct item *item)
{
    return (uint64_t)((const char *)item - slabs->arena);
}

static inline uint32_t slabs_piece_size(unsigned size_number)
{
    return 1024U << 2 * size_number;
}

/* 0 for a page without items: one in the pool, or one of pieces. */
static inline unsigned slabs_page_class(const struct slabs *slabs, uint32_t page)
{
    unsigned number = atomic_load_explicit(&slabs->pages[page].slab_class, memory_order_relaxed);
    return number < PIECE_CLASS ? number : 0;
}

/* The same as the class of its page, without that cache miss. */
static inline unsigned slabs_class_of(const struct slabs *slabs, const struct item *item)
{
    return slabs_class_for(slabs, item_size(item), item->bits);
}

static inline struct item *slabs_chunk(const struct slabs *slabs, uint32_t page,
                                       const struct slab_class *class, uint32_t number)
{
    return (void *)(slabs->arena + (uint64_t)page * STORE_PAGE_SIZE +
                    (size_t)number * class->chunk_size);
}

#endif
