/* Nothing here trusts the bytes: a frame that decodes is safe to hand to the store. */
#include <endian.h>
#include <netinet/in.h>

#include "base/memory.h"
#include "replication/wire/bits.h"
#include "replication/wire/wire.h"

#define FORWARDED_OPTIONS (((WITH_WHOLE_ITEM << 1) - 1) & ~WITH_IMPORTED)

/* A read past the end gives zeros and fails the frame. */
struct reader {
    const char *cursor;
    const char *end;
    bool failed;
};

static inline void require(struct reader *reader, bool condition)
{
    reader->failed |= !condition;
}

static inline const char *get_bytes(struct reader *reader, size_t length)
{
    static const char zeros[UINT8_MAX + 1];
    if ((size_t)(reader->end - reader->cursor) < length) {
        reader->failed = true;
        return zeros;
    }
    reader->cursor += length;
    return reader->cursor - length;
}

static inline uint8_t get_8(struct reader *reader)
{
    return (uint8_t)*get_bytes(reader, 1);
}

static inline uint32_t get_32(struct reader *reader)
{
    uint32_t number;
    memcpy(&number, get_bytes(reader, sizeof number), sizeof number);
    return le32toh(number);
}

static inline uint64_t get_64(struct reader *reader)
{
    uint64_t number;
    memcpy(&number, get_bytes(reader, sizeof number), sizeof number);
    return le64toh(number);
}

static inline uint64_t get_below(struct reader *reader, uint64_t limit)
{
    uint64_t number = get_64(reader);
    require(reader, number < limit);
    return number;
}

static inline const char *get_key(struct reader *reader, uint8_t *length)
{
    *length = get_8(reader);
    require(reader, *length > 0 && *length <= KEY_MAX_LENGTH);
    return get_bytes(reader, *length);
}

static inline const char *get_tail(struct reader *reader, uint32_t *length)
{
    *length = (uint32_t)(reader->end - reader->cursor);
    return get_bytes(reader, *length);
}

/* Whether the frame goes on with this many bytes of version 2. */
static bool is_extended(const struct reader *reader, size_t length)
{
    return (size_t)(reader->end - reader->cursor) >= length;
}

static void get_hello(struct reader *reader, struct hello *hello)
{
    *hello = (struct hello){.id = get_64(reader)};
    hello->extended = is_extended(reader, sizeof(uint64_t) + 1);
    if (!hello->extended)
        return;
    hello->lost_link = get_64(reader);
    uint8_t bits = get_8(reader);
    hello->newcomer = bits & HELLO_NEWCOMER;
    hello->probe = bits & HELLO_PROBE;
}

static void get_address(struct reader *reader, struct address *address)
{
    uint32_t port = get_32(reader);
    uint8_t length = get_8(reader);
    const char *host = get_bytes(reader, length);

    if (length == sizeof(struct in_addr) || length == sizeof(struct in6_addr))
        *address = address_from_host(host, length, (uint16_t)port);
    require(reader, port <= UINT16_MAX && (length == 0 || address->length > 0));
}

static void get_node_info(struct reader *reader, struct node_info *peer)
{
    *peer = (struct node_info){.id = get_64(reader)};
    peer->pairing_id = get_64(reader);
    peer->lineage = get_64(reader);
    peer->term = get_below(reader, VERSION_LIMIT);
    peer->uptime_ms = get_64(reader);
    peer->clock_ms = get_below(reader, WIRE_CLOCK_LIMIT);
    peer->has = get_below(reader, VERSION_LIMIT);
    peer->memory_limit = get_64(reader);
    peer->item_size_max = get_32(reader);
    peer->timeout_ms = get_32(reader);
    require(reader, peer->item_size_max <= STORE_ITEM_SIZE_LIMIT && peer->timeout_ms > 0);

    uint8_t bits = get_8(reader);
    peer->serving = bits & NODE_SERVING;
    peer->fresh = bits & NODE_FRESH;
    peer->sync = bits & NODE_SYNC;
    peer->refuses_when_full = bits & NODE_REFUSES;

    peer->extended = is_extended(reader, 1 + sizeof(uint64_t) + sizeof(uint32_t) + 1);
    if (!peer->extended)
        return;
    bits = get_8(reader);
    peer->is_slave = bits & EXTENSION_SLAVE;
    peer->may_be_old = bits & EXTENSION_MAY_BE_OLD;
    peer->witness = bits & EXTENSION_WITNESS;
    peer->sole = bits & EXTENSION_SOLE;
    peer->refused = bits & EXTENSION_REFUSED;
    peer->has_history = bits & EXTENSION_HISTORY;
    peer->executed = get_64(reader);
    get_address(reader, &peer->listen);
}

