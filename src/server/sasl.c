#include "server/sasl.h"

#include <limits.h>
#include <sasl/sasl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"

/* Cyrus SASL finds memcached.conf by this name, so memcached's set-up works unchanged. */
#define SASL_APPLICATION "memcached"
#define CALLBACK(function) ((int (*)(void))(void (*)(void))(function))

struct sasl_service {
    struct auth *auth;
    sasl_callback_t callbacks[3];
    char host[HOST_NAME_MAX + 1];
};

struct sasl_exchange {
    struct sasl_service *service;
    sasl_conn_t *connection;
    bool expects_step;
};

static int log_message(void *context, int level, const char *message)
{
    (void)context;
    /* Any client can cause these messages, and they quote its input, so they need -vv. SASL's trace
     * level is left out because it includes passwords. */
    char text[256];
    if (level < SASL_LOG_TRACE && message != NULL)
        log_line(LOG_REQUESTS, "sasl: %s", log_escape(text, sizeof text, message, strlen(message)));
    return SASL_OK;
}

static int check_password(sasl_conn_t *connection, void *context, const char *user,
                          const char *password, unsigned length, struct propctx *properties)
{
    (void)connection;
    (void)properties;
    struct sasl_service *service = context;
    /* Cyrus SASL may have added this host as the realm. */
    const char *realm = strrchr(user, '@');
    bool local = realm != NULL && strcmp(realm + 1, service->host) == 0;
    bool known = auth_knows(service->auth, user, strlen(user), password, length);
    known |= local && auth_knows(service->auth, user, (size_t)(realm - user), password, length);
    return known ? SASL_OK : SASL_BADAUTH;
}

static bool offers_a_mechanism(struct sasl_service *service)
{
    struct sasl_exchange *exchange = sasl_exchange_create(service);
    struct buffer names = {0};
    bool offers = sasl_exchange_list(exchange, &names);

    buffer_free(&names);
    sasl_exchange_destroy(exchange);
    return offers;
}

struct sasl_service *sasl_service_create(struct auth *auth)
{
    struct sasl_service *service = memory_allocate(sizeof *service);
    sasl_callback_t *callback = service->callbacks;

    service->auth = auth;
    *callback++ = (sasl_callback_t){SASL_CB_LOG, CALLBACK(log_message), NULL};
    if (auth_has_users(auth))
        *callback++ =
            (sasl_callback_t){SASL_CB_SERVER_USERDB_CHECKPASS, CALLBACK(check_password), service};
    *callback = (sasl_callback_t){SASL_CB_LIST_END, NULL, NULL};
    /* Given no name, Cyrus SASL would look one up on the network for each connection. */
    gethostname(service->host, sizeof service->host - 1);
    int status = sasl_server_init(service->callbacks, SASL_APPLICATION);
    if (status != SASL_OK) {
        log_warning("-S: cannot start SASL: %s", sasl_errstring(status, NULL, NULL));
        free(service);
        return NULL;
    }
    if (offers_a_mechanism(service))
        return service;
    log_warning("-S: SASL offers no mechanism: install libsasl2-modules, and check mech_list in "
                "memcached.conf");
    sasl_service_destroy(service);
    return NULL;
}

void sasl_service_destroy(struct sasl_service *service)
{
    sasl_server_done();
    free(service);
}

struct sasl_exchange *sasl_exchange_create(struct sasl_service *service)
{
    struct sasl_exchange *exchange = memory_allocate(sizeof *exchange);
    exchange->service = service;
    return exchange;
}

void sasl_exchange_destroy(struct sasl_exchange *exchange)
{
    if (exchange != NULL)
        sasl_dispose(&exchange->connection);
    free(exchange);
}

static int open_connection(struct sasl_exchange *exchange)
{
    if (exchange->connection != NULL)
        return SASL_OK;
    /* Without a mech_list, ANONYMOUS would be on offer and let anyone in. */
    static const sasl_security_properties_t properties = {.security_flags = SASL_SEC_NOANONYMOUS};
    int status = sasl_server_new(SASL_APPLICATION, exchange->service->host, NULL, NULL, NULL, NULL,
                                 0, &exchange->connection);
    if (status == SASL_OK)
        status = sasl_setprop(exchange->connection, SASL_SEC_PROPS, &properties);
    if (status != SASL_OK)
        sasl_dispose(&exchange->connection);
    return status;
}

bool sasl_exchange_list(struct sasl_exchange *exchange, struct buffer *names)
{
    const char *text = "";
    unsigned length = 0;
    int status = open_connection(exchange);

    if (status == SASL_OK)
        status = sasl_listmech(exchange->connection, NULL, "", " ", "", &text, &length, NULL);
    if (status != SASL_OK || length == 0)
        return false;
    buffer_append(names, text, length);
    return true;
}

enum auth_status sasl_exchange_advance(struct sasl_exchange *exchange, const char *mechanism,
                                       const char *message, size_t length, struct buffer *challenge)
{
    const char *reply = NULL;
    unsigned reply_length = 0;
    int status = SASL_BADPROT;

    if (mechanism != NULL) {
        sasl_dispose(&exchange->connection);
        status = open_connection(exchange);
        if (status == SASL_OK)
            status =
                sasl_server_start(exchange->connection, mechanism, length == 0 ? NULL : message,
                                  (unsigned)length, &reply, &reply_length);
    } else if (exchange->expects_step) {
        status = sasl_server_step(exchange->connection, message, (unsigned)length, &reply,
                                  &reply_length);
    }
    exchange->expects_step = status == SASL_CONTINUE;
    if (status != SASL_CONTINUE)
        return status == SASL_OK ? AUTH_ACCEPTED : AUTH_REFUSED;
    if (reply != NULL && reply_length > 0)
        buffer_append(challenge, reply, reply_length);
    return AUTH_CONTINUE;
}
