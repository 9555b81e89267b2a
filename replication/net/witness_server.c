/* The witness's thread: it accepts the nodes, and puts each decision on disk before it answers. */
#include <errno.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/lock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/thread.h"
#include "replication/net/listener.h"
#include "replication/net/record_file.h"
#include "replication/net/vote_socket.h"
#include "replication/witness.h"

/* With one more, the connection that matters least must go. */
#define CALLERS_MAX 16
#define REQUESTS_PER_TURN 8
#define SILENCE_MS 3000
#define TURN_MICROSECONDS 100000

struct caller {
    struct vote_socket socket;
    char name[ADDRESS_TEXT_SIZE];
};

struct witness {
    struct witness_options options;
    struct witness_state state;
    struct secret *secret;
    struct event_base *base;
    struct event *timer;
    struct listener listener;
    struct caller callers[CALLERS_MAX];
    uint64_t started_ms;
    struct log_limit rejection_warning;
    struct log_limit disk_warning;
    struct witness_stats counts; /* the thread's own */

    pthread_t thread;
    bool running;
    atomic_bool stopping;
    struct lock stats_lock;
    struct witness_stats stats;
};

/* ---- Requests ---- */

static bool keep_record(struct witness *witness, const struct witness_record *record,
                        uint64_t now_ms)
{
    const char *error = record_file_write(witness->options.file, record);

    witness->counts.disk_fails = error != NULL;
    witness->counts.write_errors += error != NULL;
    if (error == NULL)
        witness->state.record = *record;
    else if (log_limit_allows(&witness->disk_warning, now_ms))
        log_warning("witness: cannot write %s, and so decides nothing: %s", witness->options.file,
                    error);
    return error == NULL;
}

/* A request whose record cannot be written gets no answer. The node then dials again. */
static void answer(struct witness *witness, struct caller *caller,
                   const struct vote_request *request, uint64_t now_ms)
{
    struct vote vote;
    struct witness_record record =
        witness_decide(&witness->state, request, now_ms - witness->started_ms, &vote);

    if (record.epoch != witness->state.record.epoch) {
        if (!keep_record(witness, &record, now_ms))
            return;
        if (request->claim == CLAIM_PAIRED)
            log_event("witness: epoch %" PRIu64 ": the nodes are paired", record.epoch);
        else
            log_warning("witness: epoch %" PRIu64 ": the node at %s serves alone%s", record.epoch,
                        caller->name,
                        request->claim == CLAIM_FORCED
                            ? ", by promote force or by a grant that this witness has lost"
                            : "");
    }
    witness->counts.refusals += request->claim == CLAIM_ALONE && !vote.granted && !vote.early;
    wire_put_vote(&caller->socket.output, &vote);
}

/* ---- Connections ---- */

static void hang_up(struct witness *witness, struct caller *caller, const char *cause,
                    uint64_t now_ms)
{
    if (!caller->socket.has_had_frame) {
        witness->counts.rejected++;
        if (log_limit_allows(&witness->rejection_warning, now_ms))
            log_warning("witness: rejected %s: %s", caller->name, cause);
    }
    vote_socket_close(&caller->socket);
}

static void attend(struct witness *witness, struct caller *caller, uint64_t now_ms)
{
    struct vote_socket *socket = &caller->socket;
    struct frame frame;

    for (int count = 0; count < REQUESTS_PER_TURN && vote_socket_read(socket, &frame, now_ms);
         count++)
        answer(witness, caller, &frame.vote_request, now_ms);
    vote_socket_write(socket);
    if (socket->error != NULL)
        hang_up(witness, caller, socket->error, now_ms);
    else if (now_ms - socket->heard_ms > SILENCE_MS)
        hang_up(witness, caller, "it sent no request in time", now_ms);
}

/* Free places come first, then strangers, then nodes, and of each the one silent for longest. */
static bool matters_less(const struct vote_socket *one, const struct vote_socket *other)
{
    if (one->has_had_frame != other->has_had_frame)
        return other->has_had_frame;
    return one->heard_ms < other->heard_ms;
}

static void admit(struct witness *witness, int descriptor, const struct address *from,
                  uint64_t now_ms)
{
    struct caller *place = witness->callers;

    for (struct caller *caller = place; caller < witness->callers + CALLERS_MAX; caller++) {
        if (matters_less(&caller->socket, &place->socket))
            place = caller;
    }
    if (vote_socket_is_open(&place->socket))
        hang_up(witness, place, "too many connections are waiting", now_ms);
    address_format(from, place->name);
    vote_socket_open(&place->socket, witness->base, descriptor, witness->secret, false, now_ms);
}

