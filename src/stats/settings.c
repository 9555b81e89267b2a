/* `stats settings`. Knobs of memcached's that mean nothing here are left out. */
#include <stdio.h>

#include "base/log.h"
#include "server/state.h"
#include "server/worker.h"
#include "stats/figures.h"
#include "stats/stats.h"

static const char *const protocol_names[] = {
    [BINDING_AUTO] = "auto-negotiate",
    [BINDING_ASCII] = "ascii",
    [BINDING_BINARY] = "binary",
};

static const char *yes_or_no(bool truth)
{
    return truth ? "yes" : "no";
}

static const char *or_null(const char *text)
{
    return text == NULL ? "NULL" : text;
}

/* As in memcached, the time of the last or the pending flush counts from the start. */
static uint64_t flush_time(const struct snapshot *now)
{
    uint64_t started_at = now->time - now->uptime;
    return now->store.flushed_at > started_at ? now->store.flushed_at - started_at : 0;
}

void stats_settings(struct connection *connection, const struct request *request)
{
    struct server *server = connection->worker->server;
    const struct server_settings *settings = server->settings;
    const struct store_options *store = store_options(server->store);
    const char delimiter[] = {settings->prefix_delimiter, '\0'};
    struct snapshot now;
    char mask[16];
    char factor[32];
    char tls_version[24];

    snapshot_take(server, &now);
    (void)snprintf(mask, sizeof mask, "%o", settings->unix_mask);
    (void)snprintf(factor, sizeof factor, "%.2f", store->growth_factor);
    (void)snprintf(tls_version, sizeof tls_version, "tlsv1.%u", settings->tls.min_version);
    const struct figure figures[] = {
        FIGURE("maxbytes", now.store.memory_limit),
        FIGURE("maxconns", settings->connection_limit),
        FIGURE("tcpport", settings->tcp_port),
        FIGURE("udpport", settings->udp_port),
        FIGURE_TEXT("inter", or_null(settings->interfaces)),
        FIGURE("verbosity", log_verbosity()),
        FIGURE("oldest", flush_time(&now)),
        FIGURE_TEXT("evictions", store->refuse_when_full ? "off" : "on"),
        FIGURE_TEXT("domain_socket", or_null(settings->unix_path)),
        FIGURE_TEXT("umask", mask),
        FIGURE_TEXT("shutdown_command", yes_or_no(settings->shutdown_enabled)),
        FIGURE_TEXT("growth_factor", factor),
        FIGURE("chunk_size", store->chunk_min),
        FIGURE("num_threads", settings->threads),
        FIGURE("num_threads_per_udp", 1),
        FIGURE_TEXT("stat_key_prefix", delimiter),
        FIGURE_TEXT("detail_enabled", yes_or_no(atomic_load(&server->detail_enabled))),
        FIGURE("reqs_per_event", settings->requests_per_event),
        FIGURE_TEXT("cas_enabled", yes_or_no(!store->no_cas)),
        FIGURE("tcp_backlog", settings->backlog),
        FIGURE_TEXT("binding_protocol", protocol_names[settings->protocol]),
        FIGURE_TEXT("auth_enabled_sasl", yes_or_no(settings->sasl)),
        FIGURE_TEXT("auth_enabled_ascii", yes_or_no(settings->auth_file != NULL)),
        FIGURE("item_size_max", store->item_size_max),
        FIGURE_TEXT("maxconns_fast", "yes"),
        FIGURE_TEXT("slab_reassign", "yes"),
        FIGURE("slab_automove", now.store.automove),
        FIGURE_TEXT("flush_enabled", yes_or_no(!settings->flush_disabled)),
        FIGURE_TEXT("dump_enabled", yes_or_no(!settings->dumping_disabled)),
        FIGURE_TEXT("hash_algorithm", "xxh3"),
        FIGURE("idle_timeout", settings->idle_timeout_seconds),
        FIGURE_TEXT("track_sizes", "yes"),
        FIGURE("client_flags_size", sizeof request->command.flags),
        FIGURE_TEXT("ssl_enabled", yes_or_no(settings->tls.enabled)),
        FIGURE_TEXT("ssl_chain_cert", or_null(settings->tls.chain_cert)),
        FIGURE_TEXT("ssl_key", or_null(settings->tls.key)),
        FIGURE("ssl_verify_mode", settings->tls.verify_mode),
        FIGURE("ssl_keyformat", settings->tls.key_is_der ? 2 : 1),
        FIGURE_TEXT("ssl_ciphers", or_null(settings->tls.ciphers)),
        FIGURE_TEXT("ssl_ca_cert", or_null(settings->tls.ca_cert)),
        FIGURE_TEXT("ssl_session_cache", yes_or_no(settings->tls.session_cache)),
        FIGURE_TEXT("ssl_min_version", tls_version),
    };
    figures_write("", figures, COUNT_OF(figures), request, &connection->workspace->output);
    reply_stats_end(request, &connection->workspace->output);
}
