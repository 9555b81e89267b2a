#include "replication/core/handshake.h"

#include "replication/core/repcached.h"

void meeting_start(struct meeting *meeting, const struct pair *pair)
{
    wire_put_greeting(&meeting->output, pair->options.secret != NULL);
}

void meeting_end(struct meeting *meeting)
{
    buffer_free(&meeting->input);
    spool_free(&meeting->output);
}

static enum meeting_outcome refuse(struct meeting *meeting, const char *complaint)
{
    meeting->complaint = complaint;
    return MEETING_REFUSED;
}

static void hand_to_pair(struct meeting *meeting, struct pair *pair)
{
    spool_move(&pair->session.output, &meeting->output);
    pair->session.input = meeting->input;
    meeting->input = (struct buffer){0};
}

static void log_connection(const struct meeting *meeting, const char *peer_name)
{
    log_event("replication: %s (peer=%s)", meeting->dialled ? "connect" : "accept", peer_name);
}

static enum meeting_outcome meet_repcached(struct meeting *meeting, struct pair *pair,
                                           bool offer_is_out, const char *peer_name)
{
    if (pair->options.secret != NULL)
        return refuse(meeting, "it is a repcached, which cannot use --peer-secret-file");
    if (pair_is_linked(pair))
        return refuse(meeting, "it is a repcached, and this node has a peer");
    if (offer_is_out || !pair_can_link(pair))
        return MEETING_WAITS;
    log_connection(meeting, peer_name);
    hand_to_pair(meeting, pair);
    pair_link_repcached(pair, peer_name);
    return MEETING_LINKED;
}

static enum meeting_outcome read_greeting(struct meeting *meeting, struct pair *pair,
                                          bool offer_is_out, const char *peer_name)
{
    static const char no_greeting[] = "it does not speak twincached's replication protocol";
    size_t available = SMALLER(buffer_length(&meeting->input), WIRE_GREETING_MAX);
    const char *line = buffer_front(&meeting->input);
    const char *end = available > 0 ? memchr(line, '\n', available) : NULL;
    bool tls;

    if (end == NULL)
        return available < WIRE_GREETING_MAX ? MEETING_WAITS : refuse(meeting, no_greeting);
    size_t length = (size_t)(end - line) - (end > line && end[-1] == '\r');
    if (meeting->dialled && !meeting->probe && repcached_recognises(line, length))
        return meet_repcached(meeting, pair, offer_is_out, peer_name);
    meeting->wire_version = wire_decode_greeting(line, length, &tls);
    if (meeting->wire_version == 0)
        return refuse(meeting, no_greeting);
    if (tls != (pair->options.secret != NULL))
        return refuse(meeting, tls ? "it has a peer secret and this node has none"
                                   : "this node has a peer secret and it has none");
    /* A node of version 1 would adopt it. */
    if (meeting->wire_version == 1 && terms_clock_is_absurd(store_clock_ms(pair->store)))
        return refuse(meeting, "this node's clock is absurd: set it, and restart this node");

    buffer_consume(&meeting->input, (size_t)(end - line) + 1);
    meeting->stage = MEETING_HELLO;
    wire_put_hello(&meeting->output, &(struct hello){.id = pair->id,
                                                     .extended = meeting->wire_version > 1,
                                                     .lost_link = pair->lost_link,
                                                     .newcomer = !pair->ready,
                                                     .probe = meeting->probe});
    return MEETING_GREETED;
}

static void introduce(struct meeting *meeting, const struct pair *pair, enum frame_type type)
{
    meeting->offer = pair_introduce(pair);
    meeting->offer.extended = meeting->wire_version > 1;
    meeting->offer.listen = meeting->listen;
    wire_put_introduction(&meeting->output, type, &meeting->offer);
}

