/* What a node's process gets from the system: descriptors, events, threads, names and the time.
 * The linker sends the daemon's calls of the C library and libevent to system.c and threads.c (see
 * simulation.am). They act for the node that was entered last. */
#ifndef TESTS_SIMULATION_SYSTEM_H
#define TESTS_SIMULATION_SYSTEM_H

#include "base/address.h"
#include "network.h"

#define DESCRIPTORS_MAX 128
#define THREADS_MAX 64
#define REPLICATION_PORT 11212
/* It stands for the addresses in the host's plan. */
#define PEER_NAME "peer"

/* Declares both names, and opens the wrapper's definition. */
#define WRAP(type, name, ...)                                                                      \
    __typeof__(name) __real_##name, __wrap_##name;                                                 \
    type __wrap_##name(__VA_ARGS__)

struct thread {
    void *(*run)(void *argument);
    void *argument;
    uint64_t due_ms;
};

struct process {
    struct socket *sockets[DESCRIPTORS_MAX];
    uint64_t alarm_ms; /* of its timerfd; 0 if that is not set */
    bool woken;        /* its eventfd is readable */

    struct thread link;   /* due when its timer fires */
    struct event *events; /* that the link's loop waits for */
    bool interrupted;     /* its wait returns with no event, as it may after SIGCONT */
    struct thread lookups[THREADS_MAX];
    unsigned lookup_count;
};

/* ---- system.c ---- */

void system_enter(struct node *node);
struct node *system_node(void);
void system_name_host(unsigned host, struct endpoint *endpoint);
struct socket *system_socket(const struct node *node, int descriptor);
uint64_t system_ready_ms(const struct node *node, int descriptor, bool for_writing);

/* ---- threads.c ---- */

uint64_t threads_due_ms(const struct node *node);
/* Runs the lookups that end by that time. */
void threads_run_lookups(struct node *node, uint64_t until_ms);
/* Runs the link's thread until it waits again. False if it ends instead. */
bool threads_run_link(struct node *node);

#endif
