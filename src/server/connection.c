#include "server/connection.h"

#include <event2/event.h>
#include <openssl/ssl.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/memory.h"
#include "server/batch.h"
#include "server/client_list.h"
#include "server/datagram.h"
#include "server/sasl_queue.h"
#include "server/watch.h"
#include "stats/counters.h"
#include "stats/watch_lines.h"

#define READ_SIZE ((size_t)32 * 1024)
#define PIECES_PER_READ 32
/* A client in a wide get that reads nothing for this long is taken to send its whole line first. */
#define READ_AHEAD_AFTER_US 50000
#define READ_AHEAD_AGAIN_US 1000
#define READ_AHEAD_STALL_MS 10000

struct connection *connection_create(struct loop *loop, int socket, bool udp, struct ssl_st *tls,
                                     const struct protocol_options *protocol)
{
    struct connection *connection = memory_allocate(sizeof *connection);
    connection->loop = connection->transfer.ticket.loop = loop;
    connection->channel.socket = socket;
    atomic_init(&connection->active_ms, clock_steady_ms());
    parser_init(&connection->parser, protocol);
    if (udp) {
        connection->datagram = memory_allocate(sizeof *connection->datagram);
        return connection;
    }
    if (tls != NULL)
        channel_start_tls(&connection->channel, tls);
    loop->server->stats.connections++;
    client_list_add(loop->server->clients, connection);
    log_line(LOG_REQUESTS, "<%d new client connection", socket);
    watch_lines_connection(&loop->server->stats.watchers, socket, NULL);
    return connection;
}

static const char *close_reason(const struct connection *connection)
{
    if (connection->timed_out)
        return "idle_timeout";
    return connection->finished && !connection->discards_output && !connection->in_doubt ? "normal"
                                                                                         : "error";
}

void connection_destroy(struct connection *connection)
{
    struct loop *loop = connection->loop;

    loop_enqueue(connection, NULL);
    TAILQ_REMOVE(&loop->connections, connection, in_worker);
    if (connection->readable != NULL)
        event_free(connection->readable);
    if (connection->writable != NULL)
        event_free(connection->writable);
    if (connection->workspace != NULL)
        workspace_return(&loop->pool, connection->workspace);
    watch_end(connection);
    transfer_end(connection);
    read_ahead_free(&connection->ahead, &loop->server->read_ahead_bytes);
    parser_free(&connection->parser);
    sasl_session_destroy(connection->login);
    if (connection->datagram == NULL) {
        log_line(LOG_REQUESTS, "<%d connection closed", connection->channel.socket);
        watch_lines_connection(&loop->server->stats.watchers, connection->channel.socket,
                               close_reason(connection));
        loop->server->stats.connections--;
        client_list_remove(loop->server->clients, connection);
        channel_close(&connection->channel);
    }
    free(connection->datagram);
    free(connection);
}

/* ---- Reading ---- */

static void note_traffic(struct connection *connection, uint64_t *counter, size_t length)
{
    counter_add(counter, length);
    transfer_note_traffic(&connection->transfer, length, connection->loop->now_ms);
    atomic_store_explicit(&connection->active_ms, connection->loop->now_ms, memory_order_relaxed);
}

static bool wants_input(const struct connection *connection)
{
    const struct workspace *workspace = connection->workspace;
    if (connection->finished)
        return false;
    if (workspace == NULL)
        return true;
    if (workspace_has_work(workspace) || connection->transfer.ticket.share != NULL)
        return false;
    /* Read nothing while replies are held for the peer. More writes would raise the version that it
     * must confirm, and the replies might never leave. */
    if (connection->mark != 0 || connection->datagram != NULL)
        return spool_length(&workspace->output) == 0;
    return spool_length(&workspace->output) < OUTPUT_LIMIT;
}

/* Whether any bytes came. */
static bool read_stream(struct connection *connection, const struct iovec *parts, int count,
                        size_t *length)
{
    struct counts *counts = &connection->loop->counts;

    if (!read_ahead_is_empty(&connection->ahead)) {
        *length = read_ahead_take(&connection->ahead, &connection->loop->server->read_ahead_bytes,
                                  parts[0]);
        transfer_note_traffic(&connection->transfer, *length, connection->loop->now_ms);
        return true;
    }
    enum channel_status status = channel_scatter(&connection->channel, parts, count, length);
    connection->read_wants_write = status == CHANNEL_WANTS_WRITE;
    if (status == CHANNEL_OK) {
        note_traffic(connection, &counts->bytes_read, *length);
        return true;
    }
    if (status == CHANNEL_CLOSED || status == CHANNEL_FAILED)
        connection->finished = true;
    if (status == CHANNEL_FAILED && connection->channel.tls != NULL &&
        SSL_get_finished(connection->channel.tls, parts[0].iov_base, 0) == 0)
        counter_add(&counts->ssl_handshake_errors, 1);
    return false;
}

