/* The witness: the third party of a pair, which holds no items and is on no request's path. It has
 * a thread of its own. These calls are for the main thread, unless they say otherwise. */
#ifndef REPLICATION_WITNESS_H
#define REPLICATION_WITNESS_H

#include "base/address.h"

struct witness;

/* The pointers must outlive the witness. */
struct witness_options {
    struct endpoint listen; /* port 0 when this process is not a witness */
    const char *file;
    const char *secret; /* NULL for plain connections */
    size_t secret_length;
};

struct witness_stats {
    uint64_t epoch;
    uint64_t recorded_nodes;
    uint64_t connected_nodes;
    uint64_t refusals;
    uint64_t rejected;
    uint64_t write_errors;
    bool disk_fails; /* the last write did */
};

/* Whether the file is a record or absent, and can be replaced. If not, it logs the cause. */
bool witness_check_file(const char *path);
/* Reads the record and binds the port, and starts no thread. On failure it logs the cause and
 * returns NULL. */
struct witness *witness_create(const struct witness_options *options);
/* False, with the cause logged, on failure. */
bool witness_start(struct witness *witness);
/* Ends the thread, if there is one. Accepts NULL. */
void witness_destroy(struct witness *witness);

/* Any thread. */
void witness_stats(struct witness *witness, struct witness_stats *stats);

#endif
