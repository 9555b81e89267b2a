/* The inverse of wire_decode, for the wire's suite and its fuzzer. */
#ifndef TESTS_UNIT_FRAMES_H
#define TESTS_UNIT_FRAMES_H

#include "replication/wire/wire.h"

/* The caller frees the bytes. */
static inline struct buffer frame_bytes(const struct frame *frame)
{
    struct spool out = {0};
    struct buffer bytes = {0};

    switch (frame->type) {
    case FRAME_HELLO:
        wire_put_hello(&out, &frame->hello);
        break;
    case FRAME_BUSY:
        wire_put_busy(&out, &frame->busy);
        break;
    case FRAME_LOST:
        wire_put_lost(&out, &frame->lost);
        break;
    case FRAME_SWITCH:
        wire_put_switch(&out, frame->switch_step);
        break;
    case FRAME_BATCH:
        wire_put_batch(&out, &frame->batch);
        break;
    case FRAME_OFFER:
    case FRAME_ACCEPT:
        wire_put_node_info(&out, frame->type, &frame->node);
        break;
    case FRAME_PUT:
    case FRAME_REMOVE:
    case FRAME_FLUSH:
        wire_put_change(&out, &frame->change);
        break;
    case FRAME_BEGIN:
        wire_put_begin(&out, &frame->lost);
        break;
    case FRAME_STATUS:
        wire_put_status(&out, &frame->status);
        break;
    case FRAME_FORWARD:
        wire_put_forward(&out, frame->number, &frame->command);
        break;
    case FRAME_ANSWER:
        wire_put_answer(&out, frame->number, &frame->answer, &frame->change);
        break;
    case FRAME_HINTS:
        wire_put_hints(&out, frame->hints.keys, frame->hints.length);
        break;
    case FRAME_VOTE_REQUEST:
        wire_put_vote_request(&out, &frame->vote_request);
        break;
    case FRAME_VOTE:
        wire_put_vote(&out, &frame->vote);
        break;
    default:
        wire_put_empty(&out, frame->type);
    }
    spool_drain(&out, &bytes, SIZE_MAX);
    spool_free(&out);
    return bytes;
}

#endif
