#include "server/login.h"

#include "server/auth.h"
#include "stats/counters.h"

static void answer_login(struct connection *connection, const struct request *request,
                         enum auth_status status, struct auth_reply challenge)
{
    struct counts *counts = &connection->loop->counts;
    enum login_outcome outcome = status == AUTH_CONTINUE ? LOGIN_CONTINUES : LOGIN_REFUSED;

    if (status == AUTH_ACCEPTED)
        outcome = LOGIN_ACCEPTED;
    connection->parser.authenticated = outcome == LOGIN_ACCEPTED;
    counter_add(&counts->auth_cmds, outcome != LOGIN_CONTINUES);
    counter_add(&counts->auth_errors, outcome == LOGIN_REFUSED);
    reply_login(request, outcome, (struct word){challenge.bytes, challenge.length},
                &connection->workspace->output);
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
                 (struct auth_reply){0});
    buffer_free(&token);
}

static struct auth_session *session_of(struct connection *connection)
{
    if (connection->login == NULL)
        connection->login = auth_session_create(connection->loop->server->auth);
    return connection->login;
}

void login_list_mechanisms(struct connection *connection, const struct request *request)
{
    struct auth_reply names = {0};
    bool any = auth_session_mechanisms(session_of(connection), &names);

    reply_login(request, any ? LOGIN_ACCEPTED : LOGIN_REFUSED,
                (struct word){names.bytes, names.length}, &connection->workspace->output);
}

void login_with_sasl(struct connection *connection, const struct request *request)
{
    struct auth_session *session = session_of(connection);
    struct auth_reply challenge = {0};
    enum auth_status status =
        request->kind == REQUEST_SASL_START
            ? auth_session_start(session, request->command.key, request->command.key_length,
                                 request->text, request->text_length, &challenge)
            : auth_session_step(session, request->text, request->text_length, &challenge);

    answer_login(connection, request, status, challenge);
}
