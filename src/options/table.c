/* Every flag and every -o option. Parsing, defaults and -h all follow from these two tables.
 * A row is: letter, long name, name of the value, help, setter, field, default, range.
 * `.reload` names the part that applies a change at SIGHUP; without it, a change takes a restart.
 * A row with only a help text is a heading in -h. */
#include "base/memory.h"
#include "options/draft.h"

#define DRAFT(member) .field = offsetof(struct option_draft, member)
#define SERVER(member) DRAFT(result.server.member)
#define STORE(member) DRAFT(result.store.member)
#define PROCESS(member) DRAFT(result.process.member)
#define REPLICATION(member) DRAFT(result.replication.member)
#define RANGE(low, high) .minimum = (low), .maximum = (high)

#define KIB 1024ULL
#define GIB (KIB * KIB * KIB)
#define CONNECTIONS_MAX 10000000
#define HOUR_MS 3600000

/* clang-format off */
static const struct option_entry flags[] = {
    {.help = "Clients"},
    {'p', "port", "PORT", "TCP port; 0 is off",
     set_tcp_port, SERVER(tcp_port), "11211", RANGE(0, UINT16_MAX)},
    {'U', "udp-port", "PORT", "UDP port; 0 is off",
     set_number, SERVER(udp_port), "0", RANGE(0, UINT16_MAX)},
    {'l', "listen", "ADDRESSES", "listen on these, not on every address",
     set_addresses, DRAFT(listen)},
    {'s', "unix-socket", "FILE", "listen on a unix socket instead of the network",
     set_text, SERVER(unix_path)},
    {'a', "unix-mask", "MODE", "permissions of the unix socket, in octal",
     set_octal, SERVER(unix_mask), "700", RANGE(0, 0777)},
    {'B', "protocol", "NAME", "ascii, binary or auto",
     set_protocol, .preset = "auto"},
    {'c', "conn-limit", "COUNT", "most client connections at once",
     set_number, SERVER(connection_limit), "1024", RANGE(1, CONNECTIONS_MAX)},
    {'b', "listen-backlog", "COUNT", "connections that may wait to be accepted",
     set_number, SERVER(backlog), "1024", RANGE(0, INT32_MAX)},
    {'t', "threads", "COUNT", "worker threads",
     set_number, SERVER(threads), "4", RANGE(1, SETTINGS_THREAD_LIMIT)},
    {'R', "max-reqs-per-event", "COUNT", "a client's share of a worker's turn",
     set_number, SERVER(requests_per_event), "20", RANGE(1, INT32_MAX)},

    {.help = "Memory"},
    {'m', "memory-limit", "MEGABYTES", "memory for items",
     set_memory_limit, STORE(memory_limit), "64", RANGE(KIB * KIB, 2 * KIB * GIB)},
    {'M', "disable-evictions", NULL, "refuse writes when full instead of evicting",
     set_switch, STORE(refuse_when_full)},
    {'I', "max-item-size", "SIZE", "largest item",
     set_item_size, .preset = "1m", RANGE(KIB, STORE_ITEM_SIZE_LIMIT)},
    {'f', "slab-growth-factor", "FACTOR", "step between size classes",
     set_growth_factor, .preset = "1.08"},
    {'n', "slab-min-size", "BYTES", "room in the smallest size class",
     set_number, STORE(chunk_min), "16", RANGE(1, KIB * KIB)},
    {'L', "enable-largepages", NULL, "take the item memory at start, in large pages",
     set_switch, STORE(preallocate)},
    {'C', "disable-cas", NULL, "give items no CAS token",
     set_switch, STORE(no_cas)},
    {'e', "memory-file", "FILE", "save the items here at a stop, and load them",
     set_text, DRAFT(result.state_file)},

    {.help = "Replication"},
    {'x', "peer", "HOST[:PORT]", "the other node of the pair",
     set_peer, REPLICATION(peer), .reload = RELOAD_PEER},
    {'X', "peer-port", "PORT[:PORT]", "replication port; 0 is off",
     set_peer_ports, .preset = "11212"},
    {0, "peer-listen", "ADDRESSES", "open the replication port on these, not on -l",
     set_addresses, DRAFT(peer_listen)},
    {0, "peer-secret-file", "FILE", "authenticate and encrypt the link to the peer",
     set_text, DRAFT(result.secret_file), .reload = RELOAD_PEER},
    {0, "peer-timeout", "SECONDS", "silence after which the peer is gone",
     set_seconds, REPLICATION(timeout_ms), "2", RANGE(50, HOUR_MS)},
    {0, "sync", NULL, "answer a write once the peer has it",
     set_switch, REPLICATION(sync)},
    {0, "replication-buffer", "SIZE", "memory for unacknowledged changes",
     set_log_bytes, REPLICATION(log_bytes), "32m", RANGE(REPLICATION_BUFFER_MIN, 64 * GIB)},
    {0, "removal-buffer", "SIZE", "memory for deletes the peer has missed",
     set_size, REPLICATION(removal_bytes), "16m", RANGE(REPLICATION_BUFFER_MIN, 64 * GIB)},
    {'q', "queue-length", "WRITES", "make the replication buffer hold this many",
     set_number, DRAFT(queue_length), RANGE(0, 64 * GIB / REPLICATION_WRITE_BYTES)},
    {0, "import", "HOST[:PORT]", "copy a running memcached's items at start",
     set_import, DRAFT(result.import)},

    {.help = "Witness"},
    {0, "witness", "HOST:PORT", "serve only with the peer or this witness",
     set_witness, REPLICATION(witness)},
    {0, "witness-listen", "ADDRESS:PORT", "be the witness of a pair, and hold no items",
     set_endpoint, DRAFT(result.witness.listen)},
    {0, "witness-file", "FILE", "where the witness keeps its record",
     set_text, DRAFT(result.witness.file)},

    {.help = "Access"},
    {'Y', "auth-file", "FILE", "ask text clients for a USER:PASSWORD of this file",
     set_text, SERVER(auth_file), .reload = RELOAD_USERS},
    {'S', "enable-sasl", NULL, "ask binary clients for SASL authentication",
     set_switch, SERVER(sasl)},
    {'Z', "enable-ssl", NULL, "speak TLS to clients; see -o ssl_chain_cert",
     set_switch, SERVER(tls.enabled)},
    {'A', "enable-shutdown", NULL, "allow the shutdown command",
     set_switch, SERVER(shutdown_enabled)},
    {'F', "disable-flush-all", NULL, "refuse flush_all",
     set_switch, SERVER(flush_disabled)},
    {'W', "disable-watch", NULL, "refuse watch",
     set_switch, SERVER(watch_disabled)},
    {0, "disable-dumping", NULL, "refuse the commands that list keys",
     set_switch, SERVER(dumping_disabled)},

    {.help = "Process"},
    {0, "config", "FILE", "read options from a file, before the command line's",
     set_text, DRAFT(result.config_file)},
    {0, "check", NULL, "test the options and their files, and start nothing",
     set_switch, PROCESS(check)},
    {'d', "daemon", NULL, "run in the background; also -d stop|restart|status",
     set_switch, PROCESS(background)},
    {'P', "pidfile", "FILE", "keep the process id in this file",
     set_text, PROCESS(pid_file)},
    {'u', "user", "USER", "run as this user, when started by root",
     set_text, PROCESS(user)},
    {'r', "enable-coredumps", NULL, "allow core dumps",
     set_switch, PROCESS(core_dumps)},
    {'k', "lock-memory", NULL, "keep all memory out of swap",
     set_switch, PROCESS(lock_memory)},
    {0, "logfile", "FILE", "append the log here instead of standard error",
     set_text, PROCESS(log_file), .reload = RELOAD_LOG},
    {'v', "verbose", NULL, "log events; -vv requests too, -vvv everything",
     .set = set_verbosity, .reload = RELOAD_ALWAYS},
    {0, "metrics-listen", "ADDRESS:PORT", "serve a status page, metrics and readiness over HTTP",
     set_endpoint, DRAFT(result.metrics)},
    {'D', NULL, "CHARACTER", "count requests by the key's prefix up to this",
     .set = set_delimiter},
    {'o', "extended", "LIST", "the options below, separated by commas",
     .set = set_extended, .reload = RELOAD_ALWAYS},
    {'h', "help", NULL, "print this help",
     set_outcome, .minimum = OPTIONS_HELP},
    {'V', "version", NULL, "print the version",
     set_outcome, .minimum = OPTIONS_VERSION},
    {'i', "license", NULL, "print the licence",
     set_outcome, .minimum = OPTIONS_LICENSE},

    {'N', "napi-ids", "COUNT", .set = set_ignored},
    {0, "napi_ids", "COUNT", .set = set_ignored},
};

