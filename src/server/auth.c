#include "server/auth.h"

#include <limits.h>
#include <openssl/asn1.h>
#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/sha.h>
#include <pthread.h>
#include <sasl/sasl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/text_file.h"

/* Cyrus SASL finds memcached.conf by this name, so memcached's set-up works unchanged. */
#define SASL_APPLICATION "memcached"
#define SASL_PASSWORDS_VARIABLE "MEMCACHED_SASL_PWDB"
#define USER_LIMIT 4096
#define CALLBACK(function) ((int (*)(void))(void (*)(void))(function))

/* A user and password, as SHA-256 digests. Their fixed length lets a comparison take constant time.
 */
struct credential {
    unsigned char user[SHA256_DIGEST_LENGTH];
    unsigned char password[SHA256_DIGEST_LENGTH];
};

struct auth {
    pthread_mutex_t users_lock; /* guards the next two. Nothing is taken inside it. */
    struct credential *credentials;
    size_t credential_count;
    bool takes_tokens;
    bool sasl_started;
    /* Around every call into Cyrus SASL, whose plug-ins share state. Nothing is taken inside it. */
    pthread_mutex_t sasl_lock;
    sasl_callback_t callbacks[3];
    char host[HOST_NAME_MAX + 1];
};

struct auth_session {
    struct auth *auth;
    sasl_conn_t *connection;
    bool expects_step;
};

static bool make_credential(struct credential *credential, const char *user, size_t user_length,
                            const char *password, size_t password_length)
{
    return EVP_Digest(user, user_length, credential->user, NULL, EVP_sha256(), NULL) == 1 &&
           EVP_Digest(password, password_length, credential->password, NULL, EVP_sha256(), NULL) ==
               1;
}

static bool is_known(struct auth *auth, const char *user, size_t user_length, const char *password,
                     size_t password_length)
{
    struct credential offered;
    if (!make_credential(&offered, user, user_length, password, password_length))
        return false;
    unsigned matches = 0;
    pthread_mutex_lock(&auth->users_lock);
    for (size_t index = 0; index < auth->credential_count; index++)
        matches |= CRYPTO_memcmp(&offered, &auth->credentials[index], sizeof offered) == 0;
    pthread_mutex_unlock(&auth->users_lock);
    return matches != 0;
}

/* Returns NULL, or what is wrong. The message never quotes the line, which holds a password. */
static const char *add_user(struct auth *auth, const char *line, size_t length)
{
    const char *colon = memchr(line, ':', length);
    if (memchr(line, '\0', length) != NULL)
        return "it has a NUL byte: save the file as UTF-8 text";
    if (colon == NULL)
        return "expected USER:PASSWORD";
    size_t user_length = (size_t)(colon - line);
    size_t password_length = length - user_length - 1;
    const char *user = text_trim(line, &user_length);
    const char *password = text_trim(colon + 1, &password_length);
    if (user_length == 0 || password_length == 0)
        return "the user or the password is empty";
    if (memchr(user, ' ', user_length) != NULL)
        return "a user's name cannot have a space";
    if (length > AUTH_MESSAGE_LIMIT)
        return "it is longer than a client may send";
    if (auth->credential_count == USER_LIMIT)
        return "more than 4096 users";
    auth->credentials =
        memory_resize(auth->credentials, (auth->credential_count + 1) * sizeof(struct credential));
    struct credential *added = &auth->credentials[auth->credential_count++];
    return make_credential(added, user, user_length, password, password_length)
               ? NULL
               : "OpenSSL has no SHA-256";
}

static bool is_utf8(const char *text, size_t length)
{
    unsigned long character;
    for (size_t at = 0; at < length;) {
        int size = UTF8_getc((const unsigned char *)text + at, (int)(length - at), &character);
        if (size <= 0)
            return false;
        at += (size_t)size;
    }
    return true;
}

/* For a well-formed line that clients will probably fail to match: the reason. Otherwise NULL. */
static const char *find_warning(const struct auth *auth, const char *line, size_t length)
{
    if (!is_utf8(line, length))
        return "is not UTF-8, so clients that send UTF-8 will not match it";
    const char *password = strchr(line, ':') + 1;
    length -= (size_t)(password - line);
    password = text_trim(password, &length);
    if (auth->takes_tokens && memchr(password, ' ', length) != NULL)
        return "has a space in the password, which the text protocol cannot carry";
    return NULL;
}

