#include "replication/core/receipts.h"

#include "base/memory.h"

#define UNWINDOWED_BYTES_MAX (16U << 20)
#define KEPT_CAPACITY (1U << 20)

/* Followed by the state's key and, unless there is a blob, its value. */
struct receipt {
    uint64_t ticket;
    struct answer answer;
    struct change state;
    size_t size; /* with what follows it */
};

static struct entry *entry_of(struct receipt *receipt)
{
    bool has_entry = !receipt->answer.stateless && receipt->state.kind != CHANGE_FLUSH;
    return has_entry ? &receipt->state.entry : NULL;
}

static uint64_t bytes_of(struct receipt *receipt)
{
    const struct entry *entry = entry_of(receipt);
    return receipt->size + (entry != NULL && entry->blob != NULL ? entry->value_length : 0);
}

static void drop_oldest(struct receipts *receipts)
{
    struct receipt *receipt = (void *)(receipts->queue.bytes + receipts->queue.start);
    const struct entry *entry = entry_of(receipt);

    receipts->count--;
    receipts->reads -= receipt->answer.with_value;
    receipts->bytes -= bytes_of(receipt);
    receipts->first++;
    if (entry != NULL)
        blob_release(entry->blob);
    buffer_consume(&receipts->queue, receipt->size);
}

void receipts_add(struct receipts *receipts, uint64_t ticket, const struct answer *answer,
                  const struct change *state)
{
    struct receipt receipt = {ticket, *answer, *state, 0};
    const struct entry *entry = entry_of(&receipt);
    if (entry != NULL)
        receipt.state.entry.patch.base = 0;
    size_t key_length = entry != NULL ? entry->key_length : 0;
    size_t value_length = entry != NULL && entry->blob == NULL ? entry->value_length : 0;

    receipt.size = ROUND_UP(sizeof receipt + key_length + value_length, _Alignof(struct receipt));
    char *bytes = buffer_reserve(&receipts->queue, receipt.size);
    memcpy(bytes, &receipt, sizeof receipt);
    if (key_length > 0)
        memcpy(bytes + sizeof receipt, entry->key, key_length);
    if (value_length > 0)
        memcpy(bytes + sizeof receipt + key_length, entry->value, value_length);
    if (entry != NULL && entry->blob != NULL)
        blob_retain(entry->blob);
    buffer_commit(&receipts->queue, receipt.size);

    receipts->count++;
    receipts->reads += answer->with_value;
    receipts->bytes += bytes_of(&receipt);
    receipts->executed = ticket;
}

void receipts_acknowledge(struct receipts *receipts, uint64_t count)
{
    while (receipts->first < count && receipts->count > 0)
        drop_oldest(receipts);
    if (receipts->count == 0 && receipts->queue.capacity > KEPT_CAPACITY)
        buffer_free(&receipts->queue);
}

void receipts_limit(struct receipts *receipts)
{
    while (receipts->bytes > UNWINDOWED_BYTES_MAX && receipts->count > 1)
        drop_oldest(receipts);
}

void receipts_repeat(struct receipts *receipts, struct spool *out)
{
    for (size_t offset = receipts->queue.start; offset < receipts->queue.end;) {
        struct receipt *receipt = (void *)(receipts->queue.bytes + offset);
        struct entry *entry = entry_of(receipt);
        if (entry != NULL) {
            entry->key = (const char *)(receipt + 1);
            entry->value = entry->key + entry->key_length;
        }
        wire_put_answer(out, receipt->ticket, &receipt->answer, &receipt->state);
        offset += receipt->size;
    }
}

void receipts_clear(struct receipts *receipts)
{
    while (receipts->count > 0)
        drop_oldest(receipts);
    buffer_free(&receipts->queue);
    *receipts = (struct receipts){0};
}
