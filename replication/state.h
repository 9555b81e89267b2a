/* Saving a node's items and its place in the pair, and loading them in its next run. The bytes pass
 * through callbacks, so nothing here touches a file. docs/state-file.md has the rules and the
 * format. For the main thread, while the workers and the link are not running. */
#ifndef REPLICATION_STATE_H
#define REPLICATION_STATE_H

#include "replication/replication.h"

#define STATE_VERSION 1
/* The first line, which says what the bytes are, lies within this many. */
#define STATE_SIGNATURE_MAX 32

struct state_sink {
    /* Takes all the bytes. False ends the save. */
    bool (*write)(void *context, const char *bytes, size_t length);
    void *context;
    /* Called after each slice of the store, with the count of items so far. May be NULL. */
    void (*progress)(void *context, unsigned percent, uint64_t items);
};

struct state_source {
    /* Gives exactly that many bytes. False ends the load. */
    bool (*read)(void *context, char *bytes, size_t length);
    void *context;
};

enum state_outcome {
    STATE_OK,
    STATE_FOREIGN,    /* it is no state of twincached's */
    STATE_NEWER,      /* a later release wrote it */
    STATE_CUT_SHORT,  /* the source ended first */
    STATE_DAMAGED,    /* a checksum is wrong, or what it covers makes no sense */
    STATE_NEEDS_PEER, /* it may be old, and replication is off */
};

struct state_report {
    uint64_t items;         /* in the state, and not expired */
    uint64_t too_large;     /* of those, the ones that -I kept out, */
    uint64_t evicted;       /* and the ones that -m had no room for */
    uint64_t stopped_ms;    /* the time that was counted against their lifetimes */
    uint64_t clock_back_ms; /* how far the wall clock is before the time of the save, or 0 */
    bool waits;             /* the client ports stay closed until this node has met its peer */
};

/* What the bytes are, from their beginning: STATE_OK, STATE_FOREIGN, STATE_NEWER or, for a part of
 * our first line, STATE_CUT_SHORT. */
enum state_outcome state_recognise(const char *bytes, size_t length);

/* After replication_stop, or after a load with no replication_start. False if the sink said so. */
bool replication_save(struct replication *replication, struct moment now,
                      const struct state_sink *sink);
/* Before replication_start, into an empty store. Unless it succeeds, the store stays empty. The
 * caller must see to it that the same bytes are never loaded again. */
enum state_outcome replication_load(struct replication *replication, struct moment now,
                                    const struct state_source *source, struct state_report *report);
/* The operator's word that the peer is lost: a node that waits for it serves what it has loaded.
 * Any thread. */
void replication_stop_waiting(struct replication *replication);

#endif
