/* Tells the link's loop that a socket is ready. The events only set flags: all the work happens in
 * one place, in a fixed order, after each turn of the loop. The link's thread only. */
#ifndef REPLICATION_NET_IO_EVENT_H
#define REPLICATION_NET_IO_EVENT_H

#include <event2/event.h>
#include <stdbool.h>

struct watch {
    struct event *read;
    struct event *write;
    bool wants_read;
    bool wants_write;
    bool readable; /* its owner clears these */
    bool writable;
};

/* Watches for reading from the start. */
struct watch *watch_create(struct event_base *base, int socket);
void watch_set(struct watch *watch, bool read, bool write);
/* Before the socket is closed. Accepts NULL. */
void watch_destroy(struct watch *watch);

/* Whether it has become readable since the last call. */
static inline bool watch_take_readable(struct watch *watch)
{
    bool readable = watch->readable;
    watch->readable = false;
    return readable;
}

#endif
