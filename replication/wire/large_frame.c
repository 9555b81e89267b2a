#include "replication/wire/large_frame.h"

#include <assert.h>
#include <endian.h>

#include "base/memory.h"

/* Copying a shorter value costs less than a read of its own. */
#define DIRECT_MIN (96U << 10)
/* How much memory a value takes before its bytes have come. */
#define ROOM_AHEAD (256U << 10)

struct value {
    const char **bytes;
    struct blob **blob;
    uint32_t *length;
    uint8_t key_length;
};

static struct value value_in(struct frame *frame)
{
    struct command *command = &frame->command;
    struct entry *entry = &frame->change.entry;

    if (frame->type == FRAME_FORWARD && command->value != NULL)
        return (struct value){&command->value, &command->blob, &command->value_length,
                              command->key_length};
    if (frame_has_change(frame) && frame->change.kind == CHANGE_PUT && entry->patch.base == 0)
        return (struct value){&entry->value, &entry->blob, &entry->value_length, entry->key_length};
    return (struct value){0};
}

/* A client may wait for an answer's value even if this node's -I is too small to keep it. */
static bool is_wanted(struct large_frame *large, struct store *store)
{
    return (large->frame.type == FRAME_ANSWER && large->frame.answer.with_value) ||
           large->length <= store_value_limit(store_options(store)->item_size_max,
                                              value_in(&large->frame).key_length);
}

static void fill(struct large_frame *large, struct store *store, const char *bytes, size_t length)
{
    if (large->blob == NULL)
        return;
    if (store_grow_blob(store, large->blob, length + ROOM_AHEAD))
        blob_append(large->blob, bytes, length);
    else
        large_frame_end(large);
}

bool large_frame_start(struct large_frame *large, struct store *store, struct buffer *input,
                       size_t size)
{
    uint32_t body_length = htole32(WIRE_FRAME_ALLOWANCE);
    size_t head_size;

    /* Cut short, it is a whole frame with a shorter value. */
    memcpy(large->head, input->bytes + input->start, sizeof large->head);
    memcpy(large->head, &body_length, sizeof body_length);
    if (wire_decode(large->head, sizeof large->head, SIZE_MAX, &large->frame, &head_size) !=
        WIRE_FRAME)
        return false;
    struct value value = value_in(&large->frame);
    if (value.bytes == NULL)
        return false;

    buffer_consume(input, head_size);
    large->missing = (uint32_t)(size - head_size);
    large->length = *value.length + large->missing;
    large->blob = is_wanted(large, store) ? store_create_blob(store, large->length) : NULL;
    fill(large, store, *value.bytes, *value.length);
    return true;
}

bool large_frame_continue(struct large_frame *large, struct store *store, struct buffer *input)
{
    size_t length = SMALLER(buffer_length(input), large->missing);
    struct frame *frame = &large->frame;

    fill(large, store, buffer_front(input), length);
    buffer_consume(input, length);
    large->missing -= (uint32_t)length;
    if (large->missing > 0)
        return false;

    struct value value = value_in(frame);
    bool lost = large->blob == NULL && is_wanted(large, store);
    assert(value.bytes != NULL);
    *value.bytes = NULL;
    *value.blob = large->blob;
    *value.length = lost ? LENGTH_OF_LOST_VALUE : large->length;
    if (frame->type == FRAME_ANSWER && frame->answer.result.status == STATUS_OK) {
        frame->answer.result.blob = large->blob;
        frame->answer.result.value_length = large->length;
        if (lost && frame->answer.with_value)
            frame->answer.result = (struct result){.status = STATUS_NO_MEMORY};
    }
    return true;
}

int large_frame_room(const struct large_frame *large, struct iovec *parts, int limit)
{
    if (large->blob == NULL || large->length < DIRECT_MIN || large->missing <= 1)
        return 0;
    int count = blob_gather(large->blob->end, parts, limit);

    if (parts_length(parts, count) == large->missing)
        parts[count - 1].iov_len--;
    return count;
}

void large_frame_commit(struct large_frame *large, size_t length)
{
    blob_commit(large->blob, length);
    large->missing -= (uint32_t)length;
}

void large_frame_end(struct large_frame *large)
{
    blob_release(large->blob);
    large->blob = NULL;
}
