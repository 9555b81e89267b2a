#include "replication/net/io_event.h"

#include <stdlib.h>

#include "base/memory.h"

static void raise_flag(evutil_socket_t socket, short what, void *flag)
{
    (void)socket;
    (void)what;
    *(bool *)flag = true;
}

static struct event *new_event(struct event_base *base, int socket, short what, bool *flag)
{
    struct event *event = memory_allocate(event_get_struct_event_size());
    event_assign(event, base, socket, (short)(what | EV_PERSIST), raise_flag, flag);
    return event;
}

struct watch *watch_create(struct event_base *base, int socket)
{
    struct watch *watch = memory_allocate(sizeof *watch);
    watch->read = new_event(base, socket, EV_READ, &watch->readable);
    watch->write = new_event(base, socket, EV_WRITE, &watch->writable);
    watch_set(watch, true, false);
    return watch;
}

static void want(struct event *event, bool *wanted, bool wants)
{
    if (wants && !*wanted)
        event_add(event, NULL);
    else if (!wants && *wanted)
        event_del(event);
    *wanted = wants;
}

void watch_set(struct watch *watch, bool read, bool write)
{
    want(watch->read, &watch->wants_read, read);
    want(watch->write, &watch->wants_write, write);
}

void watch_destroy(struct watch *watch)
{
    if (watch == NULL)
        return;
    watch_set(watch, false, false);
    free(watch->read);
    free(watch->write);
    free(watch);
}