/* Reads into the upload, if there is one. What follows its end goes to the input, in the same call.
 */
static void receive_stream(struct connection *connection)
{
    struct workspace *workspace = connection->workspace;
    struct iovec parts[PIECES_PER_READ + 1];
    int count = 0;
    size_t length;

    if (connection->transfer.upload != NULL)
        count = transfer_upload_room(connection, parts, PIECES_PER_READ);
    size_t upload_room = parts_length(parts, count);
    const struct blob *upload = connection->transfer.upload;
    if (upload == NULL || upload->filled + upload_room == upload->length)
        parts[count++] = (struct iovec){buffer_reserve(&workspace->input, READ_SIZE), READ_SIZE};
    if (!read_stream(connection, parts, count, &length))
        return;
    /* What a watcher sends is read only to notice when it leaves. */
    if (length > upload_room && connection->watcher == NULL) {
        buffer_commit(&workspace->input, length - upload_room);
        workspace->unparsed = true;
    }
    if (upload != NULL)
        transfer_commit_upload(connection, SMALLER(length, upload_room));
}

/* Each datagram is independent, so the parser and the login start afresh. */
static void receive_datagram(struct connection *connection)
{
    struct workspace *workspace = connection->workspace;

    const struct protocol_options *protocol = connection->parser.options;
    parser_free(&connection->parser);
    parser_init(&connection->parser, protocol);
    sasl_session_destroy(connection->login);
    connection->login = NULL;
    connection->discards_output = false;
    buffer_consume(&workspace->input, buffer_length(&workspace->input));

    size_t length = datagram_receive(connection->datagram, connection->channel.socket,
                                     &workspace->input, &workspace->output);
    note_traffic(connection, &connection->loop->counts.bytes_read, length);
    workspace->unparsed = buffer_length(&workspace->input) > 0;
}

static void receive(struct connection *connection)
{
    if (connection->workspace == NULL)
        connection->workspace = workspace_borrow(&connection->loop->pool);
    if (connection->datagram != NULL)
        receive_datagram(connection);
    else
        receive_stream(connection);
}

/* ---- Writing ---- */

static void discard_output(struct connection *connection)
{
    struct spool *output = &connection->workspace->output;
    spool_consume(output, spool_length(output));
    connection->discards_output = true;
}

/* Every packet of a reply says how many there are, so none can leave before the reply is whole. */
static enum channel_status transmit_datagram(struct connection *connection)
{
    struct workspace *workspace = connection->workspace;

    if (workspace_has_work(workspace))
        return CHANNEL_OK;
    return datagram_send(connection->datagram, connection->channel.socket, &workspace->output);
}

static void limit_datagram(struct connection *connection)
{
    struct workspace *workspace = connection->workspace;

    if (connection->discards_output || spool_length(&workspace->output) > DATAGRAM_REPLY_LIMIT)
        discard_output(connection);
    if (connection->discards_output && !workspace_has_work(workspace)) {
        spool_print(&workspace->output, "SERVER_ERROR reply too large for UDP\r\n");
        connection->discards_output = false;
    }
}

static bool is_held(struct connection *connection)
{
    if (connection->mark == 0)
        return false;
    enum confirmation confirmation =
        replication_confirmed(connection->loop->handle, connection->mark);
    connection->in_doubt |= confirmation == CONFIRMATION_VOID;
    if (confirmation == CONFIRMATION_GIVEN)
        connection->mark = 0;
    return connection->mark != 0;
}

/* False when the output must wait for the peer's confirmation. */
static bool transmit(struct connection *connection)
{
    struct workspace *workspace = connection->workspace;

    if (connection->datagram != NULL)
        limit_datagram(connection);
    else if (connection->discards_output)
        discard_output(connection);

    size_t length = spool_length(&workspace->output);
    /* Answers from the master are about to follow, and can share the system call. */
    if (length == 0 || workspace->forwarded > 0 || connection->writing)
        return true;
    if (is_held(connection))
        return false;

    enum channel_status status = connection->datagram != NULL
                                     ? transmit_datagram(connection)
                                     : channel_write(&connection->channel, &workspace->output);
    length -= spool_length(&workspace->output);
    if (length > 0)
        note_traffic(connection, &connection->loop->counts.bytes_written, length);
    connection->write_wants_read = status == CHANNEL_WANTS_READ;
    if (status == CHANNEL_WANTS_WRITE)
        connection->writing = event_add(connection->writable, NULL) == 0;
    if (status == CHANNEL_FAILED || (status == CHANNEL_WANTS_WRITE && !connection->writing))
        discard_output(connection);
    return true;
}

