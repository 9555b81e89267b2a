/* A node's threads and its event loop, without a thread. The link's thread keeps nothing on its
 * stack from one turn of its loop to the next. So a turn calls its function anew, and the wait for
 * events jumps back out of it. Any other thread is a name lookup, which runs whole when it ends. */
#include <event2/event.h>
#include <pthread.h>
#include <setjmp.h>
#include <stdlib.h>

#include "base/thread.h"
#include "world.h"

#define MICROSECONDS_PER_MS 1000

struct event {
    struct event *next; /* of those that are waited for */
    int descriptor;     /* -1 for the timer */
    short what;
    event_callback_fn callback;
    void *argument;
};

static jmp_buf link_waits;

static struct process *process(void)
{
    return &system_node()->process;
}

/* ---- Threads ---- */

WRAP(int, pthread_create, pthread_t *thread, const pthread_attr_t *attributes, void *(*run)(void *),
     void *argument)
{
    struct node *node = system_node();
    struct process *process = &node->process;

    (void)attributes;
    memset(thread, 0, sizeof *thread);
    if (process->link.run == NULL) {
        process->link = (struct thread){run, argument, 0};
        return 0;
    }
    CHECK(process->lookup_count < THREADS_MAX, node, "few threads", "its lookups pile up");
    process->lookups[process->lookup_count++] =
        (struct thread){run, argument, node->world->now_ms + network_delay(&node->world->network)};
    return 0;
}

WRAP(int, pthread_detach, pthread_t thread)
{
    (void)thread;
    return 0;
}

/* The caller goes on giving the link's thread its turns. */
WRAP(int, pthread_join, pthread_t thread, void **result)
{
    (void)thread, (void)result;
    return 0;
}

WRAP(void, thread_set_up, const char *name)
{
    (void)name;
}

void threads_run_lookups(struct node *node, uint64_t until_ms)
{
    struct process *process = &node->process;

    for (unsigned number = process->lookup_count; number-- > 0;) {
        struct thread lookup = process->lookups[number];
        if (lookup.due_ms > until_ms)
            continue;
        process->lookups[number] = process->lookups[--process->lookup_count];
        lookup.run(lookup.argument);
    }
}

static uint64_t ready_ms(const struct node *node, const struct event *event)
{
    return system_ready_ms(node, event->descriptor, event->what & EV_WRITE);
}

uint64_t threads_due_ms(const struct node *node)
{
    uint64_t due_ms = node->process.link.due_ms;

    for (const struct event *event = node->process.events; event != NULL; event = event->next) {
        uint64_t event_ms = ready_ms(node, event);
        due_ms = SMALLER(due_ms, event_ms);
    }
    return due_ms;
}

static void raise_events(const struct node *node)
{
    for (const struct event *event = node->process.events; event != NULL; event = event->next) {
        if (ready_ms(node, event) <= node->world->now_ms)
            event->callback(event->descriptor, event->what, event->argument);
    }
}

bool threads_run_link(struct node *node)
{
    if (!node->process.interrupted)
        raise_events(node);
    node->process.interrupted = false;
    node->process.link.due_ms = NEVER;
    if (setjmp(link_waits) != 0)
        return true;
    node->process.link.run(node->process.link.argument);
    return false;
}

/* ---- libevent ---- */

WRAP(struct event_base *, event_base_new_with_config, const struct event_config *config)
{
    (void)config;
    return (struct event_base *)process();
}

WRAP(void, event_base_free, struct event_base *base)
{
    (void)base;
}

WRAP(int, event_base_loop, struct event_base *base, int flags)
{
    (void)base;
    if (flags & EVLOOP_NONBLOCK)
        process()->link.due_ms = 0;
    longjmp(link_waits, 1);
}

WRAP(size_t, event_get_struct_event_size, void)
{
    return sizeof(struct event);
}

WRAP(int, event_assign, struct event *event, struct event_base *base, evutil_socket_t descriptor,
     short what, event_callback_fn callback, void *argument)
{
    (void)base;
    *event = (struct event){NULL, descriptor, what, callback, argument};
    return 0;
}

WRAP(struct event *, event_new, struct event_base *base, evutil_socket_t descriptor, short what,
     event_callback_fn callback, void *argument)
{
    struct event *event = memory_allocate(sizeof *event);
    __wrap_event_assign(event, base, descriptor, what, callback, argument);
    return event;
}

WRAP(int, event_del, struct event *event)
{
    struct event **place = &process()->events;

    while (*place != NULL && *place != event)
        place = &(*place)->next;
    if (*place != NULL)
        *place = event->next;
    return 0;
}

WRAP(void, event_free, struct event *event)
{
    __wrap_event_del(event);
    free(event);
}

WRAP(int, event_add, struct event *event, const struct timeval *timeout)
{
    if (timeout != NULL) {
        uint64_t wait_ms =
            (uint64_t)timeout->tv_sec * SECOND_MS +
            (uint64_t)(timeout->tv_usec + MICROSECONDS_PER_MS - 1) / MICROSECONDS_PER_MS;
        process()->link.due_ms =
            system_node()->world->now_ms + node_true_ms(system_node(), wait_ms);
        return 0;
    }
    __wrap_event_del(event);
    event->next = process()->events;
    process()->events = event;
    return 0;
}
