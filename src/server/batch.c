#include "server/batch.h"

#include "base/log.h"
#include "server/admin.h"
#include "server/datagram.h"
#include "server/trace.h"
#include "stats/counters.h"
#include "stats/prefixes.h"
#include "stats/report.h"
#include "stats/watch_lines.h"

#define LONE_REQUEST_BYTES 256

static bool is_administrative(const struct request *request)
{
    return request->kind != REQUEST_COMMAND && request->kind != REQUEST_FIXED;
}

bool batch_has_room(const struct connection *connection)
{
    size_t limit = connection->datagram == NULL ? OUTPUT_LIMIT : DATAGRAM_REPLY_LIMIT + 1;
    return spool_length(&connection->workspace->output) < limit;
}

static void parse(struct connection *connection)
{
    struct workspace *workspace = connection->workspace;
    struct store *store = connection->loop->server->store;
    char *start = buffer_front(&workspace->input);
    char *end = start + buffer_length(&workspace->input);
    char *cursor = start;
    uint64_t hashes[BATCH_LIMIT];
    size_t commands = 0;
    unsigned count = 0;

    while (count < BATCH_LIMIT) {
        struct request *request = &workspace->requests[count];
        if (!parser_next(&connection->parser, &cursor, end, request)) {
            workspace->unparsed = false;
            break;
        }
        count++;
        if (request->closes && connection->datagram == NULL)
            connection->finished = true;
        if (request->kind == REQUEST_COMMAND) {
            request->command.client = connection->channel.socket;
            store_prepare(store, &request->command);
            hashes[commands++] = request->command.hash;
        } else if (is_administrative(request)) {
            break;
        }
    }
    buffer_consume(&workspace->input, (size_t)(cursor - start));
    workspace->count = count;

    if (commands > 1)
        store_prefetch(store, hashes, commands);
    if (log_verbosity() >= LOG_REQUESTS)
        trace_requests(connection);
}

/* Ends a batch that is fully answered. Prefix statistics and the -vv log are done here, because
 * they are too slow for a result handler, which runs under the key's lock. */
static void finish_batch(struct connection *connection)
{
    struct workspace *workspace = connection->workspace;
    struct server *server = connection->loop->server;

    if (atomic_load_explicit(&server->stats.detail_enabled, memory_order_relaxed))
        prefixes_count(server->stats.prefixes, workspace->requests, workspace->statuses,
                       workspace->count);
    if (watchers_want(&server->stats.watchers, WATCH_MUTATIONS))
        watch_lines_refusals(&server->stats.watchers, workspace->requests, workspace->count,
                             connection->channel.socket);
    if (log_verbosity() >= LOG_REQUESTS)
        trace_results(connection);
    for (unsigned index = 0; index < workspace->count; index++)
        request_release(&workspace->requests[index]);
    workspace->count = workspace->answered = 0;
    if (connection->transfer.upload_length > 0)
        transfer_finish_upload(connection);
}

static const struct request *count_answered(struct connection *connection,
                                            const struct result *result)
{
    struct workspace *workspace = connection->workspace;
    const struct request *request = &workspace->requests[workspace->answered];

    workspace->statuses[workspace->answered++] = result->status;
    counters_add_request(&connection->loop->counts, request, result);
    return request;
}

/* False, with nothing answered, if the reply has a large value and no memory to hold it in. Only a
 * command that may be run again, and so `can_wait`, can meet that. */
static bool answer(struct connection *connection, const struct result *result, bool can_wait)
{
    struct workspace *workspace = connection->workspace;
    const struct command *command = &workspace->requests[workspace->answered].command;

    if (result->blob != NULL && (command->options & WITH_VALUE)) {
        enum admission admission = transfer_borrow(connection, result->blob, can_wait);
        if (admission == ADMISSION_REFUSED)
            connection->refusal = "out of memory writing get response";
        if (admission != ADMITTED)
            return false;
    }
    reply_result(count_answered(connection, result), result, &workspace->output);
    return true;
}

static void take_result(void *context, const struct result *result)
{
    struct connection *connection = context;
    struct workspace *workspace = connection->workspace;
    bool is_get = workspace->requests[workspace->answered].command.operation == OPERATION_GET;

    workspace->put_off = !answer(connection, result, is_get && !result->won);
}

/* Answers come in order, so the next to execute is always requests[answered + forwarded]. */
void batch_take_answer(void *context, const struct result *result)
{
    struct connection *connection = context;

    connection->in_doubt |= result == NULL;
    if (!connection->in_doubt)
        answer(connection, result, false);
    if (--connection->workspace->forwarded == 0)
        loop_enqueue(connection, &connection->loop->runnable);
}

static void refuse(struct connection *connection, const struct request *request)
{
    struct workspace *workspace = connection->workspace;

    if (connection->refusal == NULL)
        connection->refusal = replication_refusal(connection->loop->handle);
    workspace->statuses[workspace->answered++] = STATUS_NOT_STORED;
    if (reply_refusal(request, connection->refusal, &workspace->output))
        connection->refusal = NULL;
}

/* Executes the batch's commands in order, between replication_begin and replication_end. It also
 * returns BATCH_DONE when it reaches an administrative request, which the caller executes. */
