#include "replication/core/handshake.h"

#include "replication/core/repcached.h"

void handshake_start(struct handshake *handshake)
{
    if (!handshake->follows_mode)
        wire_put_greeting(&handshake->output, handshake->tls);
}

void handshake_end(struct handshake *handshake)
{
    buffer_free(&handshake->input);
    spool_free(&handshake->output);
}

static enum handshake_outcome refuse(struct handshake *handshake, const char *complaint)
{
    handshake->complaint = complaint;
    return HANDSHAKE_REFUSED;
}

static void hand_to_pair(struct handshake *handshake, struct pair *pair, const char *peer_name)
{
    log_event("replication: %s (peer=%s)", handshake->dialled ? "connect" : "accept", peer_name);
    spool_move(&pair->session.output, &handshake->output);
    pair->session.input = handshake->input;
    handshake->input = (struct buffer){0};
}

static enum handshake_outcome link_repcached(struct handshake *handshake, struct pair *pair,
                                             bool offer_is_out, const char *peer_name)
{
    if (handshake->tls)
        return refuse(handshake, "it is a repcached, which cannot use --peer-secret-file");
    if (pair_is_linked(pair))
        return refuse(handshake, "it is a repcached, and this node has a peer");
    if (offer_is_out || !pair_can_link(pair))
        return HANDSHAKE_WAITS;
    hand_to_pair(handshake, pair, peer_name);
    pair_link_repcached(pair, peer_name);
    return HANDSHAKE_LINKED;
}

static enum handshake_outcome read_greeting(struct handshake *handshake, struct pair *pair,
                                            bool offer_is_out, const char *peer_name)
{
    static const char no_greeting[] = "it does not speak twincached's replication protocol";
    size_t available = SMALLER(buffer_length(&handshake->input), WIRE_GREETING_MAX);
    const char *line = buffer_front(&handshake->input);
    const char *end = available > 0 ? memchr(line, '\n', available) : NULL;
    bool tls;

    if (end == NULL)
        return available < WIRE_GREETING_MAX ? HANDSHAKE_WAITS : refuse(handshake, no_greeting);
    size_t length = (size_t)(end - line) - (end > line && end[-1] == '\r');
    if (handshake->dialled && !handshake->probe && repcached_recognises(line))
        return link_repcached(handshake, pair, offer_is_out, peer_name);
    handshake->wire_version = wire_decode_greeting(line, length, &tls);
    if (handshake->wire_version == 0)
        return refuse(handshake, no_greeting);
    if (handshake->follows_mode) {
        /* The greeting must leave before TLS starts. The other node's next bytes bring us back. */
        handshake->follows_mode = false;
        handshake->tls = tls;
        handshake_start(handshake);
        return HANDSHAKE_WAITS;
    }
    if (tls != handshake->tls)
        return refuse(handshake, tls ? "it has a peer secret and this node has none"
                                     : "this node has a peer secret and it has none");
    /* A node of version 1 would adopt it. */
    if (handshake->wire_version == 1 &&
        agreement_clock_is_absurd(store_clock_ms(pair->replica.store)))
        return refuse(handshake, "this node's clock is absurd: set it, and restart this node");

    buffer_consume(&handshake->input, (size_t)(end - line) + 1);
    handshake->stage = HANDSHAKE_HELLO;
    wire_put_hello(&handshake->output, &(struct hello){.id = pair->id,
                                                       .extended = handshake->wire_version > 1,
                                                       .lost_link = pair->lost_link,
                                                       .newcomer = pair_is_newcomer(pair),
                                                       .probe = handshake->probe});
    return HANDSHAKE_GREETED;
}

static void introduce(struct handshake *handshake, const struct pair *pair, enum frame_type type)
{
    handshake->offer = pair_node_info(pair);
    handshake->offer.extended = handshake->wire_version > 1;
    handshake->offer.listen = handshake->listen;
    wire_put_node_info(&handshake->output, type, &handshake->offer);
}

/* The peer's replication address. A peer that has dialled and names none shares this node's port,
 * or is too old to say. */
static struct address locate_peer(struct handshake *handshake, const struct pair *pair,
                                  const struct node_info *peer)
{
    const struct endpoint *named = &pair->replica.options.peer;
    struct address address = handshake->remote;

    if (handshake->dialled)
        return address;
    if (peer->listen.length == 0) {
        address_set_port(&address, named->host[0] ? named->port : address_port(&handshake->listen));
        return address;
    }
    address_set_port(&address, address_port(&peer->listen));
    return handshake->peer_listen = address_is_wildcard(&peer->listen) ? address : peer->listen;
}

