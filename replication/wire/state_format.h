/* The bytes of a state file: a first line, then a stream cut into blocks that each have a checksum.
 * The stream is one record about the node, followed by frames of the wire.
 *
 *   | twincached state 1 LF | length | checksum | node, frames... | length | checksum | ...frames |
 *
 * docs/state-file.md is the specification. Every later release must read what this one writes. */
#ifndef REPLICATION_WIRE_STATE_FORMAT_H
#define REPLICATION_WIRE_STATE_FORMAT_H

#include "base/spool.h"
#include "replication/state.h"

#define STATE_BLOCK_MAX (256U << 10)

/* What a node must remember to meet its last peer as if the link had only been cut. */
struct saved_node {
    uint64_t clock_ms; /* the store's clock, and the machine's two at the same instant */
    uint64_t wall_ms;
    uint64_t steady_ms;
    uint64_t version; /* the highest that was issued or seen */
    uint64_t memory_limit;
    uint64_t item_size_max;

    /* All of the rest is 0 if replication was off. */
    uint64_t bits; /* of enum saved_bit */
    uint64_t id;
    uint64_t peer_id;
    uint64_t pairing_id;
    uint64_t lineage;
    uint64_t lost_link;
    uint64_t term;
    uint64_t has;
    uint64_t acknowledged;
    uint64_t settled;
    uint64_t last_write;
    uint64_t last_removal;
    uint64_t last_gap;
    uint64_t forwarded; /* the last ticket that it gave out, */
    uint64_t executed;  /* and the peer's last that it ran */
    uint64_t witness_id;
    uint64_t witness_epoch;
    uint64_t last_change;
};

enum saved_bit {
    SAVED_REPLICATING = 1 << 0,
    SAVED_SLAVE = 1 << 1,
    SAVED_MAY_BE_OLD = 1 << 2, /* its peer may have gone on serving */
};

/* All zeros but for `sink`, then state_writer_start. */
struct state_writer {
    const struct state_sink *sink;
    struct spool stream; /* the owner appends to it */
    uint64_t items;      /* and counts here */
    struct buffer block;
    uint64_t checksum;
    bool failed;
};

void state_writer_start(struct state_writer *writer, const struct saved_node *node);
/* Passes the whole blocks that the stream holds to the sink. */
void state_writer_flush(struct state_writer *writer);
/* Passes the rest, and frees the writer's memory. False if the sink has failed at any time. */
bool state_writer_finish(struct state_writer *writer);

/* All zeros but for `source`, then state_reader_start. The owner frees the stream. */
struct state_reader {
    const struct state_source *source;
    struct buffer stream; /* only bytes whose checksum was right; the owner consumes them */
    uint64_t checksum;
};

enum state_outcome state_reader_start(struct state_reader *reader, struct saved_node *node);
/* Appends the next block to the stream, which may move it. */
enum state_outcome state_reader_next(struct state_reader *reader);

#endif
