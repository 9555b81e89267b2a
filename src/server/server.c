#include "server/server.h"

#include <errno.h>
#include <event2/event.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "base/log.h"
#include "server/auth.h"
#include "server/client_list.h"
#include "server/listeners.h"
#include "server/sasl_queue.h"
#include "server/state.h"
#include "server/tls.h"
#include "server/worker.h"
#include "stats/prefixes.h"
#include "stats/watch_lines.h"

#define TICK_MICROSECONDS 100000
#define TICKS_PER_SECOND 10

/* The main thread's loop, for as long as server_run lasts. */
struct main_loop {
    struct server *server;
    server_observer *observer;
    void *context;
    struct event_base *base;
    unsigned ticks;
    bool maintenance_due; /* the store has more background work */
    bool open;
    bool stopped;
    bool failed;
};

static bool create_descriptors(struct server *server)
{
    sigset_t signals;
    sigset_t hangup;

    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGUSR1); /* memcached's graceful stop */
    pthread_sigmask(SIG_BLOCK, &signals, NULL);
    sigemptyset(&hangup);
    sigaddset(&hangup, SIGHUP);
    pthread_sigmask(SIG_BLOCK, &hangup, NULL);

    server->signal_descriptor = signalfd(-1, &signals, SFD_NONBLOCK | SFD_CLOEXEC);
    server->reload_descriptor = signalfd(-1, &hangup, SFD_NONBLOCK | SFD_CLOEXEC);
    server->open_descriptor = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    server->stop_descriptor = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    if (server->signal_descriptor >= 0 && server->reload_descriptor >= 0 &&
        server->open_descriptor >= 0 && server->stop_descriptor >= 0)
        return true;
    log_warning("cannot set up signal handling: %s", strerror(errno));
    return false;
}

struct server *server_create(const struct options *options)
{
    const struct server_settings *settings = &options->server;
    struct server *server = memory_allocate(sizeof *server);

    server->settings = server->stats.settings = settings;
    server->stats.options = options;
    server->stats.started_ms = clock_steady_ms();
    server->clients = client_list_create();
    server->stats.prefixes = prefixes_create(settings->prefix_delimiter);
    atomic_init(&server->stats.detail_enabled, settings->detail_enabled);
    pthread_mutex_init(&server->stats.mutex, NULL);
    if (create_descriptors(server) && (server->auth = auth_create(settings)) != NULL &&
        (!settings->sasl || (server->sasl = sasl_queue_create(server->auth)) != NULL) &&
        (!settings->tls.enabled || (server->tls = tls_create(&settings->tls)) != NULL) &&
        (server->listeners = listeners_bind(server)) != NULL)
        return server;
    server_destroy(server);
    return NULL;
}

bool server_attach(struct server *server, struct store *store, struct replication *replication)
{
    server->store = server->stats.store = store;
    server->replication = server->stats.replication = replication;
    server->observer = watch_lines_observer(&server->stats.watchers);
    server->stats.watchers.observer = &server->observer;
    server->stats.watchers.store = store;
    share_init(&server->uploads, store);
    share_init(&server->replies, store);
    while (server->worker_count < server->settings->threads) {
        struct worker *worker = worker_create(server);
        if (worker == NULL)
            return false;
        server->workers[server->worker_count++] = worker;
    }
    return true;
}

int server_stop_descriptor(const struct server *server)
{
    return server->signal_descriptor;
}

struct stats *server_stats(struct server *server)
{
    return &server->stats;
}

void server_open(void *context)
{
    struct server *server = context;
    eventfd_write(server->open_descriptor, 1);
}

static void on_open(evutil_socket_t descriptor, short what, void *context)
{
    struct main_loop *loop = context;
    (void)descriptor, (void)what;

    loop->open = listeners_open(loop->server->listeners, loop->base);
    loop->failed = !loop->open;
    atomic_store(&loop->server->stats.ready, loop->open);
    if (loop->open)
        loop->observer(loop->context, SERVER_OPEN);
}

static void on_stop(evutil_socket_t descriptor, short what, void *context)
{
    struct main_loop *loop = context;
    (void)descriptor, (void)what;
    loop->stopped = true;
}

static void on_reload(evutil_socket_t descriptor, short what, void *context)
{
    struct main_loop *loop = context;
    struct signalfd_siginfo taken;
    (void)what;

    if (read(descriptor, &taken, sizeof taken) == sizeof taken)
        loop->observer(loop->context, SERVER_RELOADING);
}

