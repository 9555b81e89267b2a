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

/* While the input is empty, a long value may be read straight into its blob. This gives the places
 * for its next bytes, and returns how many. The last byte must come through the input. */
int large_frame_room(const struct large_frame *large, struct iovec *parts, int limit);
/* Counts the bytes that were put there. */
void large_frame_commit(struct large_frame *large, size_t length);
void large_frame_end(struct large_frame *large);

#endif
