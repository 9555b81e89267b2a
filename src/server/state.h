/* What the server's threads share. Private to this folder. */
#ifndef SERVER_STATE_H
#define SERVER_STATE_H

#include "server/share.h"
#include "stats/stats.h"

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
    struct share uploads;
    struct share replies;
    struct worker *workers[SETTINGS_THREAD_LIMIT];
    unsigned worker_count;
    int signal_descriptor;
    int open_descriptor; /* these two are event descriptors that any thread may ring */
    int stop_descriptor;
    struct stats stats;
};

#endif
