/* The state of one link to the peer, from its handshake to its end. meeting.c starts it, and pair.c
 * ends it. In between, sender.c owns `sending` and fills `output`, and receiver.c owns `receiving`
 * and empties `input`. Each may read the other's part. The link's thread only. */
#ifndef REPLICATION_CORE_SESSION_H
#define REPLICATION_CORE_SESSION_H

#include "replication/core/agreement.h"
#include "replication/core/replica.h"
#include "replication/wire/large_frame.h"

enum link_kind {
    LINK_NONE,
    LINK_TWIN,
    LINK_REPCACHED
};

/* This node's changes on their way out. */
struct sending {
    enum {
        SCAN_NEEDED,
        SCANNING,
        STREAMING
    } phase;
    uint64_t since;      /* every change up to here is in the stream, or with the peer */
    uint64_t scan_since; /* the current scan sends the items later than this */
    uint32_t next_slice;
    bool owes_lost;
    uint32_t filter_offset;
    bool owes_receipts;
    struct buffer checkpoints; /* --sync: for each unconfirmed mark, the bytes that it covers */
    uint64_t checkpoint_bytes;
    unsigned scans;
    unsigned failed_scans; /* in a row */
    uint64_t first_mark;   /* after the last scan; 0 until it is sent */
    uint64_t full_since_ms;
    uint64_t progress_ms; /* when the socket last took bytes */
    uint64_t reported_ms;
    uint64_t status_ms;
    uint64_t news_ms;     /* when there last was more to send than a status */
    uint64_t lag_version; /* the oldest unacknowledged version that has been timed */
    uint64_t lag_since_ms;
    struct link_status status; /* the last one sent */
};

/* The peer's changes on their way in. If the peer has lost tombstones, one pass over the store
 * marks the items that they may cover as suspect, its full copy clears those that it still has, and
 * a second pass drops the rest. While a pass runs, the input waits. */
struct receiving {
    enum {
        PASS_NONE,
        PASS_SUSPECT,
        PASS_DROP
    } pass;
    uint32_t next_slice;
    struct lost_tombstones lost;
    struct buffer filter;
    uint64_t dropped;
    bool has_suspects;
    bool in_scan;
    bool had_scan;
    uint64_t answers; /* had on this link */
    uint64_t heard_ms;
    uint64_t alive_ms;     /* the same, but a pass does not count */
    uint64_t stall_end_ms; /* when the last stall ended, on the store's clock */
    uint64_t batch_ms;     /* when the peer sent its last forwards, likewise; 0 in version 1 */
    bool is_late;          /* the peer may have run those itself, so the link must start over */
    size_t awaited;        /* the size of the frame at the front of the input */
    struct large_frame large;
    enum switch_step switch_step; /* the last one heard, until switchover.c has acted on it */
    bool owes_reply;
    struct link_status status; /* the last one received */
};

/* How far a planned swap of the roles has come. switchover.c owns it. */
enum switchover {
    SWITCHOVER_NONE,
    SWITCHOVER_DRAINING, /* the slave holds requests, and has forwards left to send */
    SWITCHOVER_ASKED,
    SWITCHOVER_GRANTED, /* the former master holds requests, until the new one confirms */
};

struct session {
    struct replica *replica;
    enum link_kind kind;
    struct agreement agreement;
    bool peer_is_fresh;
    size_t frame_limit;
    bool handed_over; /* the slave has stopped writing for itself */
    bool complete;    /* each node has all that the other had: the pair should take up its role */
    bool paired;      /* it has done so */
    enum switchover switchover;
    uint64_t slave_headroom; /* what this node may borrow beyond -m while it is the slave */
    struct buffer input;
    struct spool output;
    struct sending sending;
    struct receiving receiving;
};

#endif
