/* The thread that answers SASL requests, one at a time and in the order of their arrival. A check
 * of a password can take seconds, so a worker only queues the request and goes on with its other
 * clients. Each connection has one request in the queue at most.
 *
 * The main thread creates and destroys the queue. A session belongs to one connection's worker. */
#ifndef SERVER_SASL_QUEUE_H
#define SERVER_SASL_QUEUE_H

#include "server/auth.h"
#include "server/state.h"

/* On failure it logs the cause and returns NULL. */
struct sasl_queue *sasl_queue_create(struct auth *auth);
/* After every session has been destroyed. False if a check has not returned within a second: the
 * thread is then left to end with the process, and `auth` must not be destroyed. */
bool sasl_queue_destroy(struct sasl_queue *queue);

/* Make one at a connection's first SASL request. Never NULL. */
struct sasl_session *sasl_session_create(struct sasl_queue *queue, struct loop *loop);
/* Does not wait for a request that is under way. Destroying NULL does nothing. */
void sasl_session_destroy(struct sasl_session *session);

/* The first call queues the request and returns false. The loop is woken when the answer is there,
 * and a call with the same request then returns true. `data` is the challenge or the mechanisms,
 * and is valid until the next call. */
bool sasl_session_ask(struct sasl_session *session, const struct request *request,
                      enum auth_status *status, struct word *data);

#endif
