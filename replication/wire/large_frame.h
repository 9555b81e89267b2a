/* A frame with a large value, on its way in. The value goes into a blob of the store as it arrives,
 * so it counts against -m, and the link never buffers or copies it whole. The link's thread only.
 */
#ifndef REPLICATION_WIRE_LARGE_FRAME_H
#define REPLICATION_WIRE_LARGE_FRAME_H

#include "replication/wire/wire.h"

/* Every field of a frame but its tail lies within this many bytes. */
#define LARGE_FRAME_HEAD (WIRE_HEADER_SIZE + WIRE_FRAME_ALLOWANCE)
#define LARGE_FRAME_MIN (LARGE_FRAME_HEAD + BLOB_MIN_LENGTH)
/* The length given to a value that there was no memory for. No store takes one so long. */
#define LENGTH_OF_LOST_VALUE UINT32_MAX

/* All zeros is none. */
struct large_frame {
    struct frame frame; /* its key lies in `head` */
    struct blob *blob;  /* NULL while the value is being skipped */
    uint32_t length;
    uint32_t missing;
    char head[LARGE_FRAME_HEAD];
};

/* Takes the head of a frame of `size` bytes from the input. False, with nothing taken, if it is no
 * frame with a value. */
bool large_frame_start(struct large_frame *large, struct store *store, struct buffer *input,
                       size_t size);
/* Takes what the input has of the value. True when that was the last, and `frame` is whole. */
bool large_frame_continue(struct large_frame *large, struct store *store, struct buffer *input);
void large_frame_end(struct large_frame *large);

#endif