static enum handshake_outcome link_up(struct handshake *handshake, struct pair *pair,
                                      const struct node_info *peer)
{
    if (peer->id != handshake->peer.id)
        return refuse(handshake, "it changed its id");
    /* The peer relies on the offer: it sends a fresh node no removals, and keeps the replies that
     * it holds for a node that has not served. */
    if (handshake->stage == HANDSHAKE_OFFERED &&
        (handshake->offer.serving != pair_is_serving(pair) ||
         !quorum_is_as_told(&pair->replica.quorum, &handshake->offer) ||
         (handshake->offer.fresh && pair->ready)))
        return HANDSHAKE_OUTDATED;
    if (handshake->stage != HANDSHAKE_OFFERED)
        introduce(handshake, pair, FRAME_ACCEPT);
    const char *error = agreement_clock_error(&handshake->offer, peer);
    if (error != NULL)
        return refuse(handshake, error);
    char name[ADDRESS_TEXT_SIZE];
    struct address address = locate_peer(handshake, pair, peer);
    const char *peer_name = address_format(&address, name);
    if (!pair_admits(pair, &handshake->offer, peer, peer_name))
        return HANDSHAKE_EARLY;
    hand_to_pair(handshake, pair, peer_name);
    pair_link(pair, &handshake->offer, peer, peer_name);
    return HANDSHAKE_LINKED;
}

static enum frame_type expected_frame(const struct handshake *handshake)
{
    if (handshake->stage == HANDSHAKE_HELLO)
        return FRAME_HELLO;
    return handshake->stage == HANDSHAKE_OFFERED ? FRAME_ACCEPT : FRAME_OFFER;
}

static void say_busy(struct handshake *handshake, uint32_t wait_ms)
{
    wire_put_busy(&handshake->output, &(struct busy){handshake->wire_version > 1, wait_ms});
}

static enum handshake_outcome turn_away(struct handshake *handshake, const struct pair *pair)
{
    bool is_peer = handshake->peer.id == pair->peer_id;
    say_busy(handshake, is_peer ? 0 : UINT32_MAX);
    return is_peer ? HANDSHAKE_NEEDLESS : refuse(handshake, "this node has a peer already");
}

static enum handshake_outcome take_hello(struct handshake *handshake, struct pair *pair,
                                         const struct hello *hello)
{
    uint32_t wait_ms;

    if (hello->id == pair->id)
        return HANDSHAKE_SELF;
    handshake->peer = *hello;
    handshake->stage = HANDSHAKE_IDENTIFIED;
    /* A reset may have reached only one end. */
    if (pair->session.kind == LINK_TWIN && hello->id == pair->peer_id &&
        hello->lost_link == pair->session.agreement.link_id)
        pair_break_link(pair, "the connection broke at its end");
    if (handshake->probe || hello->probe)
        return HANDSHAKE_NEEDLESS;
    if (!hello->newcomer || hello->id == pair->peer_id || pair_is_linked(pair) ||
        !pair_awaits_data(pair, &wait_ms))
        return HANDSHAKE_WAITS;
    say_busy(handshake, wait_ms);
    /* If this node has never served either, the other may be about to turn it away too. */
    handshake->said_busy = true;
    return pair->ready ? HANDSHAKE_EARLY : HANDSHAKE_WAITS;
}

enum handshake_outcome handshake_advance(struct handshake *handshake, struct pair *pair,
                                         bool offer_is_out, const char *peer_name)
{
    if (handshake->stage == HANDSHAKE_GREETING)
        return read_greeting(handshake, pair, offer_is_out, peer_name);

    for (;;) {
        bool may_link = pair_can_link(pair) && !offer_is_out && !handshake->said_busy;
        if (handshake->stage != HANDSHAKE_HELLO && pair_is_linked(pair))
            return turn_away(handshake, pair);
        if (handshake->stage == HANDSHAKE_IDENTIFIED && pair->id < handshake->peer.id && may_link) {
            introduce(handshake, pair, FRAME_OFFER);
            handshake->stage = HANDSHAKE_OFFERED;
        }

        struct frame frame;
        size_t size;
        enum wire_outcome decoded =
            wire_decode(buffer_front(&handshake->input), buffer_length(&handshake->input),
                        WIRE_FRAME_ALLOWANCE, &frame, &size);
        if (decoded == WIRE_INCOMPLETE)
            return HANDSHAKE_WAITS;
        if (decoded == WIRE_FRAME && frame.type == FRAME_BUSY &&
            handshake->stage != HANDSHAKE_HELLO) {
            pair_turned_away(pair, &frame.busy, handshake->peer.id);
            return HANDSHAKE_BUSY;
        }
        if (handshake->said_busy)
            return HANDSHAKE_EARLY;
        if (decoded != WIRE_FRAME || frame.type != expected_frame(handshake))
            return refuse(handshake, "its handshake is malformed");
        if (frame.type != FRAME_HELLO && !may_link)
            return HANDSHAKE_WAITS;

        buffer_consume(&handshake->input, size);
        if (frame.type != FRAME_HELLO)
            return link_up(handshake, pair, &frame.node);
        enum handshake_outcome outcome = take_hello(handshake, pair, &frame.hello);
        if (outcome != HANDSHAKE_WAITS)
            return outcome;
    }
}
