/* The writes that a slave has taken from its clients and that have no answer yet, oldest first.
 * Each is kept until it is answered, so that it can be sent again on a new link, or run here if the
 * master is gone. A ticket numbers them for the life of the process. The link's thread only. */
#ifndef REPLICATION_CORE_FORWARDS_H
#define REPLICATION_CORE_FORWARDS_H

#include "replication/wire/wire.h"

/* In a buffer, followed by its key and, unless there is a blob, its value. */
struct forward {
    struct command command;
    uint64_t sent_version; /* the version that it gets if it is run here; 0 until it is sent */
    uint32_t size;         /* with what follows it */
    uint32_t handle;       /* the worker that waits for the answer */
};

/* All zeros is empty. */
struct forwards {
    struct buffer queue;
    uint64_t answered; /* the last ticket that has left the queue */
    uint64_t executed; /* the last that the master has run, or may have, without our hearing how */
    uint64_t last_sent;

    /* The front of the queue that has gone out on this link. */
    size_t sent_size;
    uint64_t sent_count;
    uint64_t sent_reads;
    uint64_t sent_value_bytes;
};

/* Appends a copy of the command to a buffer of forwards. Any thread that owns the buffer. */
void forward_append(struct buffer *buffer, const struct command *command, uint32_t handle);
void forward_free_all(struct buffer *buffer);

/* The oldest, whose ticket is `answered + 1`, or NULL. Valid until the queue changes. */
struct forward *forwards_front(struct forwards *forwards);
void forwards_pop(struct forwards *forwards);
/* Whether there is one to send, and room for it in the window. */
bool forwards_can_send(const struct forwards *forwards);
/* Writes as many as the window allows, dated `version`. Returns how many. `lacks` says whether a
 * command's answer must bring the whole item, since a patch would find no base here. */
uint64_t forwards_send(struct forwards *forwards, uint64_t version,
                       bool (*lacks)(void *context, const struct command *command), void *context,
                       struct spool *out);
/* The link has ended: all of them are to be sent again. */
void forwards_rewind(struct forwards *forwards);

static inline bool forwards_all_sent(const struct forwards *forwards)
{
    return forwards->sent_size == buffer_length(&forwards->queue);
}

#endif