static void on_tick(evutil_socket_t descriptor, short what, void *context)
{
    struct main_loop *loop = context;
    struct server *server = loop->server;
    (void)descriptor, (void)what;

    loop->maintenance_due = true;
    listeners_tick(server->listeners);
    if (++loop->ticks % TICKS_PER_SECOND != 0)
        return;
    for (unsigned index = 0; index < server->worker_count; index++)
        worker_wake(server->workers[index]);
    if (!loop->open)
        loop->observer(loop->context, SERVER_STARTING);
}

static void turn_until_stopped(struct main_loop *loop)
{
    while (!loop->stopped && !loop->failed) {
        event_base_loop(loop->base, EVLOOP_ONCE | (loop->maintenance_due ? EVLOOP_NONBLOCK : 0));
        if (loop->maintenance_due) {
            store_tick(loop->server->store, clock_read());
            loop->maintenance_due = store_maintain(loop->server->store);
        }
    }
}

static void run_main_loop(struct main_loop *loop)
{
    const struct server *server = loop->server;
    const struct timeval tick = {.tv_usec = TICK_MICROSECONDS};
    struct event *events[] = {
        event_new(loop->base, -1, EV_PERSIST, on_tick, loop),
        event_new(loop->base, server->open_descriptor, EV_READ, on_open, loop),
        event_new(loop->base, server->stop_descriptor, EV_READ, on_stop, loop),
        event_new(loop->base, server->signal_descriptor, EV_READ, on_stop, loop),
        event_new(loop->base, server->reload_descriptor, EV_READ | EV_PERSIST, on_reload, loop),
    };

    for (size_t index = 0; index < COUNT_OF(events) && !loop->failed; index++) {
        if (events[index] == NULL || event_add(events[index], index == 0 ? &tick : NULL) != 0) {
            log_warning("cannot start the main event loop: %s", strerror(errno));
            loop->failed = true;
        }
    }
    turn_until_stopped(loop);
    for (size_t index = 0; index < COUNT_OF(events); index++) {
        if (events[index] != NULL)
            event_free(events[index]);
    }
}

bool server_run(struct server *server, server_observer *observer, void *context)
{
    struct main_loop loop = {
        .server = server, .observer = observer, .context = context, .base = event_base_new()};

    if (loop.base == NULL) {
        log_warning("cannot make the main event loop: %s", strerror(errno));
        return false;
    }
    for (unsigned index = 0; index < server->worker_count && !loop.failed; index++)
        loop.failed = !worker_start(server->workers[index]);
    run_main_loop(&loop);

    atomic_store(&server->stats.ready, false);
    observer(context, SERVER_STOPPING);
    listeners_close(server->listeners);
    event_base_free(loop.base);
    for (unsigned index = 0; index < server->worker_count; index++)
        worker_stop(server->workers[index]);
    for (unsigned index = 0; index < server->worker_count; index++)
        worker_join(server->workers[index]);
    return !loop.failed;
}

bool server_reload(struct server *server, const struct server_settings *settings)
{
    char error[TLS_ERROR_SIZE];
    struct auth *users = auth_create(settings);
    bool sound = users != NULL;

    if (sound && server->tls != NULL && !(sound = tls_refresh(server->tls, &settings->tls, error)))
        log_warning("%s", error);
    if (sound)
        auth_swap_users(server->auth, users);
    auth_destroy(users);
    return sound;
}

void server_destroy(struct server *server)
{
    if (server == NULL)
        return;
    const int descriptors[] = {server->signal_descriptor, server->reload_descriptor,
                               server->open_descriptor, server->stop_descriptor};
    for (size_t index = 0; index < COUNT_OF(descriptors); index++) {
        if (descriptors[index] >= 0)
            close(descriptors[index]);
    }
    for (unsigned index = 0; index < server->worker_count; index++)
        worker_destroy(server->workers[index]);
    listeners_destroy(server->listeners);
    tls_destroy(server->tls);
    if (server->sasl == NULL || sasl_queue_destroy(server->sasl))
        auth_destroy(server->auth);
    prefixes_destroy(server->stats.prefixes);
    client_list_destroy(server->clients);
    pthread_mutex_destroy(&server->stats.mutex);
    free(server);
}
