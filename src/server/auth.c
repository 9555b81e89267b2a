#include "server/auth.h"

#include <openssl/asn1.h>
#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/sha.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/text_file.h"

#define SASL_PASSWORDS_VARIABLE "MEMCACHED_SASL_PWDB"
#define USER_LIMIT 4096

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
};

static bool make_credential(struct credential *credential, const char *user, size_t user_length,
                            const char *password, size_t password_length)
{
    return EVP_Digest(user, user_length, credential->user, NULL, EVP_sha256(), NULL) == 1 &&
           EVP_Digest(password, password_length, credential->password, NULL, EVP_sha256(), NULL) ==
               1;
}

bool auth_knows(struct auth *auth, const char *user, size_t user_length, const char *password,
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

struct auth *auth_create(const struct server_settings *settings)
{
    struct auth *auth = memory_allocate(sizeof *auth);
    const char *path = settings->sasl ? getenv(SASL_PASSWORDS_VARIABLE) : settings->auth_file;

    pthread_mutex_init(&auth->users_lock, NULL);
    auth->takes_tokens = settings->auth_file != NULL;
    if (path == NULL || *path == '\0' ||
        read_users(auth, settings->sasl ? SASL_PASSWORDS_VARIABLE : "-Y", path))
        return auth;
    auth_destroy(auth);
    return NULL;
}

bool auth_has_users(const struct auth *auth)
{
    return auth->credential_count > 0;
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
    pthread_mutex_destroy(&auth->users_lock);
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
    return auth_knows(auth, token, user_length, password, password_length) ? AUTH_ACCEPTED
                                                                           : AUTH_REFUSED;
}
