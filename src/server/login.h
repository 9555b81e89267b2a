/* Answers a connection's attempts to authenticate, and tells its parser the outcome.
 * For the connection's worker. */
#ifndef SERVER_LOGIN_H
#define SERVER_LOGIN_H

#include "server/state.h"

void login_with_password(struct connection *connection, const struct request *request);
void login_list_mechanisms(struct connection *connection, const struct request *request);
void login_with_sasl(struct connection *connection, const struct request *request);

#endif