static void publish(struct witness *witness)
{
    const struct witness_record *record = &witness->state.record;
    struct witness_stats stats = witness->counts;

    stats.epoch = record->epoch;
    stats.recorded_nodes = (uint64_t)(record->nodes[0] != 0) + (record->nodes[1] != 0);
    for (size_t place = 0; place < CALLERS_MAX; place++)
        stats.connected_nodes += witness->callers[place].socket.has_had_frame;
    lock_acquire(&witness->stats_lock);
    witness->stats = stats;
    lock_release(&witness->stats_lock);
}

static void turn(struct witness *witness)
{
    uint64_t now_ms = clock_steady_ms();
    struct address from;
    int descriptor;

    for (int count = 0; count < CALLERS_MAX / 2 &&
                        (descriptor = listener_accept(&witness->listener, now_ms, &from)) >= 0;
         count++)
        admit(witness, descriptor, &from, now_ms);
    for (size_t place = 0; place < CALLERS_MAX; place++) {
        if (vote_socket_is_open(&witness->callers[place].socket))
            attend(witness, &witness->callers[place], now_ms);
    }
    publish(witness);
}

static void *run(void *context)
{
    struct witness *witness = context;

    thread_set_up("witness");
    while (!witness->stopping) {
        turn(witness);
        evtimer_add(witness->timer, &(struct timeval){.tv_usec = TURN_MICROSECONDS});
        event_base_loop(witness->base, EVLOOP_ONCE);
    }
    return NULL;
}

/* ---- The main thread's calls ---- */

static bool read_record(const char *path, struct witness_record *record)
{
    const char *error = record_file_read(path, record);

    if (error == NULL)
        error = record_file_check_writable(path);
    if (error != NULL)
        log_warning("twincached: cannot use --witness-file %s: %s", path, error);
    return error == NULL;
}

bool witness_check_file(const char *path)
{
    return read_record(path, &(struct witness_record){0});
}

static bool set_up(struct witness *witness)
{
    const struct witness_options *options = &witness->options;

    if (!read_record(options->file, &witness->state.record))
        return false;
    if (!io_event_create_loop(&witness->base, &witness->timer)) {
        log_warning("twincached: cannot set up the witness: %s", strerror(errno));
        return false;
    }
    if (options->secret != NULL &&
        (witness->secret = secret_create(options->secret, options->secret_length)) == NULL) {
        log_warning("twincached: OpenSSL cannot set up TLS 1.3 for --peer-secret-file");
        return false;
    }
    struct replication_options port = {.port_required = true,
                                       .listen = &options->listen,
                                       .listen_count = 1,
                                       .secret = options->secret};
    witness->listener.for_witness = true;
    return listener_open(&witness->listener, witness->base, &port) == LISTENER_READY;
}

struct witness *witness_create(const struct witness_options *options)
{
    struct witness *witness = memory_allocate(sizeof *witness);

    witness->options = *options;
    if (set_up(witness)) {
        publish(witness);
        return witness;
    }
    witness_destroy(witness);
    return NULL;
}

bool witness_start(struct witness *witness)
{
    witness->started_ms = clock_steady_ms();
    int error = pthread_create(&witness->thread, NULL, run, witness);
    if (error != 0)
        log_warning("twincached: cannot start the witness's thread: %s", strerror(error));
    witness->running = error == 0;
    return witness->running;
}

void witness_destroy(struct witness *witness)
{
    if (witness == NULL)
        return;
    witness->stopping = true;
    if (witness->running)
        pthread_join(witness->thread, NULL);
    for (size_t place = 0; place < CALLERS_MAX; place++)
        vote_socket_close(&witness->callers[place].socket);
    listener_close(&witness->listener);
    secret_destroy(witness->secret);
    if (witness->timer != NULL)
        event_free(witness->timer);
    if (witness->base != NULL)
        event_base_free(witness->base);
    free(witness);
}

void witness_stats(struct witness *witness, struct witness_stats *stats)
{
    lock_acquire(&witness->stats_lock);
    *stats = witness->stats;
    lock_release(&witness->stats_lock);
}
