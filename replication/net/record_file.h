/* The witness's record on disk. These calls block. Each returns NULL, or what went wrong. */
#ifndef REPLICATION_NET_RECORD_FILE_H
#define REPLICATION_NET_RECORD_FILE_H

#include "replication/core/witness.h"

/* A file that does not exist gives a blank record. */
const char *record_file_read(const char *path, struct witness_record *record);
/* After a crash at any moment, the file has the old record or the new. Once this has returned NULL,
 * it has the new. */
const char *record_file_write(const char *path, const struct witness_record *record);
/* Whether record_file_write could write there. It changes nothing. */
const char *record_file_check_writable(const char *path);

#endif
