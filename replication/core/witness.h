/* The witness's decisions: one record and one rule. The record names the nodes that have every
 * acknowledged write. The rule is that only a node which it names may serve without its peer, and
 * that it then names that node alone. So of two nodes that have lost each other, one goes on.
 * No I/O and no clock. One thread. */
#ifndef REPLICATION_CORE_WITNESS_H
#define REPLICATION_CORE_WITNESS_H

#include <stddef.h>

#include "replication/wire/vote.h"

/* A witness without a record listens this long for nodes that are running already. */
#define WITNESS_LISTEN_MS 1000
#define WITNESS_RECORD_SIZE 96

struct witness_record {
    uint64_t epoch;    /* raised by every change; 0 in a blank record */
    uint64_t nodes[2]; /* 0 where there is none */
};

/* All zeros, but for the record that was on disk. */
struct witness_state {
    struct witness_record record;
    struct vote_request half; /* the last CLAIM_PAIRED, which waits for the other node's */
    bool has_seen_history;
};

/* Returns the record that the request leads to. If its epoch differs, the caller puts it on disk
 * and then into `state->record`. Only after that may it send the vote. */
struct witness_record witness_decide(struct witness_state *state,
                                     const struct vote_request *request, uint64_t uptime_ms,
                                     struct vote *vote);

/* The record as its file holds it: one line of text. Returns the length. */
size_t witness_record_format(const struct witness_record *record, char text[WITNESS_RECORD_SIZE]);
/* False unless these are exactly the bytes of a record. */
bool witness_record_parse(const char *text, size_t length, struct witness_record *record);

#endif
