/* The settings of the client side of the daemon, which the server and the statistics read. They are
 * filled in before any thread runs, and only read afterwards. Their strings belong to the options,
 * and NULL means not given. */
#ifndef OPTIONS_SETTINGS_H
#define OPTIONS_SETTINGS_H

#include "base/address.h"

#define SETTINGS_LISTEN_LIMIT 32
#define SETTINGS_THREAD_LIMIT 256

enum binding_protocol {
    BINDING_AUTO,
    BINDING_ASCII,
    BINDING_BINARY,
};

struct listen_setting {
    char host[ENDPOINT_HOST_SIZE];  /* empty for every local address */
    uint16_t tcp_port;              /* 0 for no TCP */
    uint16_t udp_port;              /* 0 for no UDP */
    enum binding_protocol protocol; /* -B, unless the address has its own */
    bool tls;
    bool mutual_tls; /* a client must show a certificate */
};

enum tls_verify_mode {
    TLS_VERIFY_NONE,
    TLS_VERIFY_REQUEST,
    TLS_VERIFY_REQUIRE,
    TLS_VERIFY_ONCE,
};

struct tls_settings {
    bool enabled;           /* -Z */
    const char *chain_cert; /* the rest are -o ssl_NAME */
    const char *key;
    const char *ciphers;
    const char *ca_cert;
    bool key_is_der;
    bool session_cache;
    uint32_t verify_mode; /* an enum tls_verify_mode */
    uint32_t min_version; /* N for TLS 1.N */
};

struct server_settings {
    /* Every network address to open, with no duplicates. There are none with a unix socket. */
    struct listen_setting listen[SETTINGS_LISTEN_LIMIT];
    size_t listen_count;
    const char *unix_path; /* -s */
    uint32_t unix_mask;    /* -a: the socket's permission bits */

    /* -l, -p and -U as they were given, for `stats settings` only. */
    const char *interfaces;
    uint32_t tcp_port;
    uint32_t udp_port;

    uint32_t threads;               /* -t */
    uint32_t connection_limit;      /* -c */
    uint32_t backlog;               /* -b */
    uint32_t requests_per_event;    /* -R */
    uint32_t idle_timeout_seconds;  /* -o idle_timeout; 0 is never */
    enum binding_protocol protocol; /* -B; always ASCII with -Y and binary with -S */
    char prefix_delimiter;          /* -D */
    bool detail_enabled;            /* -D */
    bool shutdown_enabled;          /* -A */
    bool watch_disabled;            /* -W */
    bool flush_disabled;            /* -F */
    bool dumping_disabled;          /* --disable-dumping */
    bool no_slabs_mem_requested;    /* -o no_slabs_mem_requested */

    const char *auth_file; /* -Y */
    bool sasl;             /* -S */
    struct tls_settings tls;
};

#endif