static bool read_users(struct auth *auth, const char *source, const char *path)
{
    struct text_file file;
    const char *error = text_file_read(&file, path);
    if (error != NULL) {
        log_warning("cannot read %s %s: %s", source, path, error);
        return false;
    }
    size_t length;
    for (const char *line; error == NULL && (line = text_file_next_line(&file, &length)) != NULL;) {
        line = text_trim(line, &length);
        if (length == 0 || *line == '#')
            continue;
        error = add_user(auth, line, length);
        const char *warning = error == NULL ? find_warning(auth, line, length) : NULL;
        if (warning != NULL)
            log_warning("%s, line %u %s", path, file.line_number, warning);
    }
    if (error != NULL)
        log_warning("%s, line %u: %s", path, file.line_number, error);
    else if (auth->credential_count == 0)
        log_warning("%s has no USER:PASSWORD line", path);
    text_file_free(&file);
    return error == NULL && auth->credential_count > 0;
}

static int log_for_sasl(void *context, int level, const char *message)
{
    (void)context;
    /* Any client can cause these messages, and they quote its input, so they need -vv. SASL's trace
     * level is left out because it includes passwords. */
    char text[256];
    if (level < SASL_LOG_TRACE && message != NULL)
        log_line(LOG_REQUESTS, "sasl: %s", log_escape(text, sizeof text, message, strlen(message)));
    return SASL_OK;
}

static int check_password_for_sasl(sasl_conn_t *connection, void *context, const char *user,
                                   const char *password, unsigned length,
                                   struct propctx *properties)
{
    (void)connection;
    (void)properties;
    struct auth *auth = context;
    /* Cyrus SASL may have added this host as the realm. */
    const char *realm = strrchr(user, '@');
    bool local = realm != NULL && strcmp(realm + 1, auth->host) == 0;
    bool known = is_known(auth, user, strlen(user), password, length);
    known |= local && is_known(auth, user, (size_t)(realm - user), password, length);
    return known ? SASL_OK : SASL_BADAUTH;
}

static bool offers_a_mechanism(struct auth *auth)
{
    struct auth_session *session = auth_session_create(auth);
    struct auth_reply names;
    bool offers = auth_session_mechanisms(session, &names);
    auth_session_destroy(session);
    if (!offers)
        log_warning("-S: SASL offers no mechanism: install libsasl2-modules, and check mech_list "
                    "in memcached.conf");
    return offers;
}

static bool start_sasl(struct auth *auth)
{
    sasl_callback_t *callback = auth->callbacks;
    *callback++ = (sasl_callback_t){SASL_CB_LOG, CALLBACK(log_for_sasl), NULL};
    if (auth->credential_count > 0)
        *callback++ = (sasl_callback_t){SASL_CB_SERVER_USERDB_CHECKPASS,
                                        CALLBACK(check_password_for_sasl), auth};
    *callback = (sasl_callback_t){SASL_CB_LIST_END, NULL, NULL};
    /* Given no name, Cyrus SASL would look one up on the network for each connection. */
    gethostname(auth->host, sizeof auth->host - 1);
    int status = sasl_server_init(auth->callbacks, SASL_APPLICATION);
    if (status != SASL_OK) {
        log_warning("-S: cannot start SASL: %s", sasl_errstring(status, NULL, NULL));
        return false;
    }
    auth->sasl_started = true;
    return offers_a_mechanism(auth);
}

struct auth *auth_read_users(const struct server_settings *settings)
{
    struct auth *auth = memory_allocate(sizeof *auth);
    const char *path = settings->sasl ? getenv(SASL_PASSWORDS_VARIABLE) : settings->auth_file;

    pthread_mutex_init(&auth->users_lock, NULL);
    pthread_mutex_init(&auth->sasl_lock, NULL);
    auth->takes_tokens = settings->auth_file != NULL;
    if (path == NULL || *path == '\0' ||
        read_users(auth, settings->sasl ? SASL_PASSWORDS_VARIABLE : "-Y", path))
        return auth;
    auth_destroy(auth);
    return NULL;
}

struct auth *auth_create(const struct server_settings *settings)
{
    struct auth *auth = auth_read_users(settings);
    if (auth == NULL || !settings->sasl || start_sasl(auth))
        return auth;
    auth_destroy(auth);
    return NULL;
}

void auth_swap_users(struct auth *auth, struct auth *other)
{
    struct credential *old = auth->credentials;
    size_t old_count = auth->credential_count;

    pthread_mutex_lock(&auth->users_lock);
    auth->credentials = other->credentials;
    auth->credential_count = other->credential_count;
    pthread_mutex_unlock(&auth->users_lock);
    other->credentials = old;
    other->credential_count = old_count;
}

void auth_destroy(struct auth *auth)
{
    if (auth == NULL)
        return;
    if (auth->sasl_started)
        sasl_server_done();
    pthread_mutex_destroy(&auth->users_lock);
    pthread_mutex_destroy(&auth->sasl_lock);
    free(auth->credentials);
    free(auth);
}

