#include "replication/net/link.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/random.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "base/thread.h"
#include "replication/core/sender.h"

/* Longer than the millisecond between two sends, so that it rings only when the writes have ended.
 */
#define ALARM_NANOSECONDS 1300000
#define READ_BYTES (256U << 10)
#define PIECES_PER_READ 24
/* Little is read beyond a long value, since another may follow. */
#define TRAILING_BYTES (16U << 10)

static uint64_t read_steady_ms(void *context)
{
    (void)context;
    return clock_steady_ms();
}

static void wake(void *context)
{
    const struct link *link = context;
    eventfd_write(link->wake_descriptor, 1);
}

static void wake_soon(void *context)
{
    const struct link *link = context;
    timerfd_settime(link->alarm_descriptor, 0,
                    &(struct itimerspec){.it_value.tv_nsec = ALARM_NANOSECONDS}, NULL);
}

/* ---- One turn ---- */

/* Into the long value that is on its way, if there is one, and then into the input. Lowers `*room`
 * by what came, and to 0 if the value has been left. */
static enum channel_status read_once(struct link *link, size_t *room, size_t *received)
{
    struct session *session = &link->pair.session;
    struct iovec parts[PIECES_PER_READ + 1];
    int count = buffer_length(&session->input) > 0
                    ? 0
                    : large_frame_room(&session->receiving.large, parts, PIECES_PER_READ);
    size_t trailing = count > 0 ? TRAILING_BYTES : *room;
    size_t direct = parts_length(parts, count);
    size_t length;

    parts[count] = (struct iovec){buffer_reserve(&session->input, trailing), trailing};
    enum channel_status status = channel_scatter(&link->socket.channel, parts, count + 1, &length);
    if (status != CHANNEL_OK)
        return status;
    if (count > 0)
        large_frame_commit(&session->receiving.large, SMALLER(length, direct));
    buffer_commit(&session->input, length - SMALLER(length, direct));
    *room = count > 0 && length >= direct ? 0 : *room - SMALLER(*room, length);
    *received += length;
    return status;
}

/* Returns NULL, or how the connection ended. */
static const char *read_input(struct link *link, size_t *received)
{
    struct channel *channel = &link->socket.channel;
    enum channel_status status;
    size_t room = READ_BYTES;

    if (!pair_wants_input(&link->pair) ||
        !(io_event_take_readable(link->socket.io) || channel_has_unread(channel)))
        return NULL;
    /* TLS hands over one record at a time. */
    do
        status = read_once(link, &room, received);
    while (status == CHANNEL_OK && channel_has_unread(channel) && room > 0);

    if (*received > 0) {
        /* What arrived before the end counts first. The next read meets the end again. */
        link->socket.io->readable |= status == CHANNEL_CLOSED || status == CHANNEL_FAILED;
        return NULL;
    }
    if (status == CHANNEL_CLOSED)
        return "it closed the connection";
    return status == CHANNEL_FAILED ? "the connection broke" : NULL;
}

static enum channel_status write_some(struct link *link)
{
    struct spool *output = &link->pair.session.output;
    size_t before = spool_length(output);
    enum channel_status status =
        before > 0 ? channel_write(&link->socket.channel, output) : CHANNEL_OK;

    if (before > spool_length(output))
        pair_count_sent(&link->pair, before - spool_length(output));
    return status;
}

/* A failure is left for the next read to find, after whatever the peer still sent. False if there
 * is a failure and no read to come. */
static bool write_output(struct link *link)
{
    enum channel_status status = write_some(link);

    io_event_set(link->socket.io, pair_wants_input(&link->pair), status == CHANNEL_WANTS_WRITE);
    return status != CHANNEL_FAILED || pair_wants_input(&link->pair);
}

/* repcached sends no heartbeats, so the kernel must notice if its host goes silent. */
static void keep_alive(const struct link *link)
{
    int socket = link->socket.channel.socket;
    int timeout_ms = (int)link->pair.replica.options.timeout_ms;

    setsockopt(socket, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int));
    setsockopt(socket, IPPROTO_TCP, TCP_KEEPIDLE, &(int){1}, sizeof(int));
    setsockopt(socket, IPPROTO_TCP, TCP_KEEPINTVL, &(int){1}, sizeof(int));
    setsockopt(socket, IPPROTO_TCP, TCP_USER_TIMEOUT, &timeout_ms, sizeof timeout_ms);
}

static void close_if_unlinked(struct link *link)
{
    if (pair_is_linked(&link->pair) || link->socket.io == NULL)
        return;
    peer_socket_close(&link->socket);
    connector_redial(&link->connector);
}

