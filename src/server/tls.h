/* The certificate and rules for clients' TLS connections (-Z). The main thread creates and destroys
 * it; any thread may use it. */
#ifndef SERVER_TLS_H
#define SERVER_TLS_H

#include "options/settings.h"

#define TLS_ERROR_SIZE 512

struct ssl_st;
struct tls;

/* On failure it logs the cause and returns NULL. */
struct tls *tls_create(const struct tls_settings *settings);
/* Takes NULL too. */
void tls_destroy(struct tls *tls);
/* A connection in its accept state, for channel_start_tls. If `mutual`, the client must show a
 * certificate. NULL when memory is short. */
struct ssl_st *tls_accept(struct tls *tls, bool mutual);
/* For `refresh_certs` and a reload: reads the files again, for connections made from now on. On
 * failure the old certificate stays in use and `error` has the cause, in one line. */
bool tls_refresh(struct tls *tls, const struct tls_settings *settings, char error[TLS_ERROR_SIZE]);

#endif
