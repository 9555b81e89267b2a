#include "replication/core/witness.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/memory.h"

#define RECORD_PREFIX "twincached-witness 1"

static bool names(const struct witness_record *record, uint64_t node)
{
    return record->nodes[0] == node || record->nodes[1] == node;
}

/* A claim made before the last change is void: the node may have served alone since. */
static bool is_current(const struct witness_record *record, const struct vote_request *request)
{
    return record->epoch == 0 || request->epoch == record->epoch;
}

/* A blank record belongs to a new pair, or has been lost. Any node with a past shows the latter. */
static bool may_go_alone(const struct witness_state *state, const struct vote_request *request,
                         uint64_t uptime_ms)
{
    if (state->record.epoch != 0)
        return names(&state->record, request->node);
    return !state->has_seen_history && uptime_ms >= WITNESS_LISTEN_MS;
}

static bool is_other_half(const struct witness_state *state, const struct vote_request *request)
{
    const struct vote_request *half = &state->half;
    return half->claim == CLAIM_PAIRED && half->link_id == request->link_id &&
           half->node != request->node && is_current(&state->record, half);
}

struct witness_record witness_decide(struct witness_state *state,
                                     const struct vote_request *request, uint64_t uptime_ms,
                                     struct vote *vote)
{
    struct witness_record record = state->record;
    struct witness_record next = {LARGER(record.epoch, request->epoch) + 1, {request->node, 0}};

    state->has_seen_history |= request->has_history || request->epoch != 0;
    *vote = (struct vote){.nonce = request->nonce};
    if (request->claim == CLAIM_PAIRED && is_current(&record, request)) {
        next.nodes[1] = state->half.node;
        if (is_other_half(state, request) &&
            !(names(&record, next.nodes[0]) && names(&record, next.nodes[1])))
            record = next;
        state->half = *request;
        vote->granted = names(&record, request->node) && record.nodes[1] != 0;
    } else if (request->claim == CLAIM_ALONE) {
        vote->granted = may_go_alone(state, request, uptime_ms);
        vote->early = !vote->granted && record.epoch == 0 && !state->has_seen_history;
        /* A node that missed the answer gets it again, however slow the disk is. */
        bool is_repeated = record.nodes[1] == 0 && request->epoch < record.epoch;
        if (vote->granted && !is_repeated)
            record = next;
    } else if (request->claim == CLAIM_FORCED && is_current(&record, request)) {
        vote->granted = true;
        record = next;
    }
    vote->epoch = record.epoch;
    vote->named = names(&record, request->node);
    return record;
}

size_t witness_record_format(const struct witness_record *record, char text[WITNESS_RECORD_SIZE])
{
    size_t length = (size_t)snprintf(text, WITNESS_RECORD_SIZE,
                                     RECORD_PREFIX " %016" PRIx64 " %016" PRIx64 " %016" PRIx64,
                                     record->epoch, record->nodes[0], record->nodes[1]);
    uint64_t checksum = XXH3_64bits(text, length);
    return length + (size_t)snprintf(text + length, WITNESS_RECORD_SIZE - length,
                                     " %016" PRIx64 "\n", checksum);
}

bool witness_record_parse(const char *text, size_t length, struct witness_record *record)
{
    char copy[WITNESS_RECORD_SIZE] = "";
    char *cursor = copy + strlen(RECORD_PREFIX);

    memcpy(copy, text, SMALLER(length, sizeof copy - 1));
    record->epoch = strtoull(cursor, &cursor, 16);
    record->nodes[0] = strtoull(cursor, &cursor, 16);
    record->nodes[1] = strtoull(cursor, &cursor, 16);
    return witness_record_format(record, copy) == length && memcmp(copy, text, length) == 0;
}
