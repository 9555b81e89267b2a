/* A node that saves its state to a buffer and loads it from one, for the state's suite and its
 * fuzzer. */
#ifndef TESTS_UNIT_SAVING_H
#define TESTS_UNIT_SAVING_H

#include <stdlib.h>

#include "replication/core/restart.h"

#define SAVING_START ((struct moment){.steady_ms = 5000, .wall_ms = UINT64_C(1800000000000)})

struct saving_node {
    struct pair storage;
    struct pair *pair; /* NULL when replication is off */
    struct store *store;
    struct moment now;
    struct state_report report;
};

static inline struct saving_node *saving_node_create(bool replicating, uint64_t id,
                                                     struct moment now)
{
    struct saving_node *node = memory_allocate(sizeof *node);
    struct store_options store = {
        .memory_limit = 1U << 20, .item_size_max = 400000, .chunk_min = 16, .growth_factor = 2};
    struct replication_options options = {.timeout_ms = 2000,
                                          .log_bytes = REPLICATION_BUFFER_MIN,
                                          .removal_bytes = REPLICATION_BUFFER_MIN};

    node->now = now;
    node->store = store_create(&store, now);
    if (replicating) {
        node->pair = &node->storage;
        pair_init(node->pair, &options, node->store, &(struct gate_hooks){0}, id);
    }
    return node;
}

static inline void saving_node_destroy(struct saving_node *node)
{
    if (node->pair != NULL)
        pair_destroy(node->pair);
    store_destroy(node->store);
    free(node);
}

static inline bool append_to_buffer(void *buffer, const char *bytes, size_t length)
{
    buffer_append(buffer, bytes, length);
    return true;
}

static inline bool take_from_buffer(void *buffer, char *bytes, size_t length)
{
    if (buffer_length(buffer) < length)
        return false;
    memcpy(bytes, buffer_front(buffer), length);
    buffer_consume(buffer, length);
    return true;
}

/* The caller frees the bytes. */
static inline struct buffer saving_node_save(struct saving_node *node)
{
    struct buffer file = {0};
    restart_save(node->store, node->pair, node->now,
                 &(struct state_sink){append_to_buffer, &file, NULL});
    return file;
}

/* Leaves the file as it is. */
static inline enum state_outcome saving_node_load(struct saving_node *node,
                                                  const struct buffer *file)
{
    struct buffer rest = *file;
    return restart_load(node->store, node->pair, node->now,
                        &(struct state_source){take_from_buffer, &rest}, &node->report);
}

static inline uint64_t saving_node_digest(struct saving_node *node)
{
    struct digest digest = {0};
    for (uint32_t slice = 0; slice < store_slice_count(node->store); slice++)
        store_digest_slice(node->store, slice, &digest);
    return digest.sum;
}

#endif
