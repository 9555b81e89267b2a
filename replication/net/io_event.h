/* Tells the link's loop that a socket is ready. The events only set flags: all the work happens in
 * one place, in a fixed order, after each turn of the loop. The link's thread only. */
#ifndef REPLICATION_NET_IO_EVENT_H
#define REPLICATION_NET_IO_EVENT_H

#include <event2/event.h>
#include <stdbool.h>

struct io_event {
    struct event *read;
    struct event *write;
    bool wants_read;
    bool wants_write;
    bool readable; /* its owner clears these */
    bool writable;
};

/* An event loop for one thread, and a timer that only ends its turn. On failure either may be NULL.
 */
bool io_event_create_loop(struct event_base **base, struct event **timer);

/* Watches for reading from the start. */
struct io_event *io_event_create(struct event_base *base, int socket);
void io_event_set(struct io_event *io, bool read, bool write);
/* Before the socket is closed. Accepts NULL. */
void io_event_destroy(struct io_event *io);

/* Whether it has become readable since the last call. */
static inline bool io_event_take_readable(struct io_event *io)
{
    bool readable = io->readable;
    io->readable = false;
    return readable;
}

#endif
