#include "tests/unit/store/rig.h"

#include <stdio.h>
#include <stdlib.h>

#define TIDY_CALLS_MAX 100000

struct store_options rig_options(uint64_t memory_limit)
{
    return (struct store_options){.memory_limit = memory_limit,
                                  .item_size_max = MEBIBYTE,
                                  .chunk_min = 16,
                                  .growth_factor = 1.25,
                                  .seed = 1};
}

struct rig rig_open_with(struct store_options options)
{
    struct rig rig = {.now = {.steady_ms = 5000, .wall_ms = RIG_UNIX_TIME * 1000}};
    rig.store = store_create(&options, rig.now);
    EXPECT(rig.store != NULL);
    return rig;
}

struct rig rig_open(uint64_t memory_limit)
{
    return rig_open_with(rig_options(memory_limit));
}

void rig_close(struct rig *rig)
{
    rig_check_books(rig);
    store_destroy(rig->store);
    buffer_free(&rig->value);
}

void rig_fail(const char *file, int line, const char *condition)
{
    ck_abort_msg("%s:%d: expected %s", file, line, condition);
    abort();
}

void rig_pass_seconds(struct rig *rig, uint32_t seconds)
{
    rig->now.steady_ms += seconds * UINT64_C(1000);
    rig->now.wall_ms += seconds * UINT64_C(1000);
    store_tick(rig->store, rig->now);
}

/* The store may pause with a few dead items left, so the daemon's timer is played too. */
void rig_tidy(struct rig *rig)
{
    unsigned calls = 0;
    for (uint32_t timer = 0; timer < store_slice_count(rig->store); timer++) {
        while (store_maintain(rig->store))
            EXPECT(++calls < TIDY_CALLS_MAX);
    }
}

struct caught {
    struct buffer *value;
    struct result result;
    unsigned calls;
};

static void catch_result(void *context, const struct result *result)
{
    struct caught *caught = context;
    caught->result = *result;
    caught->calls++;
    if (result->blob != NULL) {
        blob_copy(result->blob, buffer_reserve(caught->value, result->value_length));
        buffer_commit(caught->value, result->value_length);
    } else if (result->value != NULL) {
        buffer_append(caught->value, result->value, result->value_length);
    }
}

struct result rig_run(struct rig *rig, struct command command)
{
    struct caught caught = {.value = &rig->value};

    buffer_consume(&rig->value, buffer_length(&rig->value));
    command.key_length = command.key ? (uint8_t)strlen(command.key) : 0;
    store_prepare(rig->store, &command);
    store_prefetch(rig->store, &command.hash, 1);
    store_execute(rig->store, &command, catch_result, &caught);
    EXPECT(caught.calls == 1);
    buffer_append(&rig->value, "", 1);
    caught.result.value = buffer_front(&rig->value);
    return caught.result;
}

struct blob *rig_blob(struct rig *rig, const char *bytes, uint32_t length)
{
    struct blob *blob = store_create_blob(rig->store, length);
    EXPECT(blob != NULL && store_fill_blob(rig->store, blob, bytes, length));
    return blob;
}

const char *rig_get(struct rig *rig, const char *key)
{
    struct result result = RUN(rig, GET, key, .options = WITH_VALUE);
    return result.status == STATUS_OK ? result.value : NULL;
}

const char *rig_key(struct rig *rig, uint32_t number)
{
    (void)snprintf(rig->key, sizeof rig->key, "%08u", number);
    return rig->key;
}

static int filler(uint32_t number, uint32_t length)
{
    return 'A' + (int)((number + length) % 53);
}

enum status rig_put(struct rig *rig, uint32_t number, uint32_t length, int64_t expiry)
{
    char *value = memory_resize(NULL, length + 1);
    memset(value, filler(number, length), length);
    struct result result = RUN(rig, SET, rig_key(rig, number), .value = value,
                               .value_length = length, .flags = number, .expiry = expiry);
    free(value);
    return result.status;
}

void rig_put_range(struct rig *rig, uint32_t first, uint32_t count, uint32_t length)
{
    for (uint32_t number = first; number < first + count; number++)
        EXPECT(rig_put(rig, number, length, 0) == STATUS_OK);
}

uint32_t rig_read_range(struct rig *rig, uint32_t first, uint32_t count)
{
    uint32_t hits = 0;
    for (uint32_t number = first; number < first + count; number++) {
        struct result result = RUN(rig, GET, rig_key(rig, number), .options = WITH_VALUE);
        if (result.status == STATUS_NOT_FOUND)
            continue;
        uint32_t length = result.value_length;
        EXPECT(result.status == STATUS_OK && result.flags == number);
        EXPECT(length == 0 || (result.value[0] == filler(number, length) &&
                               memcmp(result.value, result.value + 1, length - 1) == 0));
        hits++;
    }
    return hits;
}

struct store_stats rig_stats(struct rig *rig)
{
    struct store_stats stats;
    store_stats(rig->store, &stats);
    return stats;
}

struct class_stats rig_class_stats(struct rig *rig, unsigned slab_class)
{
    struct class_stats stats;
    store_class_stats(rig->store, slab_class, &stats);
    return stats;
}

struct digest rig_digest(struct rig *rig)
{
    struct digest digest = {0};
    for (uint32_t slice = 0; slice < store_slice_count(rig->store); slice++)
        store_digest_slice(rig->store, slice, &digest);
    return digest;
}

struct census {
    uint64_t items[STORE_CLASS_LIMIT];
    uint64_t bytes[STORE_CLASS_LIMIT];
    uint64_t blob_bytes;
};

static void count_item(void *context, const struct listing *listing)
{
    struct census *census = context;
    census->items[listing->slab_class]++;
    census->bytes[listing->slab_class] += listing->size;
    census->blob_bytes += listing->entry.blob ? listing->entry.value_length : 0;
}

void rig_check_books(struct rig *rig)
{
    struct census census = {0};

    rig_tidy(rig);
    for (uint32_t slice = 0; slice < store_slice_count(rig->store); slice++)
        store_list_slice(rig->store, slice, count_item, &census);
    for (unsigned number = 1; number <= store_class_count(rig->store); number++) {
        struct class_stats class = rig_class_stats(rig, number);
        EXPECT(class.items == census.items[number]);
        EXPECT(class.requested_bytes == census.bytes[number]);
        EXPECT(class.used_chunks + class.free_chunks + class.free_chunks_end ==
               class.pages * class.chunks_per_page);
        EXPECT(class.pages <= class.items);
    }
    struct store_stats stats = rig_stats(rig);
    EXPECT(stats.blob_bytes == census.blob_bytes);
    uint64_t in_pieces = stats.allocated_bytes - stats.total.pages * STORE_PAGE_SIZE;
    EXPECT(in_pieces >= census.blob_bytes && (in_pieces == 0) == (census.blob_bytes == 0));
}
