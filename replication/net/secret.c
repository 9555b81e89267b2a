#include "replication/net/secret.h"

#include <openssl/err.h>
#include <openssl/sha.h>
#include <openssl/ssl.h>
#include <stdlib.h>
#include <string.h>

#include "base/memory.h"

#define CIPHER_SUITE "TLS_AES_128_GCM_SHA256"
static const unsigned char cipher_id[] = {0x13, 0x01};
static const unsigned char identity[] = "twincached";
#define IDENTITY_LENGTH (sizeof identity - 1)

struct secret {
    SSL_CTX *context;
    struct secret *fallback;
    unsigned char key[SHA256_DIGEST_LENGTH];
};

static SSL_SESSION *session_for(SSL *tls)
{
    const struct secret *secret = SSL_CTX_get_app_data(SSL_get_SSL_CTX(tls));
    const SSL_CIPHER *cipher = SSL_CIPHER_find(tls, cipher_id);
    SSL_SESSION *session = SSL_SESSION_new();

    if (secret != NULL && session != NULL && cipher != NULL &&
        SSL_SESSION_set1_master_key(session, secret->key, sizeof secret->key) &&
        SSL_SESSION_set_cipher(session, cipher) &&
        SSL_SESSION_set_protocol_version(session, TLS1_3_VERSION))
        return session;
    SSL_SESSION_free(session);
    return NULL;
}

static int offer_key(SSL *tls, const EVP_MD *digest, const unsigned char **name, size_t *length,
                     SSL_SESSION **session)
{
    (void)digest;
    *name = identity;
    *length = IDENTITY_LENGTH;
    *session = session_for(tls);
    return *session != NULL;
}

static int find_key(SSL *tls, const unsigned char *name, size_t length, SSL_SESSION **session)
{
    bool ours = length == IDENTITY_LENGTH && memcmp(name, identity, length) == 0;
    *session = ours ? session_for(tls) : NULL;
    return *session != NULL;
}

struct secret *secret_create(const char *bytes, size_t length)
{
    struct secret *secret = memory_allocate(sizeof *secret);
    SSL_CTX *context = secret->context = SSL_CTX_new(TLS_method());

    if (context == NULL || SHA256((const unsigned char *)bytes, length, secret->key) == NULL ||
        !SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) ||
        !SSL_CTX_set_ciphersuites(context, CIPHER_SUITE) || !SSL_CTX_set_num_tickets(context, 0) ||
        !SSL_CTX_set_app_data(context, secret)) {
        secret_destroy(secret);
        return NULL;
    }
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_psk_use_session_callback(context, offer_key);
    SSL_CTX_set_psk_find_session_callback(context, find_key);
    return secret;
}

void secret_destroy(struct secret *secret)
{
    if (secret == NULL)
        return;
    if (secret->context != NULL)
        SSL_CTX_set_app_data(secret->context, NULL);
    SSL_CTX_free(secret->context);
    OPENSSL_cleanse(secret->key, sizeof secret->key);
    free(secret);
}

void secret_set_fallback(struct secret *secret, struct secret *fallback)
{
    secret->fallback = fallback;
}

bool secret_equals(const struct secret *one, const struct secret *other)
{
    if (one == NULL || other == NULL)
        return one == other;
    return CRYPTO_memcmp(one->key, other->key, sizeof one->key) == 0;
}

bool secret_is_used_by(const struct secret *secret, const struct ssl_st *tls)
{
    return (tls == NULL ? NULL : SSL_get_SSL_CTX(tls)) == (secret == NULL ? NULL : secret->context);
}

/* Whether a ClientHello was made with this secret. It is shown to a server that has no socket. */
static bool accepts_hello(const struct secret *secret, const void *hello, size_t length)
{
    const unsigned char record[] = {SSL3_RT_HANDSHAKE, TLS1_VERSION_MAJOR, TLS1_VERSION_MINOR,
                                    (unsigned char)(length >> 8), (unsigned char)length};
    SSL *trial = length <= SSL3_RT_MAX_PLAIN_LENGTH ? SSL_new(secret->context) : NULL;

    if (trial == NULL)
        return false;
    SSL_set_bio(trial, BIO_new(BIO_s_mem()), BIO_new(BIO_s_mem()));
    BIO_write(SSL_get_rbio(trial), record, sizeof record);
    BIO_write(SSL_get_rbio(trial), hello, (int)length);
    bool accepted = SSL_get_error(trial, SSL_accept(trial)) == SSL_ERROR_WANT_READ;
    SSL_free(trial);
    ERR_clear_error();
    return accepted;
}

/* OpenSSL calls this with each message before it acts on it. A ClientHello does not name its key,
 * and OpenSSL tries only one, so the choice is made here. */
static void choose_secret(int sending, int version, int type, const void *message, size_t length,
                          SSL *tls, void *context)
{
    const struct secret *secret = SSL_CTX_get_app_data(SSL_get_SSL_CTX(tls));
    (void)version, (void)context;

    if (sending || type != SSL3_RT_HANDSHAKE)
        return;
    SSL_set_msg_callback(tls, NULL);
    if (secret != NULL && secret->fallback != NULL && !accepts_hello(secret, message, length))
        SSL_set_SSL_CTX(tls, secret->fallback->context);
}

struct ssl_st *secret_new_tls(struct secret *secret, bool dialled)
{
    SSL *tls = SSL_new(secret->context);
    if (tls != NULL && dialled) {
        /* No authority is trusted, so a server that answers with a certificate instead of the key
         * fails. */
        SSL_set_verify(tls, SSL_VERIFY_PEER, NULL);
        SSL_set_connect_state(tls);
    } else if (tls != NULL) {
        /* It has no certificate, so only the key can complete a handshake. */
        SSL_set_accept_state(tls);
        if (secret->fallback != NULL)
            SSL_set_msg_callback(tls, choose_secret);
    }
    return tls;
}
