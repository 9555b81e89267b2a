#include "server/watch.h"

#include <event2/event.h>

#define COLLECT_MICROSECONDS 10000

/* Those with no topic are about parts of memcached that have no counterpart here. */
static const struct {
    const char *name;
    unsigned topic;
} topic_names[] = {
    {"fetchers", WATCH_FETCHERS},
    {"mutations", WATCH_MUTATIONS},
    {"evictions", WATCH_EVICTIONS},
    {"deletions", WATCH_DELETIONS},
    {"connevents", WATCH_CONNECTIONS},
    {"proxyreqs", 0},
    {"proxyevents", 0},
    {"proxyuser", 0},
    {"rawcmds", 0},
    {"sysevents", 0},
};

static bool parse_topics(const struct request *request, unsigned *topics)
{
    struct word word;

    *topics = request->text_length == 0 ? WATCH_FETCHERS : 0;
    for (unsigned index = 0; (word = request_word(request, index)).length > 0; index++) {
        size_t row = 0;
        while (row < COUNT_OF(topic_names) && !word_is(word, topic_names[row].name))
            row++;
        if (row == COUNT_OF(topic_names))
            return false;
        *topics |= topic_names[row].topic;
    }
    return true;
}

/* Takes new lines only once the socket has accepted the last, which bounds the output. */
static void collect(evutil_socket_t socket, short what, void *context)
{
    struct connection *connection = context;
    struct loop *loop = connection->loop;
    (void)socket, (void)what;

    if (connection->workspace == NULL)
        connection->workspace = workspace_borrow(&loop->pool);
    if (connection->finished || spool_length(&connection->workspace->output) > 0)
        return;
    watchers_take(&loop->server->stats.watchers, connection->watcher,
                  &connection->workspace->output);
    loop_enqueue(connection, &loop->runnable);
}

/* Returns the reply. */
static const char *start(struct connection *connection, const struct request *request)
{
    struct server *server = connection->loop->server;
    struct buffer *input = &connection->workspace->input;
    unsigned topics;

    if (server->settings->watch_disabled || server->settings->dumping_disabled)
        return "CLIENT_ERROR watch commands not allowed";
    if (connection->datagram != NULL)
        return "CLIENT_ERROR watch is not served over UDP";
    if (!parse_topics(request, &topics))
        return "ERROR";
    connection->watcher = watchers_add(&server->stats.watchers, topics);
    if (connection->watcher == NULL)
        return "WATCHER_TOO_MANY log watcher limit reached";
    connection->watch_timer =
        event_new(connection->loop->base, -1, EV_PERSIST, collect, connection);
    if (connection->watch_timer == NULL ||
        event_add(connection->watch_timer, &(struct timeval){.tv_usec = COLLECT_MICROSECONDS}) !=
            0) {
        watch_end(connection);
        return "SERVER_ERROR out of memory";
    }
    buffer_consume(input, buffer_length(input));
    return "OK";
}

void watch_start(struct connection *connection, const struct request *request)
{
    reply_line(request, start(connection, request), &connection->workspace->output);
}

void watch_end(struct connection *connection)
{
    if (connection->watcher != NULL)
        watchers_remove(&connection->loop->server->stats.watchers, connection->watcher);
    if (connection->watch_timer != NULL)
        event_free(connection->watch_timer);
    connection->watcher = NULL;
    connection->watch_timer = NULL;
}
