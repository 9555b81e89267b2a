#include "replication/net/io_event.h"

#include <stdlib.h>

#include "base/memory.h"

static void raise_flag(evutil_socket_t socket, short what, void *flag)
{
    (void)socket;
    (void)what;
    *(bool *)flag = true;
}

static void do_nothing(evutil_socket_t socket, short what, void *context)
{
    (void)socket;
    (void)what;
    (void)context;
}

bool io_event_create_loop(struct event_base **base, struct event **timer)
{
    struct event_config *config = event_config_new();
    if (config == NULL)
        return false;
    event_config_set_flag(config, EVENT_BASE_FLAG_NOLOCK);
    *base = event_base_new_with_config(config);
    event_config_free(config);
    return *base != NULL && (*timer = evtimer_new(*base, do_nothing, NULL)) != NULL;
}

static struct event *new_event(struct event_base *base, int socket, short what, bool *flag)
{
    struct event *event = memory_allocate(event_get_struct_event_size());
    event_assign(event, base, socket, (short)(what | EV_PERSIST), raise_flag, flag);
    return event;
}

struct io_event *io_event_create(struct event_base *base, int socket)
{
    struct io_event *io = memory_allocate(sizeof *io);
    io->read = new_event(base, socket, EV_READ, &io->readable);
    io->write = new_event(base, socket, EV_WRITE, &io->writable);
    io_event_set(io, true, false);
    return io;
}

static void want(struct event *event, bool *wanted, bool wants)
{
    if (wants && !*wanted)
        event_add(event, NULL);
    else if (!wants && *wanted)
        event_del(event);
    *wanted = wants;
}

void io_event_set(struct io_event *io, bool read, bool write)
{
    want(io->read, &io->wants_read, read);
    want(io->write, &io->wants_write, write);
}

void io_event_destroy(struct io_event *io)
{
    if (io == NULL)
        return;
    io_event_set(io, false, false);
    free(io->read);
    free(io->write);
    free(io);
}
