#include "base/blob.h"

#include <malloc.h>
#include <stdlib.h>

#define HEAP_BLOB_MAX (32 << 20)
#define HEAP_SLACK (16 << 20)

/* By default glibc returns such memory at once, and faulting it in again costs more than the copy
 * that fills it. */
void blob_prepare_heap(void)
{
    mallopt(M_MMAP_THRESHOLD, HEAP_BLOB_MAX);
    mallopt(M_TRIM_THRESHOLD, HEAP_SLACK);
}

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
