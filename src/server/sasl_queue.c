#include "server/sasl_queue.h"

#include <stdlib.h>
#include <time.h>

#include "base/log.h"
#include "server/sasl.h"

#define STOP_GRACE_SECONDS 1

struct sasl_queue {
    struct sasl_service *service;
    pthread_t thread;
    pthread_mutex_t mutex; /* guards the rest. It is never held during a call into SASL. */
    pthread_cond_t changed;
    struct sasl_session *first;
    struct sasl_session *last;
    bool stopping;
};

struct sasl_session {
    struct sasl_queue *queue;
    struct sasl_exchange *exchange; /* the thread's */
    bool asked;                     /* the worker's: it has not taken the answer yet */

    /* Under the queue's mutex. */
    struct sasl_session *next;
    struct loop *loop; /* NULL once the connection has gone: the thread frees the session */
    bool queued;       /* it is in the queue, or being answered */

    /* The thread's while `queued`, and otherwise the worker's. */
    uint8_t kind; /* enum request_kind */
    char mechanism[KEY_MAX_LENGTH + 1];
    char *message;
    size_t length;
    enum auth_status status;
    struct buffer reply;
};

/* ---- The thread ---- */

static void forget_message(struct sasl_session *session)
{
    if (session->message != NULL)
        explicit_bzero(session->message, session->length);
    free(session->message);
    session->message = NULL;
}

static void answer(struct sasl_session *session)
{
    if (session->exchange == NULL)
        session->exchange = sasl_exchange_create(session->queue->service);
    buffer_free(&session->reply);
    if (session->kind == REQUEST_SASL_LIST)
        session->status =
            sasl_exchange_list(session->exchange, &session->reply) ? AUTH_ACCEPTED : AUTH_REFUSED;
    else
        session->status = sasl_exchange_advance(
            session->exchange, session->kind == REQUEST_SASL_START ? session->mechanism : NULL,
            session->message, session->length, &session->reply);
    forget_message(session);
}

static void free_session(struct sasl_session *session)
{
    sasl_exchange_destroy(session->exchange);
    forget_message(session);
    buffer_free(&session->reply);
    free(session);
}

/* Called with the mutex, which it lets go of meanwhile. */
static void serve(struct sasl_queue *queue, struct sasl_session *session)
{
    if (session->loop != NULL) {
        pthread_mutex_unlock(&queue->mutex);
        answer(session);
        pthread_mutex_lock(&queue->mutex);
    }
    if (session->loop != NULL) {
        session->queued = false;
        loop_wake(session->loop);
        return;
    }
    pthread_mutex_unlock(&queue->mutex);
    free_session(session);
    pthread_mutex_lock(&queue->mutex);
}

static void *run(void *context)
{
    struct sasl_queue *queue = context;

    pthread_setname_np(pthread_self(), "sasl");
    pthread_mutex_lock(&queue->mutex);
    while (queue->first != NULL || !queue->stopping) {
        struct sasl_session *session = queue->first;
        if (session == NULL) {
            pthread_cond_wait(&queue->changed, &queue->mutex);
        } else {
            queue->first = session->next;
            serve(queue, session);
        }
    }
    pthread_mutex_unlock(&queue->mutex);
    return NULL;
}

/* ---- The main thread ---- */

static void free_queue(struct sasl_queue *queue)
{
    sasl_service_destroy(queue->service);
    pthread_cond_destroy(&queue->changed);
    pthread_mutex_destroy(&queue->mutex);
    free(queue);
}

struct sasl_queue *sasl_queue_create(struct auth *auth)
{
    struct sasl_service *service = sasl_service_create(auth);
    if (service == NULL)
        return NULL;

    struct sasl_queue *queue = memory_allocate(sizeof *queue);
    queue->service = service;
    pthread_mutex_init(&queue->mutex, NULL);
    pthread_cond_init(&queue->changed, NULL);
    int error = pthread_create(&queue->thread, NULL, run, queue);
    if (error == 0)
        return queue;
    log_warning("-S: cannot start a thread for SASL: %s", strerror(error));
    free_queue(queue);
    return NULL;
}

bool sasl_queue_destroy(struct sasl_queue *queue)
{
    struct timespec deadline;

    pthread_mutex_lock(&queue->mutex);
    queue->stopping = true;
    pthread_cond_signal(&queue->changed);
    pthread_mutex_unlock(&queue->mutex);
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec += STOP_GRACE_SECONDS;
    if (pthread_timedjoin_np(queue->thread, NULL, &deadline) != 0) {
        pthread_detach(queue->thread);
        return false;
    }
    free_queue(queue);
    return true;
}

/* ---- The workers ---- */

/* Under the mutex. */
static void enqueue(struct sasl_session *session)
{
    struct sasl_queue *queue = session->queue;

    session->queued = true;
    session->next = NULL;
    if (queue->first == NULL)
        queue->first = session;
    else
        queue->last->next = session;
    queue->last = session;
    pthread_cond_signal(&queue->changed);
}

struct sasl_session *sasl_session_create(struct sasl_queue *queue, struct loop *loop)
{
    struct sasl_session *session = memory_allocate(sizeof *session);
    session->queue = queue;
    session->loop = loop;
    return session;
}

void sasl_session_destroy(struct sasl_session *session)
{
    if (session == NULL)
        return;
    struct sasl_queue *queue = session->queue;
    pthread_mutex_lock(&queue->mutex);
    session->loop = NULL;
    if (!session->queued)
        enqueue(session);
    pthread_mutex_unlock(&queue->mutex);
}

static void copy_request(struct sasl_session *session, const struct request *request)
{
    size_t name_length = SMALLER(request->command.key_length, KEY_MAX_LENGTH);

    session->kind = request->kind;
    if (name_length > 0)
        memcpy(session->mechanism, request->command.key, name_length);
    session->mechanism[name_length] = '\0';
    session->length = request->text_length;
    session->message = memory_allocate(session->length + 1);
    if (session->length > 0)
        memcpy(session->message, request->text, session->length);
}

bool sasl_session_ask(struct sasl_session *session, const struct request *request,
                      enum auth_status *status, struct word *data)
{
    if (!session->asked)
        copy_request(session, request);
    pthread_mutex_lock(&session->queue->mutex);
    if (!session->asked)
        enqueue(session);
    bool pending = session->queued;
    pthread_mutex_unlock(&session->queue->mutex);

    session->asked = pending;
    if (pending)
        return false;
    *status = session->status;
    *data = (struct word){buffer_front(&session->reply), buffer_length(&session->reply)};
    return true;
}
