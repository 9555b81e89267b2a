/* The witness's directory, in memory. Bytes and names are safe only once fsync has been called on
 * the file and on the directory. A power cut may lose the rest. */
#ifndef TESTS_SIMULATION_DISK_H
#define TESTS_SIMULATION_DISK_H

#include "replication/core/witness.h"

#define DISK_DIRECTORY "/simulated"
#define DISK_RECORD DISK_DIRECTORY "/record"
#define FILE_DESCRIPTOR 900
#define DIRECTORY_DESCRIPTOR 901

struct world;

struct file {
    char bytes[WITNESS_RECORD_SIZE];
    size_t length;
    bool exists;
    bool synced;
};

struct disk {
    struct file record;
    struct file safe_record; /* what had that name at the directory's last fsync */
    struct file draft;       /* any other name */
    struct file *open_file;
    unsigned fails_in; /* the power fails at this call from now; 0 for never */
    bool has_failed;
};

void disk_lose_power(struct world *world);
/* Blank if there is none. */
struct witness_record disk_record(const struct disk *disk);

#endif
