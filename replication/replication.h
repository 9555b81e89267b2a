/* Keeps this node's store and its peer's the same. This is the module's one public header.
 * The link to the peer has a thread of its own. Each worker reaches the store through a handle.
 *
 *     net/    sockets and the link's thread
 *     core/   decisions, with no socket, thread or clock
 *     wire/   frames as bytes */
#ifndef REPLICATION_REPLICATION_H
#define REPLICATION_REPLICATION_H

#include "base/address.h"
#include "store/store.h"

#define REPLICATION_BUFFER_MIN (16U * 1024)
#define REPLICATION_SECRET_MIN 16
#define REPLICATION_SECRET_MAX 4096

struct replication;
struct replication_handle;

/* The pointers must outlive the replication. */
struct replication_options {
    bool enabled;
    bool port_required;            /* -X without -x: a taken port is an error, not a warning */
    const struct endpoint *listen; /* each with its port; none to dial only */
    size_t listen_count;
    struct endpoint peer;    /* with its port; an empty host to listen only */
    struct endpoint witness; /* port 0 for none; it needs `sync` */
    bool sync;
    uint32_t timeout_ms;
    uint64_t log_bytes;     /* --replication-buffer */
    uint64_t removal_bytes; /* --removal-buffer */
    const char *secret;     /* NULL for a plain link */
    size_t secret_length;
};

/* ---- For the main thread ---- */

/* Binds the replication port, and starts no thread. On failure it logs the cause and returns NULL.
 */
struct replication *replication_create(const struct replication_options *options,
                                       struct store *store);
/* One for each worker, before replication_start. Any thread may call `wake`, which must only ask
 * the worker to call replication_collect and to retry whatever was waiting. */
struct replication_handle *replication_open_handle(struct replication *replication,
                                                   void (*wake)(void *context), void *context);
/* Calls `ready` once, from any thread, when the client ports may open. */
void replication_start(struct replication *replication, void (*ready)(void *context),
                       void *context);
/* Takes the peer and the secret from these options, which need not outlive the call. False if
 * replication is off. */
bool replication_reconfigure(struct replication *replication,
                             const struct replication_options *options);
/* After the workers have ended: waits, for a bounded time, until the peer has every write, then
 * closes the link. The workers' `wake` must stay callable until this returns. */
void replication_stop(struct replication *replication);
void replication_destroy(struct replication *replication);

/* ---- For the worker that owns the handle ---- */

enum replication_outcome {
    REPLICATION_DONE,      /* the handler has been called */
    REPLICATION_FORWARDED, /* replication_collect will pass the answer, with the same context */
    REPLICATION_LATER,   /* nothing happened: retry after a wake, or after this client's answers */
    REPLICATION_REFUSED, /* nothing happened: answer with replication_refusal */
};

/* Under --sync, a client's replies wait until the peer has confirmed the client's mark, which is
 * the version of the last change that those replies show. */
enum confirmation {
    CONFIRMATION_PENDING,
    CONFIRMATION_GIVEN,
    CONFIRMATION_VOID, /* the pair may discard those changes: drop the replies, and close */
};

/* Every run of replication_execute for one client stands between these two, with no system call
 * inside: the link waits for the end of a run before it changes roles. The begin takes the client's
 * mark, or 0, and says false if that is void. The end returns its new mark. */
bool replication_begin(struct replication_handle *handle, uint64_t mark);
uint64_t replication_end(struct replication_handle *handle);

/* Executes a prepared command here, or sends a copy of it to the master.
 * `unanswered` is how many of this client's commands are forwarded and not yet answered. While it
 * is above 0 the outcome is never REPLICATION_DONE, so replies keep their order. */
enum replication_outcome replication_execute(struct replication_handle *handle,
                                             const struct command *command, unsigned unanswered,
                                             result_handler *handler, void *context);

/* Inside a run. Why this node serves no commands, as static text for its clients. */
const char *replication_refusal(const struct replication_handle *handle);

/* Inside a run. The steady time at which this node last came back from a freeze, or 0. It changes
 * as the requests that were held are let through. */
uint64_t replication_thawed_ms(const struct replication_handle *handle);

/* Outside a run. Passes the answers to forwarded commands, in the order they were forwarded.
 * A NULL result means that nobody can tell whether the command took effect, so close the client's
 * connection. The handler must not call this module. A context must stay valid until its answer,
 * even if the client has gone. */
void replication_collect(struct replication_handle *handle, result_handler *handler);
/* Outside a run. While it is pending, a wake follows once that may have changed. */
enum confirmation replication_confirmed(struct replication_handle *handle, uint64_t mark);
/* Outside a run. Asks that this node become the master, and says true once that is settled: then
 * `*error` is NULL, or static text. Until then call it again after each wake, with the same
 * `*ticket`, which starts as 0. With `force`, a node that has no quorum serves without one. */
bool replication_promote(struct replication_handle *handle, bool force, uint64_t *ticket,
                         const char **error);
/* Once at the end of each turn of the event loop: hands that turn's work to the link. */
void replication_flush(struct replication_handle *handle);

/* ---- For any thread ---- */

struct replication_stats {
    const char *role;  /* master, slave */
    const char *state; /* off, starting, spare, alone, holding, copying, merging, catching_up,
                          paired, repcached, no_quorum */
    char peer[ENDPOINT_HOST_SIZE + 8]; /* "none" when there is none */
    bool serving;
    bool encrypted;      /* there is a link, and it uses TLS */
    bool secret_pending; /* the previous secret still counts, until the peer has the new one */
    uint64_t connected;
    uint64_t term;
    uint64_t sync;
    uint64_t sync_active;
    uint64_t witness;
    uint64_t witness_active;
    uint64_t witness_connected;
    uint64_t witness_recorded;
    uint64_t witness_epoch;
    uint64_t lag_ms;
    uint64_t buffer_bytes;
    uint64_t removal_bytes;
    uint64_t copy_percent;
    uint64_t copy_items_sent;
    uint64_t copy_items_received;
    uint64_t promotions;
    uint64_t merges;
    uint64_t catch_ups;
    uint64_t overflows;
    uint64_t links;
    uint64_t rejected;
    uint64_t forwarded;
    uint64_t hints_sent;
    uint64_t hints_received;
    uint64_t bytes_sent;
    uint64_t bytes_received;
    uint64_t queue_free; /* room in the backlog, counted in writes of REPLICATION_WRITE_BYTES */
};

/* What one write is taken to cost in the backlog, to translate -q and repcached_qi_free. */
#define REPLICATION_WRITE_BYTES 256

void replication_stats(struct replication *replication, struct replication_stats *stats);

#endif
