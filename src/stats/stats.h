/* The daemon's statistics, and the `stats` command. This folder knows nothing of sockets or
 * workers: the server owns one struct stats and keeps it up to date, and the reports and the
 * metrics read it. Any thread. */
#ifndef STATS_STATS_H
#define STATS_STATS_H

#include <pthread.h>
#include <stdatomic.h>

#include "options/options.h"
#include "stats/counters.h"
#include "stats/watchers.h"

/* When each class's least recently used item was last used, as the last walk over the items found
 * it. */
struct ages {
    int64_t used_at[STORE_CLASS_LIMIT]; /* Unix time; 0 if no item was seen */
    uint64_t valid_until_ms;
};

struct stats {
    /* Set before the first thread starts. */
    const struct options *options; /* what a reload changes in them is read under the mutex */
    const struct server_settings *settings;
    struct store *store;
    struct replication *replication;
    struct prefixes *prefixes;
    const struct counts *workers[SETTINGS_THREAD_LIMIT]; /* one for each of -t */
    uint64_t started_ms;

    struct counts counts;         /* the main thread's own */
    _Atomic uint32_t connections; /* open client connections */
    atomic_bool ready;            /* the client ports are open */
    atomic_bool accepting;        /* ready, and not out of descriptors */
    atomic_bool detail_enabled;
    struct watchers watchers;

    pthread_mutex_t mutex;  /* guards the rest, and nothing is locked inside it */
    struct counts baseline; /* the sum of all counts at the last `stats reset` */
    struct ages ages;
};

#endif