static uint32_t find_peer(struct link *link)
{
    bool was_linked = pair_is_linked(&link->pair);
    uint32_t wait_ms = connector_step(&link->connector, &link->socket);

    if (!was_linked && link->pair.session.kind == LINK_REPCACHED)
        keep_alive(link);
    return wait_ms;
}

static void take_new_options(struct link *link)
{
    lock_acquire(&link->lock);
    struct endpoint peer = link->next_peer;
    struct secret *secret = link->next_secret;
    link->next_secret = NULL;
    link->reconfigured = false;
    lock_release(&link->lock);

    connector_set_peer(&link->connector, &peer);
    /* It has yet to use the secret that it was opened with. */
    if (!link->witness.socket.greeted)
        witness_client_close(&link->witness);
    keyring_change(&link->connector.keyring, secret,
                   pair_is_linked(&link->pair) || link->pair.reconnecting);
}

/* Whether the link still uses a secret that no longer counts. It is then made again, but only
 * between paired nodes, for which a break loses nothing. */
static bool has_old_secret(const struct link *link)
{
    const struct keyring *keyring = &link->connector.keyring;
    return link->pair.session.paired && !keyring->pending &&
           !secret_is_used_by(keyring->current, link->socket.channel.tls);
}

static void publish_stats(struct link *link)
{
    struct replication_stats stats;

    pair_stats(&link->pair, &stats);
    stats.encrypted = link->socket.channel.tls != NULL;
    stats.secret_pending = link->connector.keyring.pending;
    lock_acquire(&link->lock);
    link->stats = stats;
    lock_release(&link->lock);
}

static void publish(struct link *link)
{
    publish_stats(link);
    if (pair_may_open_ports(&link->pair) && link->ready != NULL) {
        link->ready(link->ready_context);
        link->ready = NULL;
    }
}

/* On a worker's thread. What the socket does not take at once is left to the link's. */
static bool send_now(void *context)
{
    struct link *link = context;

    if (pthread_mutex_trylock(&link->mutex) != 0)
        return false;
    bool sent = pair_send(&link->pair, clock_read()) && write_some(link) == CHANNEL_OK;
    publish_stats(link);
    pthread_mutex_unlock(&link->mutex);
    return sent;
}

/* Returns in how many milliseconds it wants the next turn. */
static uint32_t turn(struct link *link)
{
    struct pair *pair = &link->pair;
    eventfd_t wakes;

    if (io_event_take_readable(link->wake_io))
        eventfd_read(link->wake_descriptor, &wakes);
    if (io_event_take_readable(link->alarm_io))
        eventfd_read(link->alarm_descriptor, &wakes);
    pair->replica.gate.link_is_woken = false;
    pair->replica.gate.link_wakes_soon = false;

    size_t received = 0;
    const char *end = pair_is_linked(pair) ? read_input(link, &received) : NULL;
    pair_tick(pair, clock_read());
    if (received > 0 && pair_is_linked(pair))
        pair_count_received(pair, received);
    if (link->stopping)
        pair_stop(pair);
    if (link->reconfigured)
        take_new_options(link);
    if (has_old_secret(link))
        end = "changing to the new peer secret";
    if (end != NULL)
        pair_break_link(pair, end);
    close_if_unlinked(link);

    witness_client_read(&link->witness, pair);
    uint32_t wait_ms = find_peer(link);
    close_if_unlinked(link);
    bool was_blocked = spool_length(&pair->session.output) >= OUTPUT_LOW_WATER;
    uint32_t pair_wait_ms = pair_step(pair, connector_search(&link->connector));
    wait_ms = SMALLER(wait_ms, pair_wait_ms);
    witness_client_write(&link->witness, pair);
    if (pair_is_linked(pair) && !write_output(link)) {
        pair_break_link(pair, "the connection broke");
        wait_ms = 0;
    }
    close_if_unlinked(link);

    if (pair_is_linked(pair)) {
        bool unblocked = was_blocked && spool_length(&pair->session.output) < OUTPUT_LOW_WATER;
        bool has_input = link->socket.io->readable || channel_has_unread(&link->socket.channel);
        if (unblocked || (has_input && pair_wants_input(pair)))
            wait_ms = 0;
    }
    publish(link);
    return wait_ms;
}

