/* The file of -e, which keeps the cache from one run to the next. This module has the file and the
 * messages; replication/state.h has what is in it. For the main thread.
 *
 * A run loads FILE and removes it, so that a crash leaves nothing old to load. It saves to FILE.tmp
 * and renames that. It holds a lock on FILE.tmp from its start, which keeps a second daemon out.
 * Neither name is written or removed while it holds anything that twincached did not write. */
#ifndef PROCESS_STATE_FILE_H
#define PROCESS_STATE_FILE_H

#include "replication/state.h"

struct state_file;

enum state_file_outcome {
    STATE_FILE_LOADED,
    STATE_FILE_NOTHING,     /* there is no file, or a torn one: the node starts empty */
    STATE_FILE_INTERRUPTED, /* after this and the next, the file is as it was, and the node ends */
    STATE_FILE_FAILED,
};

/* Makes sure that a save will be possible. On failure it logs the cause and returns NULL. The path
 * must outlive the file. Call it before any thread starts: it blocks SIGUSR2. */
struct state_file *state_file_open(const char *path);
/* For --check: whether a start would accept the path. It changes nothing, and takes no lock. */
bool state_file_check(const char *path);

/* The rest accept NULL, for a daemon without -e. */

/* Before replication_start. Gives up once `stop_descriptor` is readable. */
enum state_file_outcome state_file_load(struct state_file *file, struct replication *replication,
                                        int stop_descriptor);
/* Every second or so until the client ports are open. SIGUSR2 ends a wait for the peer. */
void state_file_check_signal(struct state_file *file, struct replication *replication);
/* After replication_stop. On failure it logs the cause. */
bool state_file_save(struct state_file *file, struct replication *replication);
void state_file_close(struct state_file *file);

#endif
