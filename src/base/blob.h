/* A large value, shared without copying by the store, the change log and clients' replies.
 * Its bytes never change once a second reference exists. Any thread may retain or release. */
#ifndef BASE_BLOB_H
#define BASE_BLOB_H

#include <stdatomic.h>
#include <stdint.h>

/* Values of at least this many bytes are kept in blobs. Shorter ones are cheaper to copy. */
#define BLOB_MIN_LENGTH 16000U

struct blob {
    atomic_uint references;
    uint32_t length;
    char bytes[];
};

/* Once, before any thread starts: has the heap keep freed blobs' memory for the next ones. */
void blob_prepare_heap(void);

/* One reference, bytes not initialised. NULL when the system has no memory. */
struct blob *blob_create(uint32_t length);
struct blob *blob_retain(struct blob *blob);
/* Accepts NULL. */
void blob_release(struct blob *blob);

#endif
