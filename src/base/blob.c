#include "base/blob.h"

#include <stdlib.h>

struct blob *blob_create(uint32_t length)
{
    struct blob *blob = malloc(sizeof *blob + length);
    if (blob != NULL) {
        atomic_init(&blob->references, 1);
        blob->length = length;
    }
    return blob;
}

struct blob *blob_retain(struct blob *blob)
{
    atomic_fetch_add_explicit(&blob->references, 1, memory_order_relaxed);
    return blob;
}

void blob_release(struct blob *blob)
{
    if (blob != NULL && atomic_fetch_sub_explicit(&blob->references, 1, memory_order_acq_rel) == 1)
        free(blob);
}
