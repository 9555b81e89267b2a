/* Who may use the cache: the users of a -Y file, or whoever Cyrus SASL accepts under -S.
 * The main thread creates and destroys the auth, any thread may use it, and a session belongs to
 * one connection. */
#ifndef SERVER_AUTH_H
#define SERVER_AUTH_H

#include "options/settings.h"

/* The longest token or SASL message that is worth reading from a client not yet authenticated. */
#define AUTH_MESSAGE_LIMIT 16384

struct auth;
struct auth_session;

/* Works with neither -Y nor -S too. On failure it logs the cause and returns NULL. */
struct auth *auth_create(const struct server_settings *settings);
/* For a reload: the same, but it only reads the file of users, and is good only for
 * auth_swap_users. */
struct auth *auth_read_users(const struct server_settings *settings);
/* Later logins are checked against the users of `other`, which gets the old ones. */
void auth_swap_users(struct auth *auth, struct auth *other);
/* After every session has been destroyed. */
void auth_destroy(struct auth *auth);

enum auth_status {
    AUTH_ACCEPTED,
    AUTH_REFUSED,
    AUTH_CONTINUE,  /* SASL only: send the challenge, and expect a step */
    AUTH_MALFORMED, /* tokens only: it is not "USER PASSWORD" */
};

/* -Y. The token is the value of the client's `set`, without the closing CR LF. The time taken says
 * nothing about which users exist or how much of a password was right. */
enum auth_status auth_check_token(struct auth *auth, const char *token, size_t length);

/* Bytes for the client, valid until the next call on the same session. */
struct auth_reply {
    const char *bytes;
    size_t length;
};

/* -S. Make one at a connection's first SASL command. Never NULL; destroying NULL does nothing. */
struct auth_session *auth_session_create(struct auth *auth);
void auth_session_destroy(struct auth_session *session);
/* The names, separated by spaces. False when there are none. */
bool auth_session_mechanisms(struct auth_session *session, struct auth_reply *names);
/* Begins anew, whatever came before. */
enum auth_status auth_session_start(struct auth_session *session, const char *mechanism,
                                    size_t mechanism_length, const char *message, size_t length,
                                    struct auth_reply *challenge);
/* Refused unless the last status was AUTH_CONTINUE. */
enum auth_status auth_session_step(struct auth_session *session, const char *message, size_t length,
                                   struct auth_reply *challenge);

#endif