static void get_patch(struct reader *reader, struct entry *entry)
{
    struct patch *patch = &entry->patch;
    uint32_t length;

    entry->value_length = get_32(reader);
    patch->base = get_below(reader, VERSION_LIMIT);
    patch->prepends = get_8(reader) != 0;
    patch->added = get_tail(reader, &length);
    patch->added_length = (uint16_t)length;
    require(reader, patch->base != 0 && length < BLOB_MIN_LENGTH);
}

static inline void get_change(struct reader *reader, unsigned type, struct change *change)
{
    struct entry *entry = &change->entry;

    if (type == FRAME_FLUSH) {
        change->kind = CHANGE_FLUSH;
        change->flush.floor = get_below(reader, VERSION_LIMIT);
        change->flush.version = get_below(reader, VERSION_LIMIT);
        change->flush.due = get_32(reader);
        return;
    }
    require(reader, type == FRAME_PUT || type == FRAME_REMOVE);
    change->kind = type == FRAME_PUT ? CHANGE_PUT : CHANGE_REMOVE;
    *entry = (struct entry){.version = get_below(reader, VERSION_LIMIT)};
    entry->key = get_key(reader, &entry->key_length);
    if (type != FRAME_PUT)
        return;

    entry->expiry = get_32(reader);
    uint8_t bits = get_8(reader);
    entry->heat = bits & PUT_HEAT;
    entry->has_cas = bits & PUT_HAS_CAS;
    entry->stale = bits & PUT_STALE;
    entry->won = bits & PUT_WON;
    entry->binary_key = bits & PUT_BINARY_KEY;
    entry->flags = bits & PUT_HAS_FLAGS ? get_32(reader) : 0;
    entry->cas = entry->has_cas ? get_64(reader) : entry->version;
    if (bits & PUT_PATCH)
        get_patch(reader, entry);
    else
        entry->value = get_tail(reader, &entry->value_length);
}

static void get_lost(struct reader *reader, unsigned type, struct lost_tombstones *lost)
{
    *lost = (struct lost_tombstones){0};
    if (type == FRAME_LOST) {
        lost->floor = get_below(reader, VERSION_LIMIT);
        lost->whole_length = get_32(reader);
    }
    lost->version = get_below(reader, VERSION_LIMIT);
    lost->filter = get_tail(reader, &lost->filter_length);
    require(reader, lost->filter_length <= WIRE_TAIL_MAX && lost->whole_length <= WIRE_FILTER_MAX);
}

static void get_status(struct reader *reader, struct link_status *status)
{
    status->clock_ms = get_below(reader, WIRE_CLOCK_LIMIT);
    status->mark = get_below(reader, VERSION_LIMIT);
    status->has = get_below(reader, VERSION_LIMIT);
    status->answers = get_64(reader);
    status->percent = get_8(reader);
    require(reader, status->percent <= 100);

    uint8_t bits = get_8(reader);
    status->paired = bits & LINK_PAIRED;
    status->wants_reply = bits & LINK_WANTS_REPLY;
    status->extended = is_extended(reader, sizeof(uint64_t));
    status->last_removal = status->extended ? get_below(reader, VERSION_LIMIT) : 0;
    status->leases = bits & LINK_LEASES;
    status->asked_ms = status->leases ? get_64(reader) : 0;
    status->echoed_ms = status->leases ? get_64(reader) : 0;
}

static void get_vote_request(struct reader *reader, struct vote_request *request)
{
    request->nonce = get_64(reader);
    request->node = get_64(reader);
    request->epoch = get_below(reader, VERSION_LIMIT);
    request->link_id = get_64(reader);
    uint8_t claim = get_8(reader);
    request->claim = claim;
    request->has_history = get_8(reader) & REQUEST_HISTORY;
    require(reader, request->node != 0 && claim < CLAIM_COUNT);
}