#define IGNORED(word) {.name = (word), .set = set_ignored}
#define IGNORED_VALUE(word) {.name = (word), .value_name = "VALUE", .set = set_ignored}
#define REFUSED(word, feature) {.name = (word), .help = (feature), .set = set_refused}

static const struct option_entry extended[] = {
    {.help = "Extended options, for -o"},
    {0, "idle_timeout", "SECONDS", "close idle clients; 0 is never",
     set_number, SERVER(idle_timeout_seconds), "0", RANGE(0, INT32_MAX)},
    {0, "no_slabs_mem_requested", NULL, "suit stats slabs to Prometheus's exporter",
     set_switch, SERVER(no_slabs_mem_requested)},
    {0, "ssl_chain_cert", "FILE", "certificate chain, in PEM",
     set_text, SERVER(tls.chain_cert), .reload = RELOAD_TLS},
    {0, "ssl_key", "FILE", "private key, if it is not in the chain's file",
     set_text, SERVER(tls.key), .reload = RELOAD_TLS},
    {0, "ssl_keyformat", "FORMAT", "PEM or DER",
     set_key_format, .preset = "PEM", .reload = RELOAD_TLS},
    {0, "ssl_verify_mode", "MODE", "client certificate: 0 no, 1 ask, 2 or 3 require",
     set_number, SERVER(tls.verify_mode), RANGE(TLS_VERIFY_NONE, TLS_VERIFY_ONCE),
     .reload = RELOAD_TLS},
    {0, "ssl_ca_cert", "FILE", "authorities for client certificates, in PEM",
     set_text, SERVER(tls.ca_cert), .reload = RELOAD_TLS},
    {0, "ssl_ciphers", "LIST", "ciphers for TLS 1.2 and older",
     set_text, SERVER(tls.ciphers), .reload = RELOAD_TLS},
    {0, "ssl_min_version", "VERSION", "oldest TLS version",
     set_tls_version, .preset = "tlsv1.2", .reload = RELOAD_TLS},
    {0, "ssl_session_cache", NULL, "keep sessions for clients to resume",
     set_switch, SERVER(tls.session_cache), .reload = RELOAD_TLS},

    /* These tune parts of memcached that have no counterpart here. */
    IGNORED("modern"), IGNORED("no_modern"), IGNORED("track_sizes"),
    IGNORED("maxconns_fast"), IGNORED("no_maxconns_fast"),
    IGNORED_VALUE("hash_algorithm"), IGNORED_VALUE("hashpower"), IGNORED("no_hashexpand"),
    IGNORED("slab_reassign"), IGNORED("no_slab_reassign"),
    IGNORED("slab_automove"), IGNORED("no_slab_automove"), IGNORED_VALUE("slab_automove_ratio"),
    IGNORED_VALUE("slab_automove_window"), IGNORED_VALUE("slab_automove_freeratio"),
    IGNORED_VALUE("slab_sizes"), IGNORED_VALUE("slab_chunk_max"), IGNORED("no_chunked_items"),
    IGNORED("lru_crawler"), IGNORED("no_lru_crawler"),
    IGNORED_VALUE("lru_crawler_sleep"), IGNORED_VALUE("lru_crawler_tocrawl"),
    IGNORED("lru_maintainer"), IGNORED("no_lru_maintainer"),
    IGNORED_VALUE("hot_lru_pct"), IGNORED_VALUE("warm_lru_pct"),
    IGNORED_VALUE("hot_max_factor"), IGNORED_VALUE("warm_max_factor"),
    IGNORED_VALUE("temporary_ttl"), IGNORED_VALUE("tail_repair_time"),
    IGNORED_VALUE("watcher_logbuf_size"), IGNORED_VALUE("worker_logbuf_size"),
    IGNORED_VALUE("read_buf_mem_limit"), IGNORED_VALUE("resp_obj_mem_limit"),
    IGNORED("inline_ascii_resp"), IGNORED("no_inline_ascii_resp"), IGNORED("no_drop_privileges"),
    IGNORED_VALUE("ssl_wbuf_size"), IGNORED("ssl_kernel_tls"),
    IGNORED_VALUE("ext_page_size"), IGNORED_VALUE("ext_wbuf_size"), IGNORED_VALUE("ext_threads"),
    IGNORED_VALUE("ext_io_depth"), IGNORED_VALUE("ext_item_size"), IGNORED_VALUE("ext_item_age"),
    IGNORED_VALUE("ext_low_ttl"), IGNORED("ext_drop_unread"), IGNORED_VALUE("ext_recache_rate"),
    IGNORED_VALUE("ext_compact_under"), IGNORED_VALUE("ext_drop_under"),
    IGNORED_VALUE("ext_max_frag"), IGNORED_VALUE("ext_max_sleep"),

    REFUSED("ext_path", "storing items on disk"),
    REFUSED("proxy_config", "the built-in proxy"),
    REFUSED("proxy_uring", "the built-in proxy"),
    REFUSED("drop_privileges", "filtering system calls"),
    REFUSED("sock_cookie_id", "marking sockets for a firewall"),
};
/* clang-format on */

const struct option_table flag_table = {flags, COUNT_OF(flags)};
const struct option_table extended_table = {extended, COUNT_OF(extended)};
