#include "store/slabs.h"

#include <math.h>
#include <stdlib.h>
#include <sys/mman.h>

#define MEGABYTE (UINT64_C(1) << 20)
#define HUGE_PAGE (2 * MEGABYTE)
/* Address space, not memory: how far cache_memlimit can raise the limit. */
#define RESERVE_FACTOR 16
#define RESERVE_MIN ((SIZE_MAX > UINT32_MAX ? 16384 : 256) * MEGABYTE)
#define RESERVE_MAX (UINT64_C(1) << 42)
#define DRAIN_CANDIDATES 8
#define TRIM_PAGES_PER_CALL 64

static uint64_t writable_size(uint64_t limit)
{
    return (limit + HUGE_PAGE - 1) / HUGE_PAGE * HUGE_PAGE;
}

/* ---- Classes ---- */

static void add_class(struct slabs *slabs, unsigned number, uint32_t chunk_size)
{
    struct slab_class *class = &slabs->classes[number];
    class->chunk_size = chunk_size;
    class->chunks_per_page = STORE_PAGE_SIZE / chunk_size;
    class->roomy_head = NO_PAGE;
}

static uint32_t align_down(uint32_t size)
{
    return size / CHUNK_ALIGNMENT * CHUNK_ALIGNMENT;
}

static void plan_classes(struct slabs *slabs, const struct store_options *options)
{
    const unsigned last = STORE_CLASS_LIMIT - 2;
    const double largest = LARGEST_CHUNK;
    uint32_t size = ITEM_HEADER_SIZE + SMALLER(options->chunk_min, LARGEST_CHUNK);
    unsigned count = 0;
    uint32_t covered = 0;

    size = align_down(size + CHUNK_ALIGNMENT - 1);
    while (covered <= LARGEST_CHUNK) {
        size = ++count == last ? LARGEST_CHUNK : SMALLER(size, LARGEST_CHUNK);
        /* Stretch the chunks over the end of the page, which would otherwise be waste. */
        size = align_down(STORE_PAGE_SIZE / (STORE_PAGE_SIZE / size));
        add_class(slabs, count, size);
        for (; covered <= size; covered += CHUNK_ALIGNMENT)
            slabs->class_by_size[covered / CHUNK_ALIGNMENT] = (uint8_t)count;

        /* The factor widens if the classes would otherwise run out before the largest size. */
        double needed = pow(largest / size, 1.0 / LARGER(last - count, 1));
        double next = fmin(size * fmax(options->growth_factor, needed), largest);
        size = LARGER(align_down((uint32_t)next), size + CHUNK_ALIGNMENT);
    }
    slabs->blob_class = count + 1;
    add_class(slabs, slabs->blob_class,
              align_down(ITEM_HEADER_SIZE + KEY_MAX_LENGTH + sizeof(void *) + ITEM_TRAILER_MAX +
                         CHUNK_ALIGNMENT - 1));
    for (unsigned number = 0; number < PIECE_SIZES; number++)
        add_class(slabs, PIECE_CLASS + number, slabs_piece_size(number));
}

/* ---- The arena ---- */

static size_t page_table_size(const struct slabs *slabs)
{
    return slabs->arena_size / STORE_PAGE_SIZE * sizeof *slabs->pages;
}