/* ---- Deciding what to wait for ---- */

static void set_state(struct connection *connection, enum connection_state state)
{
    atomic_store_explicit(&connection->state, (uint8_t)state, memory_order_relaxed);
}

/* For a connection with nothing to execute or send. Returns its workspace to the pool, unless that
 * holds part of a request. */
static void go_idle(struct connection *connection)
{
    if (connection->transfer.upload != NULL) {
        set_state(connection, CONNECTION_VALUE);
    } else {
        bool partial = buffer_length(&connection->workspace->input) > 0;
        set_state(connection, partial ? CONNECTION_PARTIAL : CONNECTION_IDLE);
    }
    if (buffer_length(&connection->workspace->input) == 0) {
        workspace_return(&connection->loop->pool, connection->workspace);
        connection->workspace = NULL;
    }
}

/* False if the system refuses. */
static bool await_input(struct connection *connection)
{
    if (connection->read_wants_write) {
        connection->writing = event_add(connection->writable, NULL) == 0;
        return connection->writing;
    }
    if (!connection->reading)
        connection->reading = event_add(connection->readable, NULL) == 0;
    if ((!read_ahead_is_empty(&connection->ahead) ||
         (connection->channel.tls != NULL && channel_has_unread(&connection->channel))) &&
        wants_input(connection))
        event_active(connection->readable, EV_READ, 0);
    return connection->reading;
}

/* For a connection that waits to write. If that lasts, on_writable is called all the same. */
static void limit_wait(struct connection *connection, int microseconds)
{
    if ((parser_is_in_wide_get(&connection->parser) || !read_ahead_is_empty(&connection->ahead)) &&
        connection->datagram == NULL && !event_pending(connection->writable, EV_TIMEOUT, NULL))
        event_add(connection->writable, &(struct timeval){.tv_usec = microseconds});
}

/* The client reads no replies, perhaps because it is still sending. See read_ahead.h. */
static void read_ahead(struct connection *connection)
{
    struct loop *loop = connection->loop;
    atomic_size_t *shared = &loop->server->read_ahead_bytes;
    size_t length = read_ahead_fill(&connection->ahead, shared, &connection->channel);

    if (length > 0) {
        note_traffic(connection, &loop->counts.bytes_read, length);
    } else if (read_ahead_is_in_the_way(&connection->ahead, shared) &&
               loop->now_ms > atomic_load(&connection->active_ms) + READ_AHEAD_STALL_MS &&
               connection->workspace->forwarded == 0) {
        log_warning("closing a client that does not read the replies to a wide get: the %zu MiB "
                    "for unanswered keys are used up",
                    READ_AHEAD_SHARED >> 20);
        connection_destroy(connection);
        return;
    }
    event_add(connection->writable, NULL);
    limit_wait(connection, length > 0 ? READ_AHEAD_AGAIN_US : READ_AHEAD_AFTER_US);
}

/* Drops the requests and their replies. A UDP port stays open for the next datagram. */
static void abandon(struct connection *connection)
{
    if (connection->datagram == NULL || connection->finished) {
        connection_destroy(connection);
        return;
    }
    loop_enqueue(connection, NULL);
    transfer_end(connection);
    workspace_return(&connection->loop->pool, connection->workspace);
    connection->workspace = NULL;
    connection->mark = 0;
    connection->refusal = NULL;
    connection->in_doubt = false;
    await_input(connection);
}

/* Executes what has come, and then makes ready for a large value if one is on its way. */
static enum batch_outcome work(struct connection *connection)
{
    enum batch_outcome outcome = batch_run(connection);

    if (outcome == BATCH_DONE && connection->parser.awaited.length > 0 &&
        connection->transfer.upload == NULL && connection->datagram == NULL &&
        !connection->finished) {
        enum admission admission = transfer_begin_upload(connection);
        if (admission != ADMITTED)
            outcome = admission == ADMISSION_LATER ? BATCH_IN_LINE : BATCH_YIELDED;
    }
    if (outcome != BATCH_IN_LINE && connection->transfer.ticket.share != NULL)
        share_leave(&connection->transfer.ticket);
    return outcome;
}

