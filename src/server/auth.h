/* The users of a -Y file, or under -S of the file that MEMCACHED_SASL_PWDB names. The main thread
 * creates and destroys the auth, and any thread may check a password against it. */
#ifndef SERVER_AUTH_H
#define SERVER_AUTH_H

#include "options/settings.h"

/* The longest token or SASL message that is worth reading from a client not yet authenticated. */
#define AUTH_MESSAGE_LIMIT 16384

struct auth;

/* Works with neither -Y nor -S too. On failure it logs the cause and returns NULL. */
struct auth *auth_create(const struct server_settings *settings);
/* For the main thread. */
bool auth_has_users(const struct auth *auth);
/* Later logins are checked against the users of `other`, which gets the old ones. */
void auth_swap_users(struct auth *auth, struct auth *other);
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
/* The same check, of a user and a password apart. */
bool auth_knows(struct auth *auth, const char *user, size_t user_length, const char *password,
                size_t password_length);

#endif
