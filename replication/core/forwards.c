#include "replication/core/forwards.h"

#include "base/memory.h"

/* No more is sent while this much of values is unanswered, so that a small write is not queued far
 * behind a bulk load. */
#define WINDOW_VALUE_BYTES (2U << 20)
#define KEPT_CAPACITY (1U << 20)

static struct forward *forward_at(const struct buffer *buffer, size_t offset)
{
    if (offset >= buffer_length(buffer))
        return NULL;
    struct forward *forward = (void *)(buffer_front(buffer) + offset);
    forward->command.key = (const char *)(forward + 1);
    if (forward->command.blob == NULL)
        forward->command.value = forward->command.key + forward->command.key_length;
    return forward;
}

static bool reads_value(const struct forward *forward)
{
    return forward->command.options & WITH_VALUE;
}

void forward_append(struct buffer *buffer, const struct command *command, uint32_t handle)
{
    size_t value_length = command->blob != NULL ? 0 : command->value_length;
    size_t size = ROUND_UP(sizeof(struct forward) + command->key_length + value_length,
                           _Alignof(struct forward));
    struct forward *forward = (void *)buffer_reserve(buffer, size);
    char *key = (char *)(forward + 1);

    *forward = (struct forward){.command = *command, .size = (uint32_t)size, .handle = handle};
    if (command->key_length > 0)
        memcpy(key, command->key, command->key_length);
    if (value_length > 0)
        memcpy(key + command->key_length, command->value, value_length);
    if (command->blob != NULL)
        blob_retain(command->blob);
    buffer_commit(buffer, size);
}

void forward_free_all(struct buffer *buffer)
{
    struct forward *forward;
    for (size_t offset = 0; (forward = forward_at(buffer, offset)); offset += forward->size)
        blob_release(forward->command.blob);
    buffer_free(buffer);
}

struct forward *forwards_front(struct forwards *forwards)
{
    return forward_at(&forwards->queue, 0);
}

void forwards_pop(struct forwards *forwards)
{
    struct forward *forward = forwards_front(forwards);

    if (forwards->sent_count > 0) {
        forwards->sent_size -= forward->size;
        forwards->sent_count--;
        forwards->sent_reads -= reads_value(forward);
        forwards->sent_value_bytes -= forward->command.value_length;
    }
    forwards->answered++;
    blob_release(forward->command.blob);
    buffer_consume(&forwards->queue, forward->size);
    if (buffer_length(&forwards->queue) == 0 && forwards->queue.capacity > KEPT_CAPACITY)
        buffer_free(&forwards->queue);
}

bool forwards_can_send(const struct forwards *forwards)
{
    return !forwards_all_sent(forwards) && forwards->sent_count < WIRE_WINDOW &&
           forwards->sent_reads < WIRE_WINDOW_READS &&
           forwards->sent_value_bytes < WINDOW_VALUE_BYTES;
}

static bool may_be_patched(const struct command *command)
{
    return command->operation == OPERATION_GET || command->operation == OPERATION_APPEND ||
           command->operation == OPERATION_PREPEND;
}

uint64_t forwards_send(struct forwards *forwards, uint64_t version,
                       bool (*lacks)(void *context, const struct command *command), void *context,
                       struct spool *out)
{
    uint64_t before = forwards->sent_count;

    while (forwards_can_send(forwards)) {
        struct forward *forward = forward_at(&forwards->queue, forwards->sent_size);
        forward->sent_version = version;
        forwards->sent_size += forward->size;
        forwards->sent_count++;
        forwards->sent_reads += reads_value(forward);
        forwards->sent_value_bytes += forward->command.value_length;
        struct command command = forward->command;
        if (may_be_patched(&command) && lacks(context, &command))
            command.options |= WITH_WHOLE_ITEM;
        wire_put_forward(out, forwards->answered + forwards->sent_count, &command);
    }
    forwards->last_sent = LARGER(forwards->last_sent, forwards->answered + forwards->sent_count);
    return forwards->sent_count - before;
}

void forwards_rewind(struct forwards *forwards)
{
    forwards->sent_size = 0;
    forwards->sent_count = forwards->sent_reads = forwards->sent_value_bytes = 0;
}