void connection_advance(struct connection *connection)
{
    struct loop *loop = connection->loop;
    struct workspace *workspace = connection->workspace;
    enum batch_outcome outcome = work(connection);
    bool held = outcome != BATCH_ABANDONED && !connection->in_doubt && !transmit(connection);
    if (outcome == BATCH_ABANDONED || (connection->in_doubt && outcome != BATCH_FORWARDED)) {
        abandon(connection);
        return;
    }
    size_t unsent = spool_length(&workspace->output);
    bool waits = held || outcome == BATCH_LATER || outcome == BATCH_IN_LINE;

    transfer_return_sent(connection);
    if (outcome == BATCH_YIELDED || (outcome == BATCH_OUTPUT_FULL && batch_has_room(connection)))
        loop_enqueue(connection, &loop->runnable);
    else
        loop_enqueue(connection, waits ? &loop->waiting : NULL);

    if (unsent > 0 && connection->writing) {
        set_state(connection, CONNECTION_WRITING);
        limit_wait(connection, READ_AHEAD_AFTER_US);
    } else if (unsent > 0 || outcome != BATCH_DONE) {
        set_state(connection, CONNECTION_EXECUTING);
    } else if (connection->finished) {
        connection_destroy(connection);
        return;
    } else {
        go_idle(connection);
    }
    if ((wants_input(connection) || connection->write_wants_read) && !await_input(connection) &&
        outcome != BATCH_FORWARDED)
        connection_destroy(connection);
}

/* The read event stays on while a connection waits for something else, which saves two system calls
 * for each such wait. It goes off only if the client does send more meanwhile. */
static void on_readable(evutil_socket_t socket, short what, void *context)
{
    struct connection *connection = context;
    (void)socket, (void)what;

    loop_tick(connection->loop);
    if (wants_input(connection) && !connection->read_wants_write) {
        receive(connection);
        if (batch_defer(connection)) {
            loop_enqueue(connection, &connection->loop->runnable);
            return;
        }
    } else if (!connection->write_wants_read) {
        event_del(connection->readable);
        connection->reading = false;
        return;
    }
    connection_advance(connection);
}

static void on_writable(evutil_socket_t socket, short what, void *context)
{
    struct connection *connection = context;
    (void)socket;

    loop_tick(connection->loop);
    if (what == EV_TIMEOUT && connection->workspace != NULL) {
        read_ahead(connection);
        return;
    }
    connection->writing = false;
    if (connection->read_wants_write && wants_input(connection))
        receive(connection);
    if (connection->workspace != NULL)
        connection_advance(connection);
}

void connection_start(struct connection *connection)
{
    struct event_base *base = connection->loop->base;
    int socket = connection->channel.socket;

    connection->readable = event_new(base, socket, EV_READ | EV_PERSIST, on_readable, connection);
    connection->writable = event_new(base, socket, EV_WRITE, on_writable, connection);
    if (connection->readable == NULL || connection->writable == NULL || !await_input(connection))
        connection_destroy(connection);
}

void connection_finish(struct connection *connection)
{
    connection->finished = true;
    if (connection->workspace == NULL)
        connection_destroy(connection);
    else
        connection_advance(connection);
}

void connection_check_stall(struct connection *connection)
{
    /* Part of the value has been sent, so there is no way to tell the client. */
    if (transfer_has_stalled_replies(connection) && connection->workspace->forwarded == 0) {
        log_line(LOG_REQUESTS, "<%d does not read its replies", connection->channel.socket);
        connection_destroy(connection);
    } else if (transfer_drop_stalled_upload(connection)) {
        loop_enqueue(connection, &connection->loop->runnable);
    }
}

void connection_check_idle(struct connection *connection)
{
    struct loop *loop = connection->loop;
    uint64_t timeout_ms = (uint64_t)loop->server->settings->idle_timeout_seconds * 1000;

    if (connection->datagram != NULL || connection->watcher != NULL || connection->queue != NULL ||
        (connection->workspace != NULL && connection->workspace->forwarded > 0) ||
        loop->now_ms <= atomic_load(&connection->active_ms) + timeout_ms)
        return;
    counter_add(&loop->counts.idle_kicks, 1);
    connection->timed_out = true;
    connection_destroy(connection);
}