enum auth_status auth_check_token(struct auth *auth, const char *token, size_t length)
{
    token = text_trim(token, &length);
    const char *space = length == 0 ? NULL : memchr(token, ' ', length);
    if (space == NULL)
        return AUTH_MALFORMED;
    size_t user_length = (size_t)(space - token);
    size_t password_length = length - user_length;
    const char *password = text_trim(space, &password_length);
    return is_known(auth, token, user_length, password, password_length) ? AUTH_ACCEPTED
                                                                         : AUTH_REFUSED;
}

struct auth_session *auth_session_create(struct auth *auth)
{
    struct auth_session *session = memory_allocate(sizeof *session);
    session->auth = auth;
    return session;
}

void auth_session_destroy(struct auth_session *session)
{
    if (session == NULL)
        return;
    pthread_mutex_lock(&session->auth->sasl_lock);
    sasl_dispose(&session->connection);
    pthread_mutex_unlock(&session->auth->sasl_lock);
    free(session);
}

/* Under the lock. */
static int open_connection(struct auth_session *session)
{
    if (session->connection != NULL)
        return SASL_OK;
    if (!session->auth->sasl_started)
        return SASL_NOTINIT;
    /* Without a mech_list, ANONYMOUS would be on offer and let anyone in. */
    static const sasl_security_properties_t properties = {.security_flags = SASL_SEC_NOANONYMOUS};
    int status = sasl_server_new(SASL_APPLICATION, session->auth->host, NULL, NULL, NULL, NULL, 0,
                                 &session->connection);
    if (status == SASL_OK)
        status = sasl_setprop(session->connection, SASL_SEC_PROPS, &properties);
    if (status != SASL_OK)
        sasl_dispose(&session->connection);
    return status;
}

bool auth_session_mechanisms(struct auth_session *session, struct auth_reply *names)
{
    const char *text = "";
    unsigned length = 0;
    pthread_mutex_lock(&session->auth->sasl_lock);
    int status = open_connection(session);
    if (status == SASL_OK)
        status = sasl_listmech(session->connection, NULL, "", " ", "", &text, &length, NULL);
    pthread_mutex_unlock(&session->auth->sasl_lock);
    *names = (struct auth_reply){text, status == SASL_OK ? length : 0};
    return names->length > 0;
}

/* Under the lock. Starts anew when it is given a mechanism. */
static int exchange(struct auth_session *session, const char *mechanism, const char *message,
                    unsigned length, const char **reply, unsigned *reply_length)
{
    if (mechanism == NULL)
        return sasl_server_step(session->connection, message, length, reply, reply_length);
    sasl_dispose(&session->connection);
    int status = open_connection(session);
    return status != SASL_OK
               ? status
               : sasl_server_start(session->connection, mechanism, length == 0 ? NULL : message,
                                   length, reply, reply_length);
}

static enum auth_status advance(struct auth_session *session, const char *mechanism,
                                const char *message, size_t length, struct auth_reply *challenge)
{
    bool in_turn = mechanism != NULL || session->expects_step;
    session->expects_step = false;
    *challenge = (struct auth_reply){"", 0};
    if (!in_turn || length > AUTH_MESSAGE_LIMIT)
        return AUTH_REFUSED;
    /* Some plug-ins count on a NUL after the message. */
    char *copy = memory_allocate(length + 1);
    if (length > 0)
        memcpy(copy, message, length);
    const char *reply = NULL;
    unsigned reply_length = 0;
    pthread_mutex_lock(&session->auth->sasl_lock);
    int status = exchange(session, mechanism, copy, (unsigned)length, &reply, &reply_length);
    pthread_mutex_unlock(&session->auth->sasl_lock);
    explicit_bzero(copy, length);
    free(copy);
    if (status != SASL_CONTINUE)
        return status == SASL_OK ? AUTH_ACCEPTED : AUTH_REFUSED;
    if (reply != NULL)
        *challenge = (struct auth_reply){reply, reply_length};
    session->expects_step = true;
    return AUTH_CONTINUE;
}

enum auth_status auth_session_start(struct auth_session *session, const char *mechanism,
                                    size_t mechanism_length, const char *message, size_t length,
                                    struct auth_reply *challenge)
{
    /* A name that is too long stays empty, which no mechanism has. */
    char name[SASL_MECHNAMEMAX + 1] = "";
    if (mechanism_length > 0 && mechanism_length < sizeof name)
        memcpy(name, mechanism, mechanism_length);
    return advance(session, name, message, length, challenge);
}

enum auth_status auth_session_step(struct auth_session *session, const char *message, size_t length,
                                   struct auth_reply *challenge)
{
    return advance(session, NULL, message, length, challenge);
}
