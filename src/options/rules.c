#include <inttypes.h>
#include <string.h>
#include <sys/un.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/text_file.h"
#include "options/draft.h"

/* File descriptors needed beyond one for each client: for event loops, wake-ups, listeners, the
 * link to the peer and the metrics clients. */
#define DESCRIPTORS_FOR_EACH_THREAD 8
#define DESCRIPTORS_BESIDES 256

static bool check_sizes(struct option_draft *draft)
{
    const struct store_options *store = &draft->result.store;
    if (store->item_size_max > store->memory_limit / 2)
        return draft_fail(draft, "-I (%" PRIu32 " bytes) must be at most half of -m (%" PRIu64 ")",
                          store->item_size_max, store->memory_limit);
    return true;
}

static bool apply_authentication(struct option_draft *draft)
{
    struct server_settings *server = &draft->result.server;
    if (server->tls.enabled && server->tls.chain_cert == NULL)
        return draft_fail(draft, "-Z needs a certificate: add -o ssl_chain_cert=FILE");
    if (server->tls.enabled && server->udp_port != 0)
        return draft_fail(draft, "-U cannot be used with -Z: UDP has no TLS");
    if (server->auth_file == NULL && !server->sasl)
        return true;
    if (server->auth_file != NULL && server->sasl)
        return draft_fail(draft, "-Y and -S cannot be used together");
    const char *flag = server->sasl ? "-S" : "-Y";
    if (server->udp_port != 0)
        return draft_fail(draft, "-U cannot be used with %s: UDP has no authentication", flag);
    enum binding_protocol needed = server->sasl ? BINDING_BINARY : BINDING_ASCII;
    if (server->protocol != BINDING_AUTO && server->protocol != needed)
        return draft_fail(draft, "%s works only with -B %s", flag,
                          server->sasl ? "binary" : "ascii");
    server->protocol = needed;
    return true;
}

/* Without -l the daemon listens on one wildcard address, which has an empty host. The zeroed first
 * element of an empty list is exactly that. */
static size_t count_or_wildcard(const struct address_list *list)
{
    return LARGER(list->count, 1);
}

static uint16_t port_for(const struct endpoint *endpoint, uint32_t flag_port)
{
    return flag_port != 0 && endpoint->port != 0 ? endpoint->port : (uint16_t)flag_port;
}

static bool check_prefixes(struct option_draft *draft, const struct listed_address *address)
{
    const struct server_settings *server = &draft->result.server;
    if (address->without_tls && address->mutual_tls)
        return draft_fail(draft, "-l has both notls: and mtls: before one address");
    if ((address->without_tls || address->mutual_tls) && !server->tls.enabled)
        return draft_fail(draft, "-l %s: needs -Z", address->mutual_tls ? "mtls" : "notls");
    if (address->mutual_tls && server->tls.ca_cert == NULL)
        return draft_fail(draft, "-l mtls: needs -o ssl_ca_cert=FILE to check clients against");
    bool logs_in = server->auth_file != NULL || server->sasl;
    if (logs_in && address->protocol != BINDING_AUTO && address->protocol != server->protocol)
        return draft_fail(draft, "%s",
                          server->sasl ? "-S works only with -l proto[binary]:"
                                       : "-Y works only with -l proto[ascii]:");
    return true;
}

static bool add_listener(struct option_draft *draft, const struct listed_address *address)
{
    struct server_settings *server = &draft->result.server;
    if (!check_prefixes(draft, address))
        return false;
    struct listen_setting added = {.tcp_port = port_for(&address->endpoint, server->tcp_port),
                                   .udp_port = port_for(&address->endpoint, server->udp_port),
                                   .protocol =
                                       address->has_protocol ? address->protocol : server->protocol,
                                   .tls = server->tls.enabled && !address->without_tls,
                                   .mutual_tls = address->mutual_tls};
    memcpy(added.host, address->endpoint.host, sizeof added.host);
    for (size_t index = 0; index < server->listen_count; index++) {
        const struct listen_setting *other = &server->listen[index];
        if (strcmp(other->host, added.host) != 0)
            continue;
        if (other->udp_port == added.udp_port)
            added.udp_port = 0;
        if (other->tcp_port != added.tcp_port)
            continue;
        if (other->tls != added.tls)
            return draft_fail(draft, "-l has port %u both with and without TLS", added.tcp_port);
        if (other->mutual_tls != added.mutual_tls || other->protocol != added.protocol)
            return draft_fail(draft, "-l has port %u twice, with different prefixes",
                              added.tcp_port);
        added.tcp_port = 0;
    }
    if (added.tcp_port != 0 || added.udp_port != 0)
        server->listen[server->listen_count++] = added;
    return true;
}

