#include "replication/receipts.h"

static void drop_oldest(struct receipts *receipts)
{
    size_t size;
    memcpy(&size, receipts->sizes.bytes + receipts->sizes.start, sizeof size);
    buffer_consume(&receipts->sizes, sizeof size);
    spool_consume(&receipts->frames, size);
    receipts->first++;
}

void receipts_add(struct receipts *receipts, uint64_t ticket, const struct answer *answer,
                  const struct change *state)
{
    while (spool_length(&receipts->frames) > RECEIPT_BYTES_MAX)
        drop_oldest(receipts);

    size_t before = spool_length(&receipts->frames);
    wire_put_answer(&receipts->frames, ticket, answer, state);
    size_t size = spool_length(&receipts->frames) - before;
    buffer_append(&receipts->sizes, &size, sizeof size);
}

void receipts_acknowledge(struct receipts *receipts, uint64_t count)
{
    while (receipts->first < count && buffer_length(&receipts->sizes) > 0)
        drop_oldest(receipts);
}

void receipts_repeat(struct receipts *receipts, struct spool *out)
{
    struct buffer flat = {0};
    size_t length = spool_drain(&receipts->frames, &flat, SIZE_MAX);

    spool_append(out, buffer_front(&flat), length);
    spool_append(&receipts->frames, buffer_front(&flat), length);
    buffer_free(&flat);
    receipts->first = 0;
}

void receipts_clear(struct receipts *receipts)
{
    spool_free(&receipts->frames);
    buffer_free(&receipts->sizes);
    receipts->first = 0;
}