static void *run(void *context)
{
    struct link *link = context;

    thread_set_up("link");
    for (;;) {
        pthread_mutex_lock(&link->mutex);
        uint32_t wait_ms = turn(link);
        if (pair_has_stopped(&link->pair))
            break;
        pthread_mutex_unlock(&link->mutex);
        if (wait_ms > 0)
            evtimer_add(link->timer, (&(struct timeval){(time_t)(wait_ms / 1000),
                                                        (suseconds_t)(wait_ms % 1000 * 1000)}));
        event_base_loop(link->base, wait_ms > 0 ? EVLOOP_ONCE : EVLOOP_ONCE | EVLOOP_NONBLOCK);
    }
    connector_close(&link->connector);
    pair_unlink(&link->pair, "stopping");
    peer_socket_close(&link->socket);
    pthread_mutex_unlock(&link->mutex);
    return NULL;
}

/* ---- The main thread's calls ---- */

static bool make_loop(struct link *link)
{
    if (!io_event_create_loop(&link->base, &link->timer) ||
        (link->wake_descriptor = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)) < 0)
        return false;
    link->wake_io = io_event_create(link->base, link->wake_descriptor);
    link->alarm_descriptor = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC);
    if (link->alarm_descriptor < 0)
        return false;
    link->alarm_io = io_event_create(link->base, link->alarm_descriptor);
    return true;
}

static bool make_secret(const struct replication_options *options, struct secret **secret)
{
    *secret = NULL;
    if (options->secret == NULL ||
        (*secret = secret_create(options->secret, options->secret_length)) != NULL)
        return true;
    log_warning("twincached: OpenSSL cannot set up TLS 1.3 for --peer-secret-file");
    return false;
}

enum listener_outcome link_open(struct link *link, const struct replication_options *options,
                                struct store *store)
{
    struct connector *connector = &link->connector;
    uint64_t id;

    pthread_mutex_init(&link->mutex, NULL);
    if (!make_loop(link) || getrandom(&id, sizeof id, 0) != sizeof id) {
        log_warning("twincached: cannot set up replication: %s", strerror(errno));
        return LISTENER_FAILED;
    }
    if (!make_secret(options, &connector->keyring.current))
        return LISTENER_FAILED;
    pair_init(&link->pair, options, store,
              &(struct gate_hooks){read_steady_ms, send_now, wake, wake_soon, link}, id);
    pair_stats(&link->pair, &link->stats);
    connector->base = connector->dialer.base = connector->prober.base = link->base;
    connector->pair = &link->pair;
    connector->dialer.peer = &link->pair.replica.options.peer;
    link->witness = (struct witness_client){.dialer = {.base = link->base,
                                                       .peer = &link->pair.replica.options.witness,
                                                       .for_witness = true},
                                            .keyring = &connector->keyring};
    return listener_open(&connector->listener, link->base, options);
}

void link_start(struct link *link, void (*ready)(void *context), void *context)
{
    link->ready = ready;
    link->ready_context = context;
    pair_start(&link->pair, clock_read());

    int error = pthread_create(&link->thread, NULL, run, link);
    if (error != 0) {
        log_warning("twincached: cannot start the replication thread: %s", strerror(error));
        _exit(EXIT_FAILURE);
    }
    link->running = true;
}

bool link_reconfigure(struct link *link, const struct replication_options *options)
{
    struct secret *secret;

    if (!make_secret(options, &secret))
        return false;
    lock_acquire(&link->lock);
    struct secret *untaken = link->next_secret;
    link->next_secret = secret;
    link->next_peer = options->peer;
    link->reconfigured = true;
    lock_release(&link->lock);
    secret_destroy(untaken);
    wake(link);
    return true;
}

void link_stop(struct link *link)
{
    if (!link->running)
        return;
    link->stopping = true;
    wake(link);
    pthread_join(link->thread, NULL);
    link->running = false;
}

void link_close(struct link *link)
{
    link_stop(link);
    connector_close(&link->connector);
    witness_client_close(&link->witness);
    keyring_close(&link->connector.keyring);
    secret_destroy(link->next_secret);
    if (link->pair.replica.store != NULL)
        pair_destroy(&link->pair);
    if (link->wake_io != NULL) {
        io_event_destroy(link->wake_io);
        close(link->wake_descriptor);
    }
    if (link->alarm_io != NULL) {
        io_event_destroy(link->alarm_io);
        close(link->alarm_descriptor);
    }
    pthread_mutex_destroy(&link->mutex);
    if (link->timer != NULL)
        event_free(link->timer);
    if (link->base != NULL)
        event_base_free(link->base);
}

void link_stats(struct link *link, struct replication_stats *stats)
{
    lock_acquire(&link->lock);
    *stats = link->stats;
    lock_release(&link->lock);
}
