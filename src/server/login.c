#include "server/login.h"

#include "server/sasl_queue.h"
#include "stats/counters.h"

static void answer_login(struct connection *connection, const struct request *request,
                         enum auth_status status, struct word challenge)
{
    struct counts *counts = &connection->loop->counts;
    enum login_outcome outcome = status == AUTH_CONTINUE ? LOGIN_CONTINUES : LOGIN_REFUSED;

    if (status == AUTH_ACCEPTED)
        outcome = LOGIN_ACCEPTED;
    connection->parser.authenticated = outcome == LOGIN_ACCEPTED;
    counter_add(&counts->auth_cmds, outcome != LOGIN_CONTINUES);
    counter_add(&counts->auth_errors, outcome == LOGIN_REFUSED);
    reply_login(request, outcome, challenge, &connection->workspace->output);
}

void login_with_password(struct connection *connection, const struct request *request)
{
    struct buffer token = {0};

    buffer_append(&token, request->command.key, request->command.key_length);
    buffer_append(&token, " ", 1);
    buffer_append(&token, request->text, request->text_length);
    answer_login(connection, request,
                 auth_check_token(connection->loop->server->auth, buffer_front(&token),
                                  buffer_length(&token)),
                 (struct word){0});
    buffer_free(&token);
}

/* False, with the request put off, until the SASL thread has the answer. */
static bool ask_sasl(struct connection *connection, const struct request *request,
                     enum auth_status *status, struct word *data)
{
    if (connection->login == NULL)
        connection->login = sasl_session_create(connection->loop->server->sasl, connection->loop);
    connection->workspace->put_off = !sasl_session_ask(connection->login, request, status, data);
    return !connection->workspace->put_off;
}

void login_list_mechanisms(struct connection *connection, const struct request *request)
{
    enum auth_status status;
    struct word names;

    if (ask_sasl(connection, request, &status, &names))
        reply_login(request, status == AUTH_ACCEPTED ? LOGIN_ACCEPTED : LOGIN_REFUSED, names,
                    &connection->workspace->output);
}

void login_with_sasl(struct connection *connection, const struct request *request)
{
    enum auth_status status;
    struct word challenge;

    if (ask_sasl(connection, request, &status, &challenge))
        answer_login(connection, request, status, challenge);
}
