/* TLS 1.3 with the peer secret as its pre-shared key. There are no certificates, so a handshake
 * that ends well has proved that both sides know the secret. The link's thread, once it is made. */
#ifndef REPLICATION_NET_SECRET_H
#define REPLICATION_NET_SECRET_H

#include <stdbool.h>
#include <stddef.h>

struct secret;
struct ssl_st;

/* NULL if OpenSSL fails. */
struct secret *secret_create(const char *bytes, size_t length);
/* Accepts NULL. Sessions made from it go on, but their unfinished handshakes fail. */
void secret_destroy(struct secret *secret);
/* For channel_start_tls. The node that dialled is the TLS client. NULL if OpenSSL fails. */
struct ssl_st *secret_new_tls(struct secret *secret, bool dialled);

/* From now on, a server made from `secret` also accepts a client that has `fallback`, unless that
 * is NULL. */
void secret_set_fallback(struct secret *secret, struct secret *fallback);
/* In these two, NULL stands for a plain link. */
bool secret_equals(const struct secret *one, const struct secret *other);
bool secret_is_used_by(const struct secret *secret, const struct ssl_st *tls);

#endif