static void get_vote(struct reader *reader, struct vote *vote)
{
    vote->nonce = get_64(reader);
    vote->epoch = get_below(reader, VERSION_LIMIT);
    uint8_t bits = get_8(reader);
    vote->granted = bits & VOTE_GRANTED;
    vote->named = bits & VOTE_NAMED;
    vote->early = bits & VOTE_EARLY;
}

static void get_command(struct reader *reader, struct command *command)
{
    uint8_t operation = get_8(reader);
    uint32_t options = get_32(reader);

    require(reader, operation < OPERATION_COUNT && (options & ~FORWARDED_OPTIONS) == 0);
    *command = (struct command){.operation = operation, .options = (uint16_t)options};
    command->flags = get_32(reader);
    command->expiry = (int64_t)get_64(reader);
    if (options & WITH_CAS)
        command->cas = get_64(reader);
    if (options & WITH_NEW_CAS)
        command->new_cas = get_64(reader);
    if (options & WITH_CREATE) {
        command->create_expiry = (int64_t)get_64(reader);
        command->initial = get_64(reader);
    }
    if (options & WITH_RECACHE)
        command->recache_expiry = (int64_t)get_64(reader);
    if (operation == OPERATION_INCREMENT || operation == OPERATION_DECREMENT)
        command->delta = get_64(reader);
    if (operation != OPERATION_FLUSH)
        command->key = get_key(reader, &command->key_length);
    if (operation >= OPERATION_SET && operation <= OPERATION_PREPEND)
        command->value = get_tail(reader, &command->value_length);
}

static void get_answer(struct reader *reader, struct answer *answer, struct change *state)
{
    struct result *result = &answer->result;

    *result = (struct result){.status = get_8(reader)};
    uint8_t bits = get_8(reader);
    answer->with_value = bits & ANSWER_WITH_VALUE;
    answer->echoes = bits & ANSWER_ECHOES;
    result->fetched = bits & ANSWER_FETCHED;
    result->created = bits & ANSWER_CREATED;
    result->won = bits & ANSWER_WON;
    result->already_won = bits & ANSWER_ALREADY_WON;
    result->expired = bits & ANSWER_EXPIRED;
    result->flushed = bits & ANSWER_FLUSHED;
    result->slab_class = get_8(reader);
    result->cas = get_64(reader);
    result->number = get_64(reader);
    result->ttl = (int64_t)get_32(reader) - 1;
    result->old_ttl = (int64_t)get_32(reader) - 1;
    result->idle_seconds = get_32(reader);
    result->size = get_32(reader);
    require(reader, result->status < STATUS_COUNT && result->slab_class < STORE_CLASS_LIMIT);

    uint8_t type = get_8(reader);
    answer->stateless = type == NO_STATE;
    if (answer->stateless) {
        result->flags = get_32(reader);
        result->value_length = get_32(reader);
        bits = get_8(reader);
        result->stale = bits & PUT_STALE;
        result->binary_key = bits & PUT_BINARY_KEY;
        require(reader, !answer->with_value);
        return;
    }
    get_change(reader, type, state);
    require(reader, !answer->echoes || (state->kind == CHANGE_PUT && state->entry.patch.base == 0 &&
                                        !answer->with_value));
    if (state->kind == CHANGE_PUT && result->status == STATUS_OK) {
        result->value = state->entry.value;
        result->value_length = state->entry.value_length;
        result->flags = state->entry.flags;
        result->stale = state->entry.stale;
        result->binary_key = state->entry.binary_key;
    }
}

static void get_hints(struct reader *reader, struct frame *frame)
{
    struct reader keys = *reader;
    uint8_t length;

    frame->hints.keys = get_tail(reader, &frame->hints.length);
    while (keys.cursor < keys.end && !keys.failed)
        get_key(&keys, &length);
    require(reader, !keys.failed && frame->hints.length <= WIRE_HINTS_MAX);
}

