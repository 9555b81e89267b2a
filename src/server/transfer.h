/* A connection's large values in transit: the one that it is receiving, and those in its unsent
 * replies. Both count against the server's shares. For the connection's worker. */
#ifndef SERVER_TRANSFER_H
#define SERVER_TRANSFER_H

#include "base/buffer.h"
#include "server/share.h"

struct connection;

struct transfer {
    struct ticket ticket;
    struct blob *upload;    /* until it is full and goes to the parser */
    uint32_t upload_length; /* from its admission until its request is answered, else 0 */
    uint32_t upload_charge;
    struct buffer loans; /* of pointers to the blobs in the output, in the same order */
    size_t moved;        /* bytes, since */
    uint64_t moved_ms;   /* this time */
};

/* Starts to receive the value that the parser awaits. If it is refused, there is more to parse. */
enum admission transfer_begin_upload(struct connection *connection);
/* Where the next bytes of the upload go. With 0, it was given up, and there is more to parse. */
int transfer_upload_room(struct connection *connection, struct iovec *parts, int limit);
/* Counts bytes that were read into that room. */
void transfer_commit_upload(struct connection *connection, size_t length);
/* After a batch is answered. */
void transfer_finish_upload(struct connection *connection);

/* Before a blob goes into the output. Unless the client `can_wait`, it is always admitted. */
enum admission transfer_borrow(struct connection *connection, struct blob *blob, bool can_wait);
/* After output has been sent or dropped. */
void transfer_return_sent(struct connection *connection);

/* Counts bytes that were read or written. */
void transfer_note_traffic(struct transfer *transfer, size_t length, uint64_t now_ms);
/* Gives up an upload that has stalled while others wait. If it did, there is more to parse. */
bool transfer_drop_stalled_upload(struct connection *connection);
/* Whether the client has stopped reading large values while others wait. */
bool transfer_has_stalled_replies(const struct connection *connection);

/* Gives back all that it holds. */
void transfer_end(struct connection *connection);

#endif
