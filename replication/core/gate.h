/* The gate between the workers and the store. Its mode, which the link sets, decides whether a
 * command runs here, goes to the master, waits or is refused. Each worker has a handle on it. This
 * is the link's side; the workers' is in replication.h.
 *
 * A worker holds its handle's run lock while it executes commands, so when the link has changed the
 * mode under every run lock, no command is left that follows the old rule. Forwarded commands,
 * their answers and read hints pass under the handle's queue lock.
 *
 * Lock order: run lock, then the queue lock or the store's locks. */
#ifndef REPLICATION_CORE_GATE_H
#define REPLICATION_CORE_GATE_H

#include "replication/core/backlog.h"
#include "replication/replication.h"

enum gate_mode {
    GATE_LOCAL,   /* everything runs here */
    GATE_SYNC,    /* and replies wait until the peer has what they show */
    GATE_FORWARD, /* writes go to the master */
    GATE_HOLD,    /* nothing runs */
    GATE_REFUSE,  /* commands get an error */
};

/* How the workers reach the world outside. */
struct gate_hooks {
    uint64_t (*steady_ms)(void *context);
    /* Sends the backlog and the forwards from the caller's own thread, which saves two changes of
     * thread. False if that is not possible just now. */
    bool (*send)(void *context);
    void (*wake_link)(void *context);
    void (*wake_link_soon)(void *context); /* in a little over a millisecond from the last call */
    void *context;
};

struct gate {
    struct store *store;
    struct backlog *backlog; /* NULL when replication is off */
    struct gate_hooks hooks;
    struct replication_handle **list;
    size_t count;
    enum gate_mode mode; /* the link's copy */

    _Alignas(CACHE_LINE) _Atomic uint64_t lease_ms; /* beyond it, the process has been frozen */
    _Atomic uint64_t peer_lease_ms; /* with a witness: beyond it, the peer may be serving alone */
    const char *_Atomic refusal;    /* why, under GATE_REFUSE */
    _Atomic uint64_t confirmed;     /* replies with a mark up to here may leave, */
    _Atomic uint64_t voided;        /* unless it is no later than this */
    /* The marks between these had been confirmed before the last were voided, and stay so. */
    _Atomic uint64_t spared_from, spared_to;
    _Atomic uint64_t thawed_ms;
    atomic_bool linked;
    _Atomic uint64_t promotes_asked;   /* how many `promote` commands there have been, */
    _Atomic uint64_t promotes_settled; /* and how many have their outcome */
    _Atomic(const char *) promote_error;
    atomic_bool force_asked;

    /* The link clears these two whenever it starts a turn. */
    _Alignas(CACHE_LINE) atomic_bool link_is_woken;
    atomic_bool link_wakes_soon;
    _Atomic uint64_t sent_ms; /* when a worker last had the backlog sent */
};

void gate_init(struct gate *gate, struct store *store, struct backlog *backlog,
               const struct gate_hooks *hooks);
void gate_destroy(struct gate *gate);
struct replication_handle *gate_open(struct gate *gate, void (*wake)(void *), void *context);

void gate_set_mode(struct gate *gate, enum gate_mode mode);
/* Lets go the replies that wait for this version or an earlier one. */
void gate_confirm(struct gate *gate, uint64_t version);
/* Voids the replies that wait now. No worker may be under GATE_SYNC. */
void gate_void(struct gate *gate);
/* Moves the workers' forwarded commands to the back of a buffer of forwards. */
void gate_take_forwards(struct gate *gate, struct buffer *queue);
/* Moves the read hints to `out` as frames, and returns how many keys they have. */
uint64_t gate_take_hints(struct gate *gate, struct spool *out);
/* Answers the oldest forwarded command of the handle with that number. NULL says that its fate is
 * unknown. */
void gate_deliver(struct gate *gate, uint32_t number, const struct result *result, bool with_value);
/* Gives the first so many `promote` commands their outcome. NULL is success. */
void gate_settle_promotes(struct gate *gate, uint64_t count, const char *error);
/* Wakes the workers that have answers, or that waited for something which is now there. */
void gate_wake(struct gate *gate, uint64_t now_ms);

#endif
