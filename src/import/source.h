/* The connection to the memcached that is being imported. Every call blocks, for a bounded time,
 * and watches for a stop. After the first failure or stop, which `outcome` records, every call
 * fails at once. One thread at a time. */
#ifndef IMPORT_SOURCE_H
#define IMPORT_SOURCE_H

#include "base/buffer.h"
#include "import/import.h"

struct import_source {
    char name[ENDPOINT_HOST_SIZE + 8];
    int socket;
    int stop_descriptor;
    enum import_outcome outcome; /* IMPORT_DONE while all is well */
    struct buffer input;
    struct buffer output; /* sent while a read waits, so that neither side can block the other */
};

/* import_source_close must follow, whatever this returns. */
bool import_source_open(struct import_source *source, const struct endpoint *endpoint,
                        int stop_descriptor);
void import_source_close(struct import_source *source);

void import_source_send(struct import_source *source, const char *text);
bool import_source_pause(struct import_source *source, int milliseconds);

/* What these two return is valid until the next read. NULL on failure. */
char *import_source_line(struct import_source *source);
const char *import_source_bytes(struct import_source *source, size_t length);
bool import_source_skip(struct import_source *source, uint64_t length);

/* Both log why the import cannot go on, and return false. */
__attribute__((format(printf, 2, 3))) bool import_source_fail(struct import_source *source,
                                                              const char *format, ...);
bool import_source_reject(struct import_source *source, const char *request, const char *answer);

#endif
