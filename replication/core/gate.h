/* Where the workers and the link meet. This is the link's side; the workers' is in replication.h.
 *
 * A worker holds its port's run lock while it executes commands, so when the link has changed the
 * gate under every run lock, no command is left that follows the old rule. Forwarded commands,
 * their answers and read hints pass under the port's mail lock.
 *
 * Lock order: run lock, then the mail lock or the store's locks. */
#ifndef REPLICATION_CORE_GATE_H
#define REPLICATION_CORE_GATE_H

#include "replication/core/backlog.h"
#include "replication/replication.h"

enum gate {
    GATE_LOCAL,   /* everything runs here */
    GATE_SYNC,    /* and replies wait until the peer has what they show */
    GATE_FORWARD, /* writes go to the master */
    GATE_HOLD,    /* nothing runs */
    GATE_REFUSE,  /* commands get an error */
};

enum alertness {
    LINK_ASLEEP,  /* wake it for any work */
    LINK_TICKING, /* it will look within a millisecond: wake it only if someone is waiting */
    LINK_WOKEN,
};

/* How the workers reach the world outside. */
struct port_hooks {
    uint64_t (*steady_ms)(void *context);
    void (*wake_link)(void *context);
    void *context;
};

struct ports {
    struct store *store;
    struct change_log *log; /* NULL when replication is off */
    struct port_hooks hooks;
    struct replication_port **list;
    size_t count;
    enum gate gate; /* the link's copy */

    _Alignas(CACHE_LINE) _Atomic uint64_t lease_ms; /* beyond it, the process has been frozen */
    _Atomic uint64_t confirmed;
    _Atomic uint64_t voided;
    _Atomic uint64_t thawed_ms;
    atomic_bool linked;
    _Alignas(CACHE_LINE) _Atomic enum alertness alertness;
};

void ports_init(struct ports *ports, struct store *store, struct change_log *log,
                const struct port_hooks *hooks);
void ports_destroy(struct ports *ports);
struct replication_port *ports_open(struct ports *ports, void (*wake)(void *), void *context);

void ports_set_gate(struct ports *ports, enum gate gate);
/* Lets go the replies that wait for this version or an earlier one. */
void ports_confirm(struct ports *ports, uint64_t version);
/* Voids the replies that wait now. No worker may be under GATE_SYNC. */
void ports_void(struct ports *ports);
/* Moves the workers' forwarded commands to the back of a buffer of forwards. */
void ports_take_forwards(struct ports *ports, struct buffer *queue);
/* Moves the read hints to `out` as frames, and returns how many keys they have. */
uint64_t ports_take_hints(struct ports *ports, struct spool *out);
/* Answers the port's oldest forwarded command. NULL says that its fate is unknown. */
void ports_deliver(struct ports *ports, uint32_t port, const struct result *result,
                   bool with_value);
/* Wakes the workers that have answers, or that waited for something which is now there. */
void ports_wake(struct ports *ports);

#endif
