#include "replication/meeting.h"

#include "replication/repcached.h"

void meeting_start(struct meeting *meeting, const struct pair *pair, bool dialled)
{
    meeting->dialled = dialled;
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
    if (meeting->dialled && repcached_recognises(line, length))
        return meet_repcached(meeting, pair, offer_is_out, peer_name);
    if (!wire_decode_greeting(line, length, &tls))
        return refuse(meeting, no_greeting);
    if (tls != (pair->options.secret != NULL))
        return refuse(meeting, tls ? "it has a peer secret and this node has none"
                                   : "this node has a peer secret and it has none");

    buffer_consume(&meeting->input, (size_t)(end - line) + 1);
    meeting->stage = MEETING_HELLO;
    wire_put_hello(&meeting->output, pair->id);
    return MEETING_GREETED;
}

static enum meeting_outcome link_up(struct meeting *meeting, struct pair *pair,
                                    const struct introduction *peer, const char *peer_name)
{
    if (peer->id != meeting->peer_id)
        return refuse(meeting, "it changed its id");
    /* The peer sends no removals to a node that offered itself as fresh. */
    if (meeting->stage == MEETING_OFFERED && meeting->offer.fresh && pair->ready)
        return MEETING_OUTDATED;
    if (meeting->stage != MEETING_OFFERED) {
        meeting->offer = pair_introduce(pair);
        wire_put_introduction(&meeting->output, FRAME_ACCEPT, &meeting->offer);
    }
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

static enum meeting_outcome turn_away(struct meeting *meeting, const struct pair *pair)
{
    wire_put_empty(&meeting->output, FRAME_BUSY);
    return meeting->peer_id == pair->peer_id ? MEETING_SPARE
                                             : refuse(meeting, "this node has a peer already");
}

enum meeting_outcome meeting_advance(struct meeting *meeting, struct pair *pair, bool offer_is_out,
                                     const char *peer_name)
{
    if (meeting->stage == MEETING_GREETING)
        return read_greeting(meeting, pair, offer_is_out, peer_name);

    for (;;) {
        bool may_link = pair_can_link(pair) && !offer_is_out;
        if (meeting->stage != MEETING_HELLO && pair_is_linked(pair))
            return turn_away(meeting, pair);
        if (meeting->stage == MEETING_INTRODUCED && pair->id < meeting->peer_id && may_link) {
            meeting->offer = pair_introduce(pair);
            wire_put_introduction(&meeting->output, FRAME_OFFER, &meeting->offer);
            meeting->stage = MEETING_OFFERED;
        }

        struct frame frame;
        size_t size;
        enum wire_outcome outcome =
            wire_decode(buffer_front(&meeting->input), buffer_length(&meeting->input),
                        WIRE_FRAME_ALLOWANCE, &frame, &size);
        if (outcome == WIRE_INCOMPLETE)
            return MEETING_WAITS;
        if (outcome == WIRE_FRAME && frame.type == FRAME_BUSY)
            return MEETING_BUSY;
        if (outcome != WIRE_FRAME || frame.type != expected_frame(meeting))
            return refuse(meeting, "its handshake is malformed");
        if (frame.type != FRAME_HELLO && !may_link)
            return MEETING_WAITS;

        buffer_consume(&meeting->input, size);
        if (frame.type != FRAME_HELLO)
            return link_up(meeting, pair, &frame.introduction, peer_name);
        if (frame.number == pair->id)
            return MEETING_SELF;
        meeting->peer_id = frame.number;
        meeting->stage = MEETING_INTRODUCED;
    }
}