static bool derive_listeners(struct option_draft *draft)
{
    struct server_settings *server = &draft->result.server;
    server->interfaces = draft->listen.text;
    if (server->unix_path != NULL) {
        const size_t longest = sizeof(((struct sockaddr_un *)NULL)->sun_path) - 1;
        server->tcp_port = server->udp_port = 0;
        return strlen(server->unix_path) <= longest ||
               draft_fail(draft, "-s: a socket's path has at most %zu bytes", longest);
    }
    /* As in memcached, -U alone moves the TCP port too. */
    if (server->udp_port != 0 && !draft->given.tcp_port)
        server->tcp_port = server->udp_port;
    for (size_t index = 0; index < count_or_wildcard(&draft->listen); index++) {
        if (!add_listener(draft, &draft->listen.addresses[index]))
            return false;
    }
    return server->listen_count > 0 ||
           draft_fail(draft, "-p 0 leaves nothing to listen on: add -U or -s");
}

static bool read_secret(struct option_draft *draft)
{
    struct text_file file;
    const char *error = text_file_read(&file, draft->result.secret_file);
    if (error != NULL)
        return draft_fail(draft, "cannot read --peer-secret-file %s: %s", draft->result.secret_file,
                          error);
    size_t length = file.length;
    const char *secret = text_trim(file.bytes, &length);
    draft->result.replication.secret = draft_keep(draft, secret, length);
    draft->result.replication.secret_length = length;
    text_file_free(&file);
    return (length >= REPLICATION_SECRET_MIN && length <= REPLICATION_SECRET_MAX) ||
           draft_fail(draft, "the secret in %s has %zu bytes, and must have %d to %d",
                      draft->result.secret_file, length, REPLICATION_SECRET_MIN,
                      REPLICATION_SECRET_MAX);
}

static void add_peer_listener(struct options *options, const struct endpoint *added)
{
    size_t *count = &options->replication.listen_count;
    for (size_t index = 0; index < *count; index++) {
        const struct endpoint *other = &options->peer_listen[index];
        if (other->port == added->port && strcmp(other->host, added->host) == 0)
            return;
    }
    options->peer_listen[(*count)++] = *added;
}

static void derive_peer_listeners(struct option_draft *draft)
{
    bool own = draft->peer_listen.count > 0;
    const struct address_list *list = own ? &draft->peer_listen : &draft->listen;
    for (size_t index = 0; index < count_or_wildcard(list); index++) {
        struct endpoint endpoint = list->addresses[index].endpoint;
        if (!own || endpoint.port == 0)
            endpoint.port = draft->peer_listen_port;
        if (endpoint.port != 0)
            add_peer_listener(&draft->result, &endpoint);
    }
}

/* The port that both clients and the peer would be served on, or 0. */
static uint16_t find_shared_port(const struct options *options)
{
    for (size_t peer = 0; peer < options->replication.listen_count; peer++) {
        const struct endpoint *endpoint = &options->peer_listen[peer];
        for (size_t index = 0; index < options->server.listen_count; index++) {
            const struct listen_setting *client = &options->server.listen[index];
            if (client->tcp_port == endpoint->port &&
                (client->host[0] == '\0' || endpoint->host[0] == '\0' ||
                 strcmp(client->host, endpoint->host) == 0))
                return endpoint->port;
        }
    }
    return 0;
}

/* The first flag that explicitly asks for replication, or NULL if it is merely on by default. */
static const char *replication_request(const struct option_draft *draft)
{
    if (draft->result.replication.peer.host[0] != '\0')
        return "-x";
    if (draft->given.peer_ports && draft->peer_connect_port != 0)
        return "-X";
    if (draft->peer_listen.count > 0)
        return "--peer-listen";
    if (draft->result.replication.witness.port != 0)
        return "--witness";
    if (draft->result.replication.sync)
        return "--sync";
    return draft->result.secret_file != NULL ? "--peer-secret-file" : NULL;
}

