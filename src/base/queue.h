/* Doubly linked queues whose links lie inside their elements. These are the macros of queue(3)
 * that we use, because musl has no <sys/queue.h>. Arguments are evaluated more than once. */
#ifndef BASE_QUEUE_H
#define BASE_QUEUE_H

#include <stddef.h>

#define TAILQ_HEAD(name, type)                                                                     \
    struct name {                                                                                  \
        struct type *first, *last;                                                                 \
    }
#define TAILQ_ENTRY(type)                                                                          \
    struct {                                                                                       \
        struct type *next, *previous;                                                              \
    }

#define TAILQ_INIT(queue) ((queue)->first = (queue)->last = NULL)
#define TAILQ_EMPTY(queue) ((queue)->first == NULL)
#define TAILQ_FIRST(queue) ((queue)->first)
#define TAILQ_LAST(queue, name) ((queue)->last)
#define TAILQ_NEXT(element, link) ((element)->link.next)

/* The pointer that leads on from an element, or back from it. NULL stands for the queue's end. */
#define TAILQ_AFTER(queue, element, link) (*((element) ? &(element)->link.next : &(queue)->first))
#define TAILQ_BEFORE(queue, element, link)                                                         \
    (*((element) ? &(element)->link.previous : &(queue)->last))

#define TAILQ_INSERT_TAIL(queue, element, link)                                                    \
    do {                                                                                           \
        (element)->link.next = NULL;                                                               \
        (element)->link.previous = (queue)->last;                                                  \
        TAILQ_AFTER(queue, (queue)->last, link) = (element);                                       \
        (queue)->last = (element);                                                                 \
    } while (0)

#define TAILQ_REMOVE(queue, element, link)                                                         \
    do {                                                                                           \
        TAILQ_AFTER(queue, (element)->link.previous, link) = (element)->link.next;                 \
        TAILQ_BEFORE(queue, (element)->link.next, link) = (element)->link.previous;                \
    } while (0)

/* Moves all of `other` to the end of the queue. */
#define TAILQ_CONCAT(queue, other, link)                                                           \
    do {                                                                                           \
        if (!TAILQ_EMPTY(other)) {                                                                 \
            (other)->first->link.previous = (queue)->last;                                         \
            TAILQ_AFTER(queue, (queue)->last, link) = (other)->first;                              \
            (queue)->last = (other)->last;                                                         \
            TAILQ_INIT(other);                                                                     \
        }                                                                                          \
    } while (0)

#endif
