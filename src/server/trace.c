#include "server/trace.h"

#include "base/log.h"
#include "server/admin.h"
#include "server/workspace.h"

static const char *const operation_names[OPERATION_COUNT] = {
    [OPERATION_GET] = "get",        [OPERATION_SET] = "set",
    [OPERATION_ADD] = "add",        [OPERATION_REPLACE] = "replace",
    [OPERATION_APPEND] = "append",  [OPERATION_PREPEND] = "prepend",
    [OPERATION_DELETE] = "delete",  [OPERATION_INCREMENT] = "incr",
    [OPERATION_DECREMENT] = "decr", [OPERATION_FLUSH] = "flush_all",
};

static const char *const status_names[STATUS_COUNT] = {
    [STATUS_OK] = "ok",
    [STATUS_NOT_FOUND] = "not found",
    [STATUS_NOT_STORED] = "not stored",
    [STATUS_EXISTS] = "exists",
    [STATUS_NOT_NUMERIC] = "not numeric",
    [STATUS_TOO_LARGE] = "too large",
    [STATUS_NO_MEMORY] = "out of memory",
};

static const char *command_name(const struct request *request)
{
    switch (request->counter) {
    case COUNTER_TOUCH:
        return "touch";
    case COUNTER_GAT:
        return "gat";
    case COUNTER_CAS:
        return "cas";
    default:
        return operation_names[request->command.operation];
    }
}

static const char *escape_key(char text[ESCAPED_KEY_SIZE], const struct request *request)
{
    return log_escape(text, ESCAPED_KEY_SIZE, request->command.key, request->command.key_length);
}

void trace_requests(const struct connection *connection)
{
    const struct workspace *workspace = connection->workspace;
    int socket = connection->channel.socket;
    char key[ESCAPED_KEY_SIZE];

    for (unsigned index = 0; index < workspace->count; index++) {
        const struct request *request = &workspace->requests[index];
        if (request->kind == REQUEST_COMMAND)
            log_line(LOG_REQUESTS, "<%d %s %s", socket, command_name(request),
                     escape_key(key, request));
        else if (request->kind == REQUEST_FIXED)
            log_line(LOG_DETAILS, "<%d (answered without the store)", socket);
        else
            log_line(LOG_REQUESTS, "<%d %s", socket, admin_name(request));
    }
}

void trace_results(const struct connection *connection)
{
    const struct workspace *workspace = connection->workspace;
    char key[ESCAPED_KEY_SIZE];

    for (unsigned index = 0; index < workspace->count; index++) {
        const struct request *request = &workspace->requests[index];
        if (request->kind == REQUEST_COMMAND)
            log_line(LOG_REQUESTS, ">%d %s %s: %s", connection->channel.socket,
                     command_name(request), escape_key(key, request),
                     status_names[workspace->statuses[index]]);
    }
}
