/* What the server's threads share. Private to this folder. */
#ifndef SERVER_STATE_H
#define SERVER_STATE_H

#include <pthread.h>
#include <stdatomic.h>

#include "options/settings.h"
#include "protocol/protocol.h"
#include "server/share.h"
#include "stats/snapshot.h"

/* When each class's least recently used item was last used, as the last long scan found it. */
struct ages {
    int64_t used_at[STORE_CLASS_LIMIT]; /* Unix time; 0 if no item was seen */
    uint64_t valid_until_ms;
};

struct server {
    /* Fixed before the first thread starts. Those that change inside guard themselves. */
    const struct server_settings *settings;
    struct protocol_options protocol;
    struct store *store;
    struct replication *replication;
    struct auth *auth;
    struct tls *tls; /* NULL without -Z */
    struct listeners *listeners;
    struct client_list *clients;
    struct prefixes *prefixes;
    struct share uploads;
    struct share replies;
    struct worker *workers[SETTINGS_THREAD_LIMIT];
    unsigned worker_count;
    uint64_t started_ms;
    int signal_descriptor;
    int open_descriptor; /* these two are event descriptors that any thread may ring */
    int stop_descriptor;

    atomic_bool ready;
    atomic_bool accepting; /* ready, and not out of descriptors */
    atomic_bool detail_enabled;
    struct counts counts; /* written by the main thread alone */

    pthread_mutex_t mutex;  /* guards the rest, and nothing is locked inside it */
    struct counts baseline; /* the sum of all counts at the last `stats reset` */
    struct ages ages;
};

#endif