static enum batch_outcome execute_commands(struct connection *connection)
{
    static const struct result no_item = {.status = STATUS_NOT_STORED};
    struct workspace *workspace = connection->workspace;
    struct replication_handle *handle = connection->loop->handle;

    while (workspace->answered + workspace->forwarded < workspace->count) {
        struct request *request = &workspace->requests[workspace->answered + workspace->forwarded];
        if (!batch_has_room(connection))
            return BATCH_OUTPUT_FULL;
        if (request->kind != REQUEST_COMMAND) {
            if (workspace->forwarded > 0 || is_administrative(request))
                break;
            /* The line of a wide get may end in a request that has no key. */
            if (connection->refusal != NULL)
                refuse(connection, request);
            else
                reply_fixed(count_answered(connection, &no_item), &workspace->output);
            continue;
        }
        enum replication_outcome outcome =
            connection->refusal != NULL
                ? REPLICATION_REFUSED
                : replication_execute(handle, &request->command, workspace->forwarded, take_result,
                                      connection);
        if (outcome == REPLICATION_LATER)
            return BATCH_LATER;
        if (workspace->put_off) {
            workspace->put_off = false;
            if (connection->refusal == NULL)
                return BATCH_IN_LINE;
            outcome = REPLICATION_REFUSED;
        }
        if (outcome == REPLICATION_REFUSED)
            refuse(connection, request);
        workspace->forwarded += outcome == REPLICATION_FORWARDED;
    }
    return BATCH_DONE;
}

static enum batch_outcome execute_administrative(struct connection *connection)
{
    struct workspace *workspace = connection->workspace;

    if (workspace->report == NULL)
        admin_execute(connection, &workspace->requests[workspace->answered]);
    if (connection->promote_ticket != 0 || workspace->put_off) {
        workspace->put_off = false;
        return BATCH_LATER;
    }
    struct report *report = workspace->report;
    if (report != NULL) {
        /* A report changes nothing, so it is dropped if the client has gone. */
        if (!connection->discards_output && report->step != NULL && !report->step(report))
            return batch_has_room(connection) ? BATCH_YIELDED : BATCH_OUTPUT_FULL;
        report_destroy(report);
        workspace->report = NULL;
    }
    workspace->statuses[workspace->answered++] = STATUS_OK;
    return BATCH_DONE;
}

/* Whether the client hung up while this node was frozen. Such a client has probably retried on the
 * peer and carried on, so executing its old requests now would overwrite later writes. */
static bool is_abandoned(struct connection *connection)
{
    uint64_t thawed_ms = replication_thawed_ms(connection->loop->handle);
    if (thawed_ms == connection->thawed_ms)
        return false;
    connection->thawed_ms = thawed_ms;
    return channel_was_left(&connection->channel, clock_steady_ms() - thawed_ms);
}

static enum batch_outcome execute(struct connection *connection)
{
    struct workspace *workspace = connection->workspace;
    struct replication_handle *handle = connection->loop->handle;

    connection->in_doubt |= !replication_begin(handle, connection->mark);
    enum batch_outcome outcome = connection->in_doubt || is_abandoned(connection)
                                     ? BATCH_ABANDONED
                                     : execute_commands(connection);
    uint64_t mark = replication_end(handle);
    connection->mark = mark;

    if (workspace->forwarded > 0)
        return BATCH_FORWARDED;
    if (outcome != BATCH_DONE || workspace->answered == workspace->count)
        return outcome;
    return execute_administrative(connection);
}

bool batch_defer(struct connection *connection)
{
    struct workspace *workspace = connection->workspace;
    struct loop *loop = connection->loop;

    if (workspace == NULL || workspace->count > 0 || !workspace->unparsed ||
        buffer_length(&workspace->input) > LONE_REQUEST_BYTES ||
        loop->deferred_count == DEFERRED_LIMIT)
        return false;
    parse(connection);
    if (workspace->count == 0 || workspace->requests[0].kind != REQUEST_COMMAND)
        return false;
    loop->deferred[loop->deferred_count++] = workspace->requests[0].command.hash;
    return true;
}

enum batch_outcome batch_run(struct connection *connection)
{
    struct workspace *workspace = connection->workspace;
    struct loop *loop = connection->loop;
    unsigned parsed = 0;

    if (workspace->forwarded > 0)
        return BATCH_FORWARDED;
    /* The master's answers may have completed the batch. */
    if (workspace->count > 0 && workspace->answered == workspace->count)
        finish_batch(connection);
    while (workspace_has_work(workspace)) {
        if (workspace->count == 0) {
            /* -R is checked between batches: splitting one would cost a second write. */
            if (parsed >= loop->server->settings->requests_per_event &&
                buffer_length(&workspace->input) > 0) {
                counter_add(&loop->counts.conn_yields, 1);
                return BATCH_YIELDED;
            }
            parse(connection);
            parsed += workspace->count;
        }
        enum batch_outcome outcome = execute(connection);
        if (outcome != BATCH_DONE)
            return outcome;
        finish_batch(connection);
    }
    return BATCH_DONE;
}
