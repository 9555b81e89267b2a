/* Cyrus SASL, for -S. No other file calls that library. Its plug-ins share state, and a call may
 * wait for saslauthd or a directory server, so only one thread may use this: see sasl_queue.h. */
#ifndef SERVER_SASL_H
#define SERVER_SASL_H

#include "base/buffer.h"
#include "server/auth.h"

struct sasl_service;
struct sasl_exchange;

/* The users of `auth`, if it has any, are accepted too. On failure it logs the cause and returns
 * NULL. */
struct sasl_service *sasl_service_create(struct auth *auth);
/* After every exchange has been destroyed. */
void sasl_service_destroy(struct sasl_service *service);

/* One client's attempts to log in. Never NULL; destroying NULL does nothing. */
struct sasl_exchange *sasl_exchange_create(struct sasl_service *service);
void sasl_exchange_destroy(struct sasl_exchange *exchange);
/* Appends the names of the mechanisms, separated by spaces. False when there are none. */
bool sasl_exchange_list(struct sasl_exchange *exchange, struct buffer *names);
/* With a mechanism it begins anew. With NULL it takes the next step, which is refused unless the
 * last status was AUTH_CONTINUE. A NUL must follow the message: some plug-ins count on that. */
enum auth_status sasl_exchange_advance(struct sasl_exchange *exchange, const char *mechanism,
                                       const char *message, size_t length,
                                       struct buffer *challenge);

#endif
