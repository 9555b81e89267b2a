#include "server/tls.h"

#include <openssl/err.h>
#include <openssl/ssl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/memory.h"

struct tls {
    /* Guards the pointer. A connection holds a reference to the context that it was made from. */
    pthread_mutex_t lock;
    SSL_CTX *context;
};

/* Returns false. The oldest error in OpenSSL's queue is the one nearest to the cause. */
static bool fail(char error[TLS_ERROR_SIZE], const char *option, const char *value)
{
    unsigned long code = ERR_peek_error();
    const char *cause = ERR_GET_LIB(code) == ERR_LIB_SYS ? strerror(ERR_GET_REASON(code))
                                                         : ERR_reason_error_string(code);
    (void)snprintf(error, TLS_ERROR_SIZE, "cannot use %s %.300s: %s", option, value,
                   cause == NULL ? "OpenSSL gives no reason" : cause);
    ERR_clear_error();
    return false;
}

/* OpenSSL's passphrase callback. A daemon has no terminal to ask on, so it fails, and notes in
 * `asked` that the key is encrypted. */
static int refuse_passphrase(char *buffer, int size, int writing, void *asked)
{
    (void)writing;
    memset(buffer, 0, (size_t)size);
    if (asked != NULL)
        *(bool *)asked = true;
    return -1;
}

static bool load_identity(SSL_CTX *context, const struct tls_settings *settings,
                          char error[TLS_ERROR_SIZE])
{
    if (SSL_CTX_use_certificate_chain_file(context, settings->chain_cert) != 1)
        return fail(error, "ssl_chain_cert", settings->chain_cert);
    const char *key = settings->key != NULL ? settings->key : settings->chain_cert;
    int format = settings->key_is_der ? SSL_FILETYPE_ASN1 : SSL_FILETYPE_PEM;
    bool encrypted = false;
    SSL_CTX_set_default_passwd_cb(context, refuse_passphrase);
    SSL_CTX_set_default_passwd_cb_userdata(context, &encrypted);
    bool loaded = SSL_CTX_use_PrivateKey_file(context, key, format) == 1;
    SSL_CTX_set_default_passwd_cb_userdata(context, NULL);
    if (loaded && SSL_CTX_check_private_key(context) == 1)
        return true;
    /* For these, OpenSSL's own reasons would mislead. */
    int library = ERR_GET_LIB(ERR_peek_error());
    if (library == ERR_LIB_SYS)
        return fail(error, "ssl_key", key);
    const char *cause = "it holds no private key in the ssl_keyformat";
    if (encrypted)
        cause = "it needs a passphrase";
    else if (loaded || library == ERR_LIB_X509)
        cause = "it does not belong to the certificate";
    (void)snprintf(error, TLS_ERROR_SIZE, "cannot use ssl_key %.300s: %s", key, cause);
    ERR_clear_error();
    return false;
}

static bool set_verification(SSL_CTX *context, const struct tls_settings *settings,
                             char error[TLS_ERROR_SIZE])
{
    static const int modes[] = {
        [TLS_VERIFY_NONE] = SSL_VERIFY_NONE,
        [TLS_VERIFY_REQUEST] = SSL_VERIFY_PEER,
        [TLS_VERIFY_REQUIRE] = SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT,
        [TLS_VERIFY_ONCE] =
            SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT | SSL_VERIFY_CLIENT_ONCE,
    };
    SSL_CTX_set_verify(context, modes[settings->verify_mode], NULL);
    if (settings->ca_cert == NULL)
        return true;
    if (SSL_CTX_load_verify_locations(context, settings->ca_cert, NULL) != 1)
        return fail(error, "ssl_ca_cert", settings->ca_cert);
    SSL_CTX_set_client_CA_list(context, SSL_load_client_CA_file(settings->ca_cert));
    return true;
}

static bool configure(SSL_CTX *context, const struct tls_settings *settings,
                      char error[TLS_ERROR_SIZE])
{
    static const unsigned char session_context[] = "twincached";
    SSL_CTX_set_min_proto_version(context, TLS1_VERSION + (int)settings->min_version);
    SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION);
    SSL_CTX_set_session_id_context(context, session_context, sizeof session_context - 1);
    SSL_CTX_set_session_cache_mode(context, settings->session_cache ? SSL_SESS_CACHE_SERVER
                                                                    : SSL_SESS_CACHE_OFF);
    if (settings->ciphers != NULL && SSL_CTX_set_cipher_list(context, settings->ciphers) != 1)
        return fail(error, "ssl_ciphers", settings->ciphers);
    return load_identity(context, settings, error) && set_verification(context, settings, error);
}

bool tls_refresh(struct tls *tls, const struct tls_settings *settings, char error[TLS_ERROR_SIZE])
{
    ERR_clear_error();
    SSL_CTX *context = SSL_CTX_new(TLS_server_method());
    if (context == NULL)
        return fail(error, "TLS", "at all");
    if (!configure(context, settings, error)) {
        SSL_CTX_free(context);
        return false;
    }
    pthread_mutex_lock(&tls->lock);
    SSL_CTX *old = tls->context;
    tls->context = context;
    pthread_mutex_unlock(&tls->lock);
    SSL_CTX_free(old);
    return true;
}

struct tls *tls_create(const struct tls_settings *settings)
{
    struct tls *tls = memory_allocate(sizeof *tls);
    pthread_mutex_init(&tls->lock, NULL);
    char error[TLS_ERROR_SIZE];
    if (tls_refresh(tls, settings, error))
        return tls;
    log_warning("%s", error);
    tls_destroy(tls);
    return NULL;
}

void tls_destroy(struct tls *tls)
{
    if (tls == NULL)
        return;
    SSL_CTX_free(tls->context);
    pthread_mutex_destroy(&tls->lock);
    free(tls);
}

struct ssl_st *tls_accept(struct tls *tls, bool mutual)
{
    /* With a session context of its own, a session from another port cannot be resumed here. */
    static const unsigned char session_context[] = "twincached mtls";

    pthread_mutex_lock(&tls->lock);
    SSL *connection = SSL_new(tls->context);
    pthread_mutex_unlock(&tls->lock);
    if (connection == NULL)
        return NULL;
    SSL_set_accept_state(connection);
    if (mutual) {
        SSL_set_verify(connection, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
        SSL_set_session_id_context(connection, session_context, sizeof session_context - 1);
    }
    return connection;
}
