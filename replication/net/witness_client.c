#include "replication/net/witness_client.h"

#define SILENCE_MS 1000
#define REDIAL_MS 100
#define VOTES_PER_TURN 8

static void dial(struct witness_client *client, uint64_t now_ms)
{
    struct address address;
    int descriptor =
        now_ms >= client->redial_ms ? dialer_poll(&client->dialer, now_ms, &address) : -1;

    if (descriptor >= 0)
        vote_socket_open(&client->socket, client->dialer.base, descriptor, client->keyring->current,
                         true, now_ms);
}

/* It says so once, until the witness has answered again: it may be down for days. */
static void hang_up(struct witness_client *client, struct pair *pair, const char *cause)
{
    const struct endpoint *witness = client->dialer.peer;

    if (!client->dialer.complained)
        log_warning("replication: %s witness %s port %u: %s; still trying",
                    client->socket.has_had_frame ? "lost" : "cannot use", witness->host,
                    witness->port, cause);
    client->dialer.complained = true;
    client->redial_ms = pair->replica.now.steady_ms + REDIAL_MS;
    vote_socket_close(&client->socket);
    quorum_lose_witness(&pair->replica.quorum);
}

void witness_client_read(struct witness_client *client, struct pair *pair)
{
    struct vote_socket *socket = &client->socket;
    uint64_t now_ms = pair->replica.now.steady_ms;
    struct frame frame;

    if (!pair->replica.quorum.enabled)
        return;
    if (!vote_socket_is_open(socket)) {
        dial(client, now_ms);
        return;
    }
    for (int count = 0; count < VOTES_PER_TURN && vote_socket_read(socket, &frame, now_ms);
         count++) {
        if (!pair->replica.quorum.connected)
            log_event("replication: the witness answers");
        client->dialer.complained = false;
        quorum_take_vote(&pair->replica.quorum, &frame.vote, now_ms);
    }
    if (socket->error != NULL)
        hang_up(client, pair, socket->error);
    else if (now_ms - socket->heard_ms > SILENCE_MS)
        hang_up(client, pair, "it has not answered for a second");
}

void witness_client_write(struct witness_client *client, struct pair *pair)
{
    struct vote_socket *socket = &client->socket;

    if (!socket->greeted)
        return;
    const struct vote_request *request = quorum_next_request(
        &pair->replica.quorum, pair_has_history(pair), pair->replica.now.steady_ms);
    if (request != NULL)
        wire_put_vote_request(&socket->output, request);
    vote_socket_write(socket);
}

void witness_client_close(struct witness_client *client)
{
    vote_socket_close(&client->socket);
    dialer_reset(&client->dialer);
}
