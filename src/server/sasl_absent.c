/* sasl.h for a build without Cyrus SASL. No service can be made, so -S is refused at the start and
 * nothing calls the other functions. */
#include "server/sasl.h"

#include <stdlib.h>

#include "base/log.h"

struct sasl_service *sasl_service_create(struct auth *auth)
{
    (void)auth;
    log_warning("-S: this twincached was built without SASL; build it --with-sasl, or use -Y");
    return NULL;
}

void sasl_service_destroy(struct sasl_service *service)
{
    (void)service;
}

struct sasl_exchange *sasl_exchange_create(struct sasl_service *service)
{
    (void)service;
    abort();
}

void sasl_exchange_destroy(struct sasl_exchange *exchange)
{
    (void)exchange;
}

bool sasl_exchange_list(struct sasl_exchange *exchange, struct buffer *names)
{
    (void)exchange, (void)names;
    return false;
}

enum auth_status sasl_exchange_advance(struct sasl_exchange *exchange, const char *mechanism,
                                       const char *message, size_t length, struct buffer *challenge)
{
    (void)exchange, (void)mechanism, (void)message, (void)length, (void)challenge;
    return AUTH_REFUSED;
}
