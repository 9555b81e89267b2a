#include "stats/watch_lines.h"

#include <inttypes.h>
#include <netdb.h>
#include <time.h>

#include "base/address.h"
#include "stats/dumps.h"

/* A longer expiry is a Unix time. */
#define RELATIVE_SECONDS_MAX ((int64_t)30 * 24 * 60 * 60)
#define NO_CLIENT (-1)

static const char *const storage_names[OPERATION_COUNT] = {
    [OPERATION_SET] = "set",       [OPERATION_ADD] = "add",         [OPERATION_REPLACE] = "replace",
    [OPERATION_APPEND] = "append", [OPERATION_PREPEND] = "prepend",
};

static const char *const status_names[STATUS_COUNT] = {
    [STATUS_OK] = "stored",
    [STATUS_NOT_FOUND] = "not_found",
    [STATUS_NOT_STORED] = "not_stored",
    [STATUS_EXISTS] = "exists",
    [STATUS_NOT_NUMERIC] = "not_stored",
    [STATUS_TOO_LARGE] = "too_large",
    [STATUS_NO_MEMORY] = "no_memory",
};

static void print_lookup(struct watchers *watchers, const struct observed_item *item,
                         const struct result *result, int client)
{
    const char *status = item->slab_class != 0 ? "found" : "not_found";
    char key[ENCODED_KEY_SIZE];

    if (result->expired || result->flushed)
        status = result->expired ? "expired" : "flushed";
    watchers_print(watchers, WATCH_FETCHERS, "item_get key=%s status=%s clsid=%u cfd=%d size=%u",
                   dumps_encode_key(key, item->key, item->key_length), status, item->slab_class,
                   client, item->value_length);
}

static void print_storage(struct watchers *watchers, const struct observed_item *item,
                          enum status status, const char *name, int client)
{
    char key[ENCODED_KEY_SIZE];

    watchers_print(watchers, WATCH_MUTATIONS,
                   "item_store key=%s status=%s cmd=%s ttl=%" PRId64 " clsid=%u cfd=%d size=%u",
                   dumps_encode_key(key, item->key, item->key_length), status_names[status], name,
                   item->ttl, item->slab_class, client, item->value_length);
}

static void print_deletion(struct watchers *watchers, const struct observed_item *item,
                           const char *name)
{
    char key[ENCODED_KEY_SIZE];

    watchers_print(watchers, WATCH_DELETIONS, "deleted key=%s cmd=%s clsid=%u size=%u",
                   dumps_encode_key(key, item->key, item->key_length), name, item->slab_class,
                   item->value_length);
}

static void print_eviction(struct watchers *watchers, const struct observed_item *item)
{
    char key[ENCODED_KEY_SIZE];

    watchers_print(watchers, WATCH_EVICTIONS,
                   "eviction key=%s fetch=%s ttl=%" PRId64 " la=%u clsid=%u size=%u",
                   dumps_encode_key(key, item->key, item->key_length), item->fetched ? "yes" : "no",
                   item->ttl, item->idle_seconds, item->slab_class, item->value_length);
}

/* The item that a storage command made, or would have made. */
static struct observed_item stored_item(const struct command *command, const struct result *result)
{
    bool absolute = command->expiry > RELATIVE_SECONDS_MAX && !(command->options & WITH_RELATIVE);

    return (struct observed_item){
        .key = command->key,
        .key_length = command->key_length,
        .ttl = absolute ? command->expiry - time(NULL) : command->expiry,
        .value_length = result->status == STATUS_OK ? result->value_length : command->value_length,
        .slab_class = result->slab_class,
    };
}

static void on_command(void *context, const struct command *command,
                       const struct observed_item *found, const struct result *result)
{
    struct watchers *watchers = context;
    const char *name = storage_names[command->operation];
    int client = command->client != 0 ? command->client : NO_CLIENT;

    if (watchers_want(watchers, WATCH_FETCHERS))
        print_lookup(watchers, found, result, client);
    if (watchers_want(watchers, WATCH_MUTATIONS) && name != NULL) {
        struct observed_item item = stored_item(command, result);
        bool is_cas = command->operation == OPERATION_SET && (command->options & WITH_CAS);
        print_storage(watchers, &item, result->status, is_cas ? "cas" : name, client);
    }
    if (watchers_want(watchers, WATCH_DELETIONS) && command->operation == OPERATION_DELETE &&
        result->status == STATUS_OK && !(command->options & (WITH_INVALIDATE | WITH_EMPTYING)))
        print_deletion(watchers, found, "delete");
}

static void on_event(void *context, enum item_event event, const struct observed_item *item)
{
    struct watchers *watchers = context;

    if (event == ITEM_EVENT_EVICTED && watchers_want(watchers, WATCH_EVICTIONS)) {
        print_eviction(watchers, item);
    } else if (event == ITEM_EVENT_PEER_REMOVED && watchers_want(watchers, WATCH_DELETIONS)) {
        print_deletion(watchers, item, "replicate");
    } else if (event == ITEM_EVENT_PEER_WROTE && watchers_want(watchers, WATCH_MUTATIONS)) {
        struct observed_item written = *item;
        written.ttl = item->ttl == TTL_NEVER ? 0 : item->ttl;
        print_storage(watchers, &written, STATUS_OK, "replicate", NO_CLIENT);
    }
}

struct store_observer watch_lines_observer(struct watchers *watchers)
{
    return (struct store_observer){watchers, on_command, on_event};
}

void watch_lines_refusals(struct watchers *watchers, const struct request *requests, unsigned count,
                          int socket)
{
    for (const struct request *request = requests; request < requests + count; request++) {
        const struct command *command = &request->command;
        if (request->counter == COUNTER_TOO_LARGE || request->counter == COUNTER_NO_MEMORY)
            print_storage(
                watchers,
                &(struct observed_item){.key = command->key, .key_length = command->key_length},
                request->counter == COUNTER_TOO_LARGE ? STATUS_TOO_LARGE : STATUS_NO_MEMORY, "set",
                socket);
    }
}

void watch_lines_connection(struct watchers *watchers, int socket, const char *reason)
{
    struct address address = {.length = sizeof address.storage};
    struct sockaddr *raw = (struct sockaddr *)&address.storage;
    char host[ADDRESS_TEXT_SIZE] = "unix";
    unsigned port = 0;

    if (!watchers_want(watchers, WATCH_CONNECTIONS) ||
        getsockname(socket, raw, &address.length) != 0)
        return;
    bool local = raw->sa_family == AF_UNIX;
    /* Unlike getpeername, this still answers after a reset. */
    if (!local && getsockopt(socket, SOL_SOCKET, SO_PEERNAME, raw, &address.length) == 0 &&
        getnameinfo(raw, address.length, host, sizeof host, NULL, 0, NI_NUMERICHOST) == 0)
        port = address_port(&address);
    watchers_print(watchers, WATCH_CONNECTIONS, "conn_%s rip=%s rport=%u transport=%s%s%s cfd=%d",
                   reason == NULL ? "new" : "close", host, port, local ? "local" : "tcp",
                   reason == NULL ? "" : " reason=", reason == NULL ? "" : reason, socket);
}