static enum meeting_outcome link_up(struct meeting *meeting, struct pair *pair,
                                    const struct introduction *peer, const char *peer_name)
{
    if (peer->id != meeting->peer.id)
        return refuse(meeting, "it changed its id");
    /* The peer relies on the offer: it sends a fresh node no removals, and keeps the replies that
     * it holds for a node that has not served. */
    if (meeting->stage == MEETING_OFFERED &&
        (meeting->offer.serving != pair_is_serving(pair) || (meeting->offer.fresh && pair->ready)))
        return MEETING_OUTDATED;
    if (meeting->stage != MEETING_OFFERED)
        introduce(meeting, pair, FRAME_ACCEPT);
    const char *objection = terms_clock_objection(&meeting->offer, peer);
    if (objection != NULL)
        return refuse(meeting, objection);
    meeting->peer_listen = peer->listen;
    log_connection(meeting, peer_name);
    hand_to_pair(meeting, pair);
    pair_link(pair, &meeting->offer, peer, peer_name);
    return MEETING_LINKED;
}

static enum frame_type expected_frame(const struct meeting *meeting)
{
    if (meeting->stage == MEETING_HELLO)
        return FRAME_HELLO;
    return meeting->stage == MEETING_OFFERED ? FRAME_ACCEPT : FRAME_OFFER;
}

static void say_busy(struct meeting *meeting, uint32_t wait_ms)
{
    wire_put_busy(&meeting->output, &(struct busy){meeting->wire_version > 1, wait_ms});
}

static enum meeting_outcome turn_away(struct meeting *meeting, const struct pair *pair)
{
    bool is_peer = meeting->peer.id == pair->peer_id;
    say_busy(meeting, is_peer ? 0 : UINT32_MAX);
    return is_peer ? MEETING_NEEDLESS : refuse(meeting, "this node has a peer already");
}

static enum meeting_outcome take_hello(struct meeting *meeting, struct pair *pair,
                                       const struct hello *hello)
{
    uint32_t wait_ms;

    if (hello->id == pair->id)
        return MEETING_SELF;
    meeting->peer = *hello;
    meeting->stage = MEETING_INTRODUCED;
    /* A reset may have reached only one end. */
    if (pair->session.kind == LINK_TWIN && hello->id == pair->peer_id &&
        hello->lost_link == pair->session.terms.link_id)
        pair_break_link(pair, "the connection broke at its end");
    if (meeting->probe || hello->probe)
        return MEETING_NEEDLESS;
    if (!hello->newcomer || hello->id == pair->peer_id || pair_is_linked(pair) ||
        !pair_awaits_data(pair, &wait_ms))
        return MEETING_WAITS;
    say_busy(meeting, wait_ms);
    /* If this node has never served either, the other may be about to turn it away too. */
    meeting->said_busy = true;
    return pair->ready ? MEETING_EARLY : MEETING_WAITS;
}

enum meeting_outcome meeting_advance(struct meeting *meeting, struct pair *pair, bool offer_is_out,
                                     const char *peer_name)
{
    if (meeting->stage == MEETING_GREETING)
        return read_greeting(meeting, pair, offer_is_out, peer_name);

    for (;;) {
        bool may_link = pair_can_link(pair) && !offer_is_out && !meeting->said_busy;
        if (meeting->stage != MEETING_HELLO && pair_is_linked(pair))
            return turn_away(meeting, pair);
        if (meeting->stage == MEETING_INTRODUCED && pair->id < meeting->peer.id && may_link) {
            introduce(meeting, pair, FRAME_OFFER);
            meeting->stage = MEETING_OFFERED;
        }

        struct frame frame;
        size_t size;
        enum wire_outcome decoded =
            wire_decode(buffer_front(&meeting->input), buffer_length(&meeting->input),
                        WIRE_FRAME_ALLOWANCE, &frame, &size);
        if (decoded == WIRE_INCOMPLETE)
            return MEETING_WAITS;
        if (decoded == WIRE_FRAME && frame.type == FRAME_BUSY && meeting->stage != MEETING_HELLO) {
            pair_turned_away(pair, &frame.busy, meeting->peer.id);
            return MEETING_BUSY;
        }
        if (meeting->said_busy)
            return MEETING_EARLY;
        if (decoded != WIRE_FRAME || frame.type != expected_frame(meeting))
            return refuse(meeting, "its handshake is malformed");
        if (frame.type != FRAME_HELLO && !may_link)
            return MEETING_WAITS;

        buffer_consume(&meeting->input, size);
        if (frame.type != FRAME_HELLO)
            return link_up(meeting, pair, &frame.introduction, peer_name);
        enum meeting_outcome outcome = take_hello(meeting, pair, &frame.hello);
        if (outcome != MEETING_WAITS)
            return outcome;
    }
}