/* Bytes left over in a frame without a tail are fields of a later version. */
static inline void get_body(struct reader *reader, struct frame *frame)
{
    switch (frame->type) {
    case FRAME_PUT:
    case FRAME_REMOVE:
    case FRAME_FLUSH:
        get_change(reader, frame->type, &frame->change);
        break;
    case FRAME_FORWARD:
        frame->number = get_64(reader);
        get_command(reader, &frame->command);
        break;
    case FRAME_ANSWER:
        frame->number = get_64(reader);
        get_answer(reader, &frame->answer, &frame->change);
        break;
    case FRAME_HELLO:
        get_hello(reader, &frame->hello);
        break;
    case FRAME_BUSY:
        frame->busy.extended = is_extended(reader, sizeof(uint32_t));
        frame->busy.wait_ms = frame->busy.extended ? get_32(reader) : 0;
        break;
    case FRAME_SWITCH:
        frame->switch_step = get_8(reader);
        require(reader, frame->switch_step >= SWITCH_ASK && frame->switch_step <= SWITCH_DONE);
        break;
    case FRAME_BATCH:
        frame->batch.version = get_below(reader, VERSION_LIMIT);
        frame->batch.answers = get_64(reader);
        break;
    case FRAME_OFFER:
    case FRAME_ACCEPT:
        get_node_info(reader, &frame->node);
        break;
    case FRAME_BEGIN:
    case FRAME_LOST:
        get_lost(reader, frame->type, &frame->lost);
        break;
    case FRAME_STATUS:
        get_status(reader, &frame->status);
        break;
    case FRAME_HINTS:
        get_hints(reader, frame);
        break;
    case FRAME_VOTE_REQUEST:
        get_vote_request(reader, &frame->vote_request);
        break;
    case FRAME_VOTE:
        get_vote(reader, &frame->vote);
        break;
    case FRAME_END:
    case FRAME_HANDOVER:
    case FRAME_OPTIONAL:
        break;
    default:
        reader->failed = true;
    }
}

enum wire_outcome wire_decode(const char *bytes, size_t length, size_t body_limit,
                              struct frame *frame, size_t *size)
{
    *size = WIRE_HEADER_SIZE;
    if (length < WIRE_HEADER_SIZE)
        return WIRE_INCOMPLETE;

    struct reader reader = {bytes, bytes + length, false};
    uint32_t body_length = get_32(&reader);
    uint8_t type = get_8(&reader);
    if (body_length > body_limit)
        return WIRE_TOO_LONG;
    *size += body_length;
    if (length < *size)
        return WIRE_INCOMPLETE;

    reader.end = bytes + *size;
    frame->type = type < FRAME_OPTIONAL ? type : FRAME_OPTIONAL;
    get_body(&reader, frame);
    return reader.failed ? WIRE_MALFORMED : WIRE_FRAME;
}

static bool skip_word(struct reader *reader, const char *word)
{
    size_t length = strlen(word);
    if ((size_t)(reader->end - reader->cursor) < length ||
        memcmp(reader->cursor, word, length) != 0)
        return false;
    reader->cursor += length;
    return true;
}

/* Any version from 1 up will do: a later node falls back to ours. */
static unsigned decode_greeting(const char *line, size_t length, const char *name,
                                unsigned own_version, bool *tls)
{
    struct reader reader = {line, line + length, false};
    unsigned version = 0;

    if (!skip_word(&reader, name) || skip_word(&reader, "0"))
        return 0;
    for (; reader.cursor < reader.end && *reader.cursor >= '0' && *reader.cursor <= '9';
         reader.cursor++)
        version = SMALLER(version * 10 + (unsigned)(*reader.cursor - '0'), own_version);
    *tls = skip_word(&reader, " tls");
    bool has_mode = *tls || skip_word(&reader, " plain");
    return has_mode && (reader.cursor == reader.end || *reader.cursor == ' ') ? version : 0;
}

unsigned wire_decode_greeting(const char *line, size_t length, bool *tls)
{
    return decode_greeting(line, length, GREETING_NAME, WIRE_VERSION, tls);
}

unsigned wire_decode_witness_greeting(const char *line, size_t length, bool *tls)
{
    return decode_greeting(line, length, WITNESS_GREETING_NAME, WIRE_WITNESS_VERSION, tls);
}