static bool reserve(struct slabs *slabs, uint64_t size)
{
    if (size > SIZE_MAX - HUGE_PAGE)
        return false;
    slabs->mapping_size = size + HUGE_PAGE;
    slabs->mapping = mmap(NULL, slabs->mapping_size, PROT_NONE,
                          MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (slabs->mapping == MAP_FAILED)
        return false;
    slabs->arena = (char *)slabs->mapping + -(uintptr_t)slabs->mapping % HUGE_PAGE;
    slabs->arena_size = size;
    return true;
}

bool slabs_init(struct slabs *slabs, const struct store_options *options)
{
    uint64_t limit = options->memory_limit;
    if (limit > RESERVE_MAX / 2)
        return false;
    uint64_t generous =
        SMALLER(LARGER(writable_size(limit) * RESERVE_FACTOR, RESERVE_MIN), RESERVE_MAX);
    if (options->memory_ceiling != 0 && options->memory_ceiling < generous)
        generous = writable_size(options->memory_ceiling);
    if (!reserve(slabs, generous) && !reserve(slabs, writable_size(limit)))
        return false;
    /* Not from the heap, which may clear all of it: few of its entries are ever used. */
    slabs->pages = mmap(NULL, page_table_size(slabs), PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (slabs->pages == MAP_FAILED || !slabs_set_limit(slabs, limit)) {
        slabs_destroy(slabs);
        return false;
    }
    /* Huge pages save a TLB miss on most reads. The first stays small, for nearly empty stores. */
    madvise(slabs->arena + HUGE_PAGE, slabs->arena_size - HUGE_PAGE, MADV_HUGEPAGE);
    if (options->preallocate)
        memset(slabs->arena, 0, limit);
    slabs->resident_head = slabs->returned_head = NO_PAGE;
    slabs->room_for_token = options->refuse_when_full;
    plan_classes(slabs, options);
    return true;
}

void slabs_destroy(struct slabs *slabs)
{
    munmap(slabs->mapping, slabs->mapping_size);
    if (slabs->pages != MAP_FAILED)
        munmap(slabs->pages, page_table_size(slabs));
}

bool slabs_set_limit(struct slabs *slabs, uint64_t bytes)
{
    if (bytes > slabs->arena_size || writable_size(bytes) > slabs->arena_size ||
        mprotect(slabs->arena, writable_size(bytes), PROT_READ | PROT_WRITE) != 0)
        return false;
    uint64_t used = slabs->used_bytes;
    slabs->target = bytes;
    slabs->limit = LARGER(bytes, used);
    return true;
}

void slabs_lower_limit(struct slabs *slabs)
{
    uint64_t used = slabs->used_bytes;

    if (slabs->limit > slabs->target && used <= slabs->limit)
        slabs->limit =
            used > slabs->target + STORE_PAGE_SIZE ? used - STORE_PAGE_SIZE : slabs->target;
}

static bool spend(struct slabs *slabs, uint64_t bytes)
{
    uint64_t limit = slabs->limit;
    uint64_t used = slabs->used_bytes;

    do {
        if (used + bytes > limit)
            return false;
    } while (!atomic_compare_exchange_weak(&slabs->used_bytes, &used, used + bytes));
    return true;
}

/* ---- The pool of pages ---- */

static uint32_t pop(struct slabs *slabs, uint32_t *head)
{
    uint32_t page = *head;
    *head = slabs->pages[page].next;
    return page;
}

static void push(struct slabs *slabs, uint32_t *head, uint32_t page)
{
    slabs->pages[page].next = *head;
    *head = page;
}

static uint32_t take_from_pool(struct slabs *slabs)
{
    uint32_t page;
    lock_acquire(&slabs->pool_lock);
    if (slabs->resident_head != NO_PAGE) {
        page = pop(slabs, &slabs->resident_head);
        slabs->resident_count--;
    } else if (slabs->returned_head != NO_PAGE) {
        page = pop(slabs, &slabs->returned_head);
    } else {
        page = slabs->page_count++;
    }
    lock_release(&slabs->pool_lock);
    return page;
}

/* Under -k, the plain advice is refused. */
static void discard(char *page)
{
    if (madvise(page, STORE_PAGE_SIZE, MADV_DONTNEED) == 0)
        return;
#ifdef MADV_DONTNEED_LOCKED
    madvise(page, STORE_PAGE_SIZE, MADV_DONTNEED_LOCKED);
#endif
}

static bool return_one_page(struct slabs *slabs)
{
    lock_acquire(&slabs->pool_lock);
    uint64_t resident = slabs->used_bytes + (uint64_t)slabs->resident_count * STORE_PAGE_SIZE;
    bool excess = slabs->resident_count > 0 && resident > slabs->limit + MEGABYTE;
    if (excess) {
        uint32_t page = pop(slabs, &slabs->resident_head);
        slabs->resident_count--;
        /* Or the kernel would fill the hole again to make a huge page. */
        if (slabs->returned_head == NO_PAGE)
            madvise(slabs->arena, slabs->arena_size, MADV_NOHUGEPAGE);
        discard(slabs->arena + (uint64_t)page * STORE_PAGE_SIZE);
        push(slabs, &slabs->returned_head, page);
    }
    lock_release(&slabs->pool_lock);
    return excess;
}

bool slabs_trim(struct slabs *slabs)
{
    for (unsigned count = 0; count < TRIM_PAGES_PER_CALL; count++) {
        if (!return_one_page(slabs))
            return false;
    }
    return true;
}

/* ---- Chunks. The static functions need the class's lock. ---- */

static void list_as_roomy(struct slabs *slabs, struct slab_class *class, uint32_t number)
{
    if (class->roomy_head != NO_PAGE)
        slabs->pages[class->roomy_head].previous = number;
    slabs->pages[number].previous = NO_PAGE;
    push(slabs, &class->roomy_head, number);
}

static void unlist(struct slabs *slabs, struct slab_class *class, uint32_t number)
{
    const struct page *page = &slabs->pages[number];
    if (page->next != NO_PAGE)
        slabs->pages[page->next].previous = page->previous;
    if (page->previous != NO_PAGE)
        slabs->pages[page->previous].next = page->next;
    else
        class->roomy_head = page->next;
}

static bool add_page(struct slabs *slabs, unsigned slab_class, enum allowance allowance)
{
    if (allowance == ALLOW_HOLES || !spend(slabs, STORE_PAGE_SIZE))
        return false;
    struct slab_class *class = &slabs->classes[slab_class];
    uint32_t number = take_from_pool(slabs);
    struct page *page = &slabs->pages[number];

    page->carved = page->free_head = 0;
    page->slab_class = (uint8_t)slab_class;
    class->pages++;
    class->uncarved_chunks += class->chunks_per_page;
    list_as_roomy(slabs, class, number);
    return true;
}

static void release_page(struct slabs *slabs, struct slab_class *class, uint32_t number)
{
    class->pages--;
    class->uncarved_chunks -= class->chunks_per_page - slabs->pages[number].carved;
    slabs->pages[number].slab_class = 0;

    lock_acquire(&slabs->pool_lock);
    push(slabs, &slabs->resident_head, number);
    slabs->resident_count++;
    slabs->used_bytes -= STORE_PAGE_SIZE;
    lock_release(&slabs->pool_lock);
}

static bool is_loose(const struct slab_class *class)
{
    return class->pages * class->chunks_per_page - class->used_chunks >= class->chunks_per_page;
}

static void mark_loose(struct slabs *slabs, unsigned slab_class, bool loose)
{
    _Atomic uint64_t *set = slab_class < PIECE_CLASS ? &slabs->loose_classes : &slabs->loose_pieces;
    uint64_t bit = UINT64_C(1) << slab_class % PIECE_CLASS;

    if (loose != ((*set & bit) != 0))
        *set ^= bit;
}

struct item *slabs_allocate(struct slabs *slabs, unsigned slab_class, enum allowance allowance)
{
    struct slab_class *class = &slabs->classes[slab_class];
    struct item *item = NULL;

    lock_acquire(&class->lock);
    if (class->roomy_head != NO_PAGE || add_page(slabs, slab_class, allowance)) {
        uint32_t number = class->roomy_head;
        struct page *page = &slabs->pages[number];
        if (page->free_head != 0) {
            item = slabs_chunk(slabs, number, class, page->free_head - 1U);
            page->free_head = (uint16_t)item->version;
        } else {
            item = slabs_chunk(slabs, number, class, page->carved++);
            atomic_store_explicit(&item->key_length, 0, memory_order_relaxed);
            class->uncarved_chunks--;
            __builtin_prefetch((char *)item + 3 * (size_t) class->chunk_size, 1);
        }
        class->used_chunks++;
        if (++page->used == class->chunks_per_page)
            unlist(slabs, class, number);
    }
    lock_release(&class->lock);
    return item;
}

void slabs_free(struct slabs *slabs, struct item *item)
{
    uint64_t offset = slabs_offset(slabs, item);
    uint32_t number = (uint32_t)(offset / STORE_PAGE_SIZE);
    struct page *page = &slabs->pages[number];
    unsigned slab_class = page->slab_class;
    struct slab_class *class = &slabs->classes[slab_class];

    lock_acquire(&class->lock);
    atomic_store_explicit(&item->key_length, 0, memory_order_relaxed);
    item->version = page->free_head;
    page->free_head = (uint16_t)((uint32_t)(offset % STORE_PAGE_SIZE) / class->chunk_size + 1);
    page->pinned = false;
    class->used_chunks--;
    if (page->used-- == class->chunks_per_page && !page->draining)
        list_as_roomy(slabs, class, number);
    if (page->used == 0 && !page->draining) {
        unlist(slabs, class, number);
        release_page(slabs, class, number);
    }
    if (is_loose(class))
        mark_loose(slabs, slab_class, true);
    lock_release(&class->lock);
}

bool slabs_have_room(struct slabs *slabs, unsigned slab_class, uint64_t piece_size)
{
    for (unsigned number = 0; number < PIECE_SIZES; number++) {
        if (piece_size == slabs_piece_size(number))
            slab_class = PIECE_CLASS + number;
    }
    if (slab_class == 0)
        return slabs->used_bytes <= slabs->limit;

    struct slab_class *class = &slabs->classes[slab_class];
    lock_acquire(&class->lock);
    bool has_hole = class->roomy_head != NO_PAGE;
    lock_release(&class->lock);
    return has_hole || slabs->used_bytes + STORE_PAGE_SIZE <= slabs->limit;
}

static uint32_t emptiest_page(const struct slabs *slabs, const struct slab_class *class)
{
    uint32_t best = NO_PAGE;
    uint32_t number = class->roomy_head;
    for (unsigned seen = 0; number != NO_PAGE && seen < DRAIN_CANDIDATES;) {
        const struct page *page = &slabs->pages[number];
        if (!page->pinned && (seen++ == 0 || page->used < slabs->pages[best].used))
            best = number;
        number = page->next;
    }
    return best;
}

static uint32_t any_page(const struct slabs *slabs, unsigned slab_class)
{
    for (uint32_t number = 0; number < slabs->page_count; number++) {
        if (slabs_page_class(slabs, number) == slab_class)
            return number;
    }
    return NO_PAGE;
}

uint32_t slabs_begin_drain(struct slabs *slabs, unsigned slab_class, bool forced)
{
    struct slab_class *class = &slabs->classes[slab_class];
    uint32_t number = NO_PAGE;

    lock_acquire(&class->lock);
    if (!is_loose(class))
        mark_loose(slabs, slab_class, false);
    if (is_loose(class) || (forced && class->pages > 1)) {
        number = emptiest_page(slabs, class);
        if (number != NO_PAGE)
            unlist(slabs, class, number);
        else if (forced)
            number = any_page(slabs, slab_class);
        else
            mark_loose(slabs, slab_class, false);
    }
    if (number != NO_PAGE)
        slabs->pages[number].draining = true;
    lock_release(&class->lock);
    return number;
}

bool slabs_end_drain(struct slabs *slabs, uint32_t number)
{
    struct page *page = &slabs->pages[number];
    struct slab_class *class = &slabs->classes[page->slab_class];

    lock_acquire(&class->lock);
    bool empty = page->used == 0;
    page->draining = false;
    page->pinned = !empty && page->slab_class >= PIECE_CLASS;
    if (empty)
        release_page(slabs, class, number);
    else if (page->used < class->chunks_per_page)
        list_as_roomy(slabs, class, number);
    lock_release(&class->lock);
    return empty;
}

void slabs_class_stats(struct slabs *slabs, unsigned slab_class, struct class_stats *stats)
{
    struct slab_class *class = &slabs->classes[slab_class];

    lock_acquire(&class->lock);
    stats->chunk_size = class->chunk_size;
    stats->chunks_per_page = class->chunks_per_page;
    stats->pages = class->pages;
    stats->items = stats->used_chunks = class->used_chunks;
    stats->free_chunks_end = class->uncarved_chunks;
    stats->free_chunks =
        class->pages * class->chunks_per_page - class->used_chunks - class->uncarved_chunks;
    stats->requested_bytes = class->requested_bytes;
    lock_release(&class->lock);
}