/* The flag that protects the client ports with a login or TLS, or NULL. */
static const char *client_guard(const struct server_settings *server)
{
    if (server->auth_file != NULL)
        return "-Y";
    if (server->sasl)
        return "-S";
    return server->tls.enabled ? "-Z" : NULL;
}

static bool enable_replication(struct option_draft *draft, bool requested)
{
    struct replication_options *replication = &draft->result.replication;
    bool dials = replication->peer.host[0] != '\0';
    derive_peer_listeners(draft);
    if (replication->listen_count == 0 && !dials)
        return draft_fail(draft, "-X 0:PORT opens no port, so it needs a peer to dial: add -x");
    uint16_t shared = find_shared_port(&draft->result);
    if (shared != 0 && requested)
        return draft_fail(draft, "port %u cannot serve both clients and the peer: change -p or -X",
                          shared);
    if (shared != 0) {
        log_warning("replication: off, because port %u is for clients; -X gives it another",
                    shared);
        replication->listen_count = 0;
        return true;
    }
    replication->enabled = true;
    replication->port_required =
        !dials && (draft->given.peer_ports || draft->peer_listen.count > 0);
    if (replication->peer.port == 0)
        replication->peer.port = draft->peer_connect_port;
    if (!draft->given.log_bytes)
        replication->log_bytes =
            LARGER(replication->log_bytes, (uint64_t)draft->queue_length * REPLICATION_WRITE_BYTES);
    return draft->result.secret_file == NULL || read_secret(draft);
}

static bool derive_replication(struct option_draft *draft)
{
    const char *request = replication_request(draft);
    if (draft->result.replication.witness.port != 0) {
        if (draft->peer_connect_port == 0)
            return draft_fail(draft,
                              "--witness cannot be used with -X 0, which turns replication off");
        draft->result.replication.sync = true;
    }
    if (draft->peer_connect_port == 0) {
        if (request != NULL)
            log_warning("replication: off because of -X 0, in spite of %s", request);
        draft->result.replication.sync = false;
        draft->result.replication.peer = (struct endpoint){0};
        return true;
    }
    const char *guard = client_guard(&draft->result.server);
    if (guard != NULL && draft->result.secret_file == NULL)
        return request == NULL ||
               draft_fail(draft,
                          "%s with %s needs --peer-secret-file: without a secret, anyone could "
                          "read and write the cache through the replication port",
                          request, guard);
    if (request == NULL && draft->result.server.unix_path != NULL)
        return true;
    return enable_replication(draft, request != NULL);
}

static bool derive_witness(struct option_draft *draft)
{
    struct witness_options *witness = &draft->result.witness;
    const struct replication_options *replication = &draft->result.replication;

    if (witness->listen.port == 0)
        return draft_fail(draft, "--witness-file needs --witness-listen; a node takes --witness");
    if (witness->file == NULL)
        return draft_fail(draft, "--witness-listen needs --witness-file FILE");
    if (replication->peer.host[0] != '\0' || replication->witness.port != 0)
        return draft_fail(draft, "--witness-listen cannot be used with %s: a witness is not a node",
                          replication->witness.port != 0 ? "--witness" : "-x");
    if (draft->result.secret_file != NULL && !read_secret(draft))
        return false;
    witness->secret = replication->secret;
    witness->secret_length = replication->secret_length;
    return true;
}

static bool check_action(struct option_draft *draft)
{
    const struct process_settings *process = &draft->result.process;
    if ((process->action == PROCESS_STOP || process->action == PROCESS_RESTART ||
         process->action == PROCESS_STATUS) &&
        process->pid_file == NULL)
        return draft_fail(draft, "-d stop, shutdown, restart and status need the daemon's -P FILE");
    return true;
}

bool draft_apply_rules(struct option_draft *draft)
{
    struct process_settings *process = &draft->result.process;
    process->connection_limit = draft->result.server.connection_limit;
    process->descriptors =
        DESCRIPTORS_BESIDES + DESCRIPTORS_FOR_EACH_THREAD * draft->result.server.threads;
    if (!check_action(draft))
        return false;
    /* -d stop needs only the pid file, so it must work even if the other flags no longer do. */
    if (process->action != PROCESS_RUN && process->action != PROCESS_RESTART && !process->check)
        return true;
    if (draft->result.witness.listen.port != 0 || draft->result.witness.file != NULL)
        return derive_witness(draft);
    return check_sizes(draft) && apply_authentication(draft) && derive_listeners(draft) &&
           derive_replication(draft);
}
