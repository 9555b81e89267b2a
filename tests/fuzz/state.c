/* The reader of state files. The first byte of an input chooses the node, and whether the rest is
 * the file itself or the stream inside it, which then gets checksums that are right. Whatever loads
 * must save, and load again as the same items. */
#include <stdlib.h>

#include "replication/wire/state_format.h"
#include "tests/unit/replication/core/saving.h"

#define REQUIRE(condition) ((condition) ? (void)0 : abort())

enum choice {
    CHOICE_REPLICATING = 1 << 0,
    CHOICE_RAW = 1 << 1,
    CHOICE_PADDED = 1 << 2, /* a short input can then hold a large value */
};

#define PADDING_BYTES (STATE_BLOCK_MAX + 1000)

static struct buffer wrap(const uint8_t *bytes, size_t length, bool padded)
{
    struct buffer file = {0};
    struct state_writer writer = {.sink = &(struct state_sink){append_to_buffer, &file, NULL}};

    state_writer_start(&writer, &(struct saved_node){0});
    spool_consume(&writer.stream, sizeof(struct saved_node));
    spool_append(&writer.stream, bytes, length);
    if (padded) {
        memset(spool_reserve(&writer.stream, PADDING_BYTES), 'x', PADDING_BYTES);
        spool_commit(&writer.stream, PADDING_BYTES);
        wire_put_empty(&writer.stream, FRAME_END);
    }
    REQUIRE(state_writer_finish(&writer));
    return file;
}

static void check_second_run(struct saving_node *first, bool replicating)
{
    struct saving_node *second = saving_node_create(replicating, 2, first->now);
    struct buffer file = saving_node_save(first);

    REQUIRE(saving_node_load(second, &file) == STATE_OK);
    REQUIRE(second->report.evicted > 0 || saving_node_digest(first) == saving_node_digest(second));
    buffer_free(&file);
    saving_node_destroy(second);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length);

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length)
{
    if (length == 0)
        return 0;
    unsigned choice = bytes[0];
    struct saving_node *node = saving_node_create(choice & CHOICE_REPLICATING, 1, SAVING_START);
    struct buffer file = {0};

    if (choice & CHOICE_RAW)
        buffer_append(&file, bytes + 1, length - 1);
    else
        file = wrap(bytes + 1, length - 1, choice & CHOICE_PADDED);
    if (saving_node_load(node, &file) == STATE_OK)
        check_second_run(node, choice & CHOICE_REPLICATING);
    else
        REQUIRE(store_item_count(node->store) == 0);
    buffer_free(&file);
    saving_node_destroy(node);
    return 0;
}
