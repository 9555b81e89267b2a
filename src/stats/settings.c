/* `stats settings`. Knobs of memcached's that mean nothing here are left out. */
#include <stdio.h>

#include "base/log.h"
#include "base/memory.h"
#include "stats/groups.h"
#include "stats/snapshot.h"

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

/* Adds HOST:PORT to a list. An empty host, which is every address, shows as "*". */
static void append_endpoint(char *text, size_t size, const struct endpoint *endpoint)
{
    size_t used = strlen(text);
    bool six = strchr(endpoint->host, ':') != NULL;

    (void)snprintf(text + used, size - used, "%s%s%s%s:%u", used > 0 ? "," : "", six ? "[" : "",
                   endpoint->host[0] == '\0' ? "*" : endpoint->host, six ? "]" : "",
                   endpoint->port);
}

static void write_replication(struct report *report, const struct replication_stats *link)
{
    const struct options *options = report->stats->options;
    const struct replication_options *replication = &options->replication;
    bool enabled = strcmp(link->state, "off") != 0;
    char peer[sizeof link->peer + 1] = "";
    char listen[SETTINGS_LISTEN_LIMIT * sizeof peer] = "";
    char timeout[32];

    if (replication->peer.host[0] != '\0')
        append_endpoint(peer, sizeof peer, &replication->peer);
    for (size_t index = 0; enabled && index < replication->listen_count; index++)
        append_endpoint(listen, sizeof listen, &replication->listen[index]);
    (void)snprintf(timeout, sizeof timeout, "%g", replication->timeout_ms / 1000.0);
    const struct stat_line lines[] = {
        STAT_TEXT("replication_enabled", yes_or_no(enabled)),
        STAT_TEXT("peer", peer[0] == '\0' ? "NULL" : peer),
        STAT_TEXT("peer_listen", listen[0] == '\0' ? "NULL" : listen),
        STAT_TEXT("peer_timeout", timeout),
        STAT_TEXT("peer_secret_file", or_null(options->secret_file)),
        STAT_TEXT("peer_secret_pending", yes_or_no(link->secret_pending)),
        STAT_TEXT("peer_encrypted", yes_or_no(link->encrypted)),
        STAT_TEXT("sync", yes_or_no(replication->sync)),
        STAT_NUMBER("replication_buffer", replication->log_bytes),
        STAT_NUMBER("removal_buffer", replication->removal_bytes),
    };
    report_write(report, "", lines, COUNT_OF(lines));
}

void stats_settings(struct report *report)
{
    struct stats *stats = report->stats;
    const struct server_settings *settings = stats->settings;
    const struct store_options *store = store_options(stats->store);
    const char delimiter[] = {settings->prefix_delimiter, '\0'};
    struct snapshot now;
    char mask[16];
    char factor[32];
    char tls_version[24];

    snapshot_take(stats, &now);
    pthread_mutex_lock(&stats->mutex);
    (void)snprintf(mask, sizeof mask, "%o", settings->unix_mask);
    (void)snprintf(factor, sizeof factor, "%.2f", store->growth_factor);
    (void)snprintf(tls_version, sizeof tls_version, "tlsv1.%u", settings->tls.min_version);
    const struct stat_line lines[] = {
        STAT_NUMBER("maxbytes", now.store.memory_limit),
        STAT_NUMBER("maxconns", settings->connection_limit),
        STAT_NUMBER("tcpport", settings->tcp_port),
        STAT_NUMBER("udpport", settings->udp_port),
        STAT_TEXT("inter", or_null(settings->interfaces)),
        STAT_NUMBER("verbosity", log_verbosity()),
        STAT_NUMBER("oldest", flush_time(&now)),
        STAT_TEXT("evictions", store->refuse_when_full ? "off" : "on"),
        STAT_TEXT("domain_socket", or_null(settings->unix_path)),
        STAT_TEXT("umask", mask),
        STAT_TEXT("shutdown_command", yes_or_no(settings->shutdown_enabled)),
        STAT_TEXT("growth_factor", factor),
        STAT_NUMBER("chunk_size", store->chunk_min),
        STAT_NUMBER("num_threads", settings->threads),
        STAT_NUMBER("num_threads_per_udp", 1),
        STAT_TEXT("stat_key_prefix", delimiter),
        STAT_TEXT("detail_enabled", yes_or_no(atomic_load(&stats->detail_enabled))),
        STAT_NUMBER("reqs_per_event", settings->requests_per_event),
        STAT_TEXT("cas_enabled", yes_or_no(!store->no_cas)),
        STAT_NUMBER("tcp_backlog", settings->backlog),
        STAT_TEXT("binding_protocol", protocol_names[settings->protocol]),
        STAT_TEXT("auth_enabled_sasl", yes_or_no(settings->sasl)),
        STAT_TEXT("auth_enabled_ascii", yes_or_no(settings->auth_file != NULL)),
        STAT_NUMBER("item_size_max", store->item_size_max),
        STAT_TEXT("maxconns_fast", "yes"),
        STAT_TEXT("slab_reassign", "yes"),
        STAT_NUMBER("slab_automove", now.store.automove),
        STAT_TEXT("flush_enabled", yes_or_no(!settings->flush_disabled)),
        STAT_TEXT("dump_enabled", yes_or_no(!settings->dumping_disabled)),
        STAT_TEXT("hash_algorithm", "xxh3"),
        STAT_NUMBER("idle_timeout", settings->idle_timeout_seconds),
        STAT_NUMBER("watcher_logbuf_size", WATCHER_BUFFER_SIZE),
        STAT_TEXT("track_sizes", "yes"),
        STAT_NUMBER("client_flags_size", sizeof report->request->command.flags),
        STAT_TEXT("ssl_enabled", yes_or_no(settings->tls.enabled)),
        STAT_TEXT("ssl_chain_cert", or_null(settings->tls.chain_cert)),
        STAT_TEXT("ssl_key", or_null(settings->tls.key)),
        STAT_NUMBER("ssl_verify_mode", settings->tls.verify_mode),
        STAT_NUMBER("ssl_keyformat", settings->tls.key_is_der ? 2 : 1),
        STAT_TEXT("ssl_ciphers", or_null(settings->tls.ciphers)),
        STAT_TEXT("ssl_ca_cert", or_null(settings->tls.ca_cert)),
        STAT_TEXT("ssl_session_cache", yes_or_no(settings->tls.session_cache)),
        STAT_TEXT("ssl_min_version", tls_version),
    };
    report_write(report, "", lines, COUNT_OF(lines));
    write_replication(report, &now.replication);
    pthread_mutex_unlock(&stats->mutex);
    report_end(report);
}
