/* Serves the clients: it owns their ports and the worker threads, and runs the main thread's loop.
 * The main thread calls everything here unless it says otherwise. */
#ifndef SERVER_SERVER_H
#define SERVER_SERVER_H

#include <stdbool.h>

struct options;
struct replication;
struct server;
struct server_settings;
struct store;

enum server_phase {
    SERVER_STARTING, /* told about once a second, for as long as it lasts */
    SERVER_OPEN,
    SERVER_RELOADING, /* SIGHUP has come; the phase before it goes on afterwards */
    SERVER_STOPPING,
};

typedef void server_observer(void *context, enum server_phase phase);

/* Binds the client ports but leaves them closed. Call it before any other thread exists: it blocks
 * the signals that it handles, and threads inherit that. The options must outlive the server.
 * On failure it logs the cause and returns NULL. */
struct server *server_create(const struct options *options);
/* Makes the workers, each with its handle on replication, and starts no thread. False, with the
 * cause logged, on failure. */
bool server_attach(struct server *server, struct store *store, struct replication *replication);
/* Becomes readable when a signal asks the process to stop. Poll it, but do not read it. */
int server_stop_descriptor(const struct server *server);
/* Asks server_run to open the client ports. The context is the server. Any thread. */
void server_open(void *context);
/* Serves until a signal or the shutdown command, and returns when the workers have ended.
 * False, with the cause logged, if the ports could not be opened. */
bool server_run(struct server *server, server_observer *observer, void *context);
/* Reads the users and the TLS files that these settings name. If all are sound, later logins and
 * connections use them. Otherwise it logs the cause, changes nothing and returns false. */
bool server_reload(struct server *server, const struct server_settings *settings);
/* After replication_stop, which may still wake the workers. Accepts NULL. */
void server_destroy(struct server *server);

/* For the metrics, after server_attach. */
struct stats *server_stats(struct server *server);

#endif
