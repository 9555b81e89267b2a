#include <endian.h>

#include "replication/wire/bits.h"
#include "replication/wire/wire.h"

/* A frame being written straight into a spool. */
struct writer {
    struct spool *out;
    char *start;
    char *cursor;
};

static inline void put_bytes(struct writer *writer, const void *bytes, size_t length)
{
    if (length > 0)
        memcpy(writer->cursor, bytes, length);
    writer->cursor += length;
}

static inline void put_8(struct writer *writer, unsigned number)
{
    *writer->cursor++ = (char)number;
}

static inline void put_32(struct writer *writer, uint32_t number)
{
    number = htole32(number);
    put_bytes(writer, &number, sizeof number);
}

static inline void put_64(struct writer *writer, uint64_t number)
{
    number = htole64(number);
    put_bytes(writer, &number, sizeof number);
}

static inline struct writer start_frame(struct spool *out, enum frame_type type)
{
    char *start = spool_reserve(out, WIRE_FRAME_ALLOWANCE);
    struct writer writer = {out, start, start + sizeof(uint32_t)};
    put_8(&writer, type);
    return writer;
}

/* The tail is the rest of the frame, so it needs no length of its own. */
static inline void end_frame(struct writer *writer, const char *tail, uint32_t length,
                             struct blob *blob)
{
    size_t size = (size_t)(writer->cursor - writer->start);
    writer->cursor = writer->start;
    put_32(writer, (uint32_t)(size - WIRE_HEADER_SIZE) + length);
    spool_commit(writer->out, size);
    spool_append_value(writer->out, tail, length, blob);
}

static inline unsigned bit_if(bool condition, unsigned bit)
{
    return condition ? bit : 0;
}

void wire_put_greeting(struct spool *out, bool tls)
{
    spool_print(out, GREETING_NAME "%d %s\r\n", WIRE_VERSION, tls ? "tls" : "plain");
}

void wire_put_witness_greeting(struct spool *out, bool tls)
{
    spool_print(out, WITNESS_GREETING_NAME "%d %s\r\n", WIRE_WITNESS_VERSION,
                tls ? "tls" : "plain");
}

void wire_put_empty(struct spool *out, enum frame_type type)
{
    struct writer writer = start_frame(out, type);
    end_frame(&writer, NULL, 0, NULL);
}

void wire_put_hello(struct spool *out, const struct hello *hello)
{
    struct writer writer = start_frame(out, FRAME_HELLO);
    put_64(&writer, hello->id);
    if (hello->extended) {
        put_64(&writer, hello->lost_link);
        put_8(&writer, bit_if(hello->newcomer, HELLO_NEWCOMER) | bit_if(hello->probe, HELLO_PROBE));
    }
    end_frame(&writer, NULL, 0, NULL);
}

void wire_put_busy(struct spool *out, const struct busy *busy)
{
    struct writer writer = start_frame(out, FRAME_BUSY);
    if (busy->extended)
        put_32(&writer, busy->wait_ms);
    end_frame(&writer, NULL, 0, NULL);
}

static void put_address(struct writer *writer, const struct address *address)
{
    const void *host = NULL;
    size_t length = address->length > 0 ? address_host(address, &host) : 0;

    put_32(writer, length > 0 ? address_port(address) : 0);
    put_8(writer, (unsigned)length);
    put_bytes(writer, host, length);
}

void wire_put_node_info(struct spool *out, enum frame_type type, const struct node_info *own)
{
    struct writer writer = start_frame(out, type);
    put_64(&writer, own->id);
    put_64(&writer, own->pairing_id);
    put_64(&writer, own->lineage);
    put_64(&writer, own->term);
    put_64(&writer, own->uptime_ms);
    put_64(&writer, own->clock_ms);
    put_64(&writer, own->has);
    put_64(&writer, own->memory_limit);
    put_32(&writer, own->item_size_max);
    put_32(&writer, own->timeout_ms);
    put_8(&writer, bit_if(own->serving, NODE_SERVING) | bit_if(own->fresh, NODE_FRESH) |
                       bit_if(own->sync, NODE_SYNC) | bit_if(own->refuses_when_full, NODE_REFUSES));
    if (own->extended) {
        put_8(&writer, bit_if(own->is_slave, EXTENSION_SLAVE) |
                           bit_if(own->may_be_old, EXTENSION_MAY_BE_OLD) |
                           bit_if(own->witness, EXTENSION_WITNESS) |
                           bit_if(own->sole, EXTENSION_SOLE) |
                           bit_if(own->refused, EXTENSION_REFUSED) |
                           bit_if(own->has_history, EXTENSION_HISTORY));
        put_64(&writer, own->executed);
        put_address(&writer, &own->listen);
    }
    end_frame(&writer, NULL, 0, NULL);
}

static inline enum frame_type type_of(const struct change *change)
{
    if (change->kind == CHANGE_PUT)
        return FRAME_PUT;
    return change->kind == CHANGE_REMOVE ? FRAME_REMOVE : FRAME_FLUSH;
}

static inline void end_with_change(struct writer *writer, const struct change *change)
{
    const struct entry *entry = &change->entry;

    if (change->kind == CHANGE_FLUSH) {
        put_64(writer, change->flush.floor);
        put_64(writer, change->flush.version);
        put_32(writer, change->flush.due);
        end_frame(writer, NULL, 0, NULL);
        return;
    }
    put_64(writer, entry->version);
    put_8(writer, entry->key_length);
    put_bytes(writer, entry->key, entry->key_length);
    if (change->kind == CHANGE_REMOVE) {
        end_frame(writer, NULL, 0, NULL);
        return;
    }
    put_32(writer, entry->expiry);
    put_8(writer, entry->heat | bit_if(entry->flags != 0, PUT_HAS_FLAGS) |
                      bit_if(entry->has_cas, PUT_HAS_CAS) | bit_if(entry->stale, PUT_STALE) |
                      bit_if(entry->won, PUT_WON) | bit_if(entry->binary_key, PUT_BINARY_KEY) |
                      bit_if(entry->patch.base != 0, PUT_PATCH));
    if (entry->flags != 0)
        put_32(writer, entry->flags);
    if (entry->has_cas)
        put_64(writer, entry->cas);
    if (entry->patch.base == 0) {
        end_frame(writer, entry->value, entry->value_length, entry->blob);
        return;
    }
    put_32(writer, entry->value_length);
    put_64(writer, entry->patch.base);
    put_8(writer, entry->patch.prepends);
    end_frame(writer, entry->patch.added, entry->patch.added_length, NULL);
}

void wire_put_change(struct spool *out, const struct change *change)
{
    struct writer writer = start_frame(out, type_of(change));
    end_with_change(&writer, change);
}

void wire_put_begin(struct spool *out, const struct lost_tombstones *lost)
{
    struct writer writer = start_frame(out, FRAME_BEGIN);
    put_64(&writer, lost->version);
    end_frame(&writer, lost->filter, lost->filter_length, NULL);
}

void wire_put_lost(struct spool *out, const struct lost_tombstones *piece)
{
    struct writer writer = start_frame(out, FRAME_LOST);
    put_64(&writer, piece->floor);
    put_32(&writer, piece->whole_length);
    put_64(&writer, piece->version);
    end_frame(&writer, piece->filter, piece->filter_length, NULL);
}

void wire_put_batch(struct spool *out, const struct batch *batch)
{
    struct writer writer = start_frame(out, FRAME_BATCH);
    put_64(&writer, batch->version);
    put_64(&writer, batch->answers);
    end_frame(&writer, NULL, 0, NULL);
}

void wire_put_switch(struct spool *out, enum switch_step step)
{
    struct writer writer = start_frame(out, FRAME_SWITCH);
    put_8(&writer, step);
    end_frame(&writer, NULL, 0, NULL);
}

void wire_put_status(struct spool *out, const struct link_status *status)
{
    struct writer writer = start_frame(out, FRAME_STATUS);
    put_64(&writer, status->clock_ms);
    put_64(&writer, status->mark);
    put_64(&writer, status->has);
    put_64(&writer, status->answers);
    put_8(&writer, status->percent);
    put_8(&writer, bit_if(status->paired, LINK_PAIRED) |
                       bit_if(status->wants_reply, LINK_WANTS_REPLY) |
                       bit_if(status->leases, LINK_LEASES));
    if (status->extended)
        put_64(&writer, status->last_removal);
    if (status->leases) {
        put_64(&writer, status->asked_ms);
        put_64(&writer, status->echoed_ms);
    }
    end_frame(&writer, NULL, 0, NULL);
}

void wire_put_forward(struct spool *out, uint64_t ticket, const struct command *command)
{
    struct writer writer = start_frame(out, FRAME_FORWARD);
    put_64(&writer, ticket);
    put_8(&writer, command->operation);
    put_32(&writer, command->options);
    put_32(&writer, command->flags);
    put_64(&writer, (uint64_t)command->expiry);
    if (command->options & WITH_CAS)
        put_64(&writer, command->cas);
    if (command->options & WITH_NEW_CAS)
        put_64(&writer, command->new_cas);
    if (command->options & WITH_CREATE) {
        put_64(&writer, (uint64_t)command->create_expiry);
        put_64(&writer, command->initial);
    }
    if (command->options & WITH_RECACHE)
        put_64(&writer, (uint64_t)command->recache_expiry);
    if (command->operation == OPERATION_INCREMENT || command->operation == OPERATION_DECREMENT)
        put_64(&writer, command->delta);
    if (command->operation != OPERATION_FLUSH) {
        put_8(&writer, command->key_length);
        put_bytes(&writer, command->key, command->key_length);
    }
    end_frame(&writer, command->value, command->value_length, command->blob);
}

void wire_put_answer(struct spool *out, uint64_t ticket, const struct answer *answer,
                     const struct change *state)
{
    const struct result *result = &answer->result;
    struct writer writer = start_frame(out, FRAME_ANSWER);

    put_64(&writer, ticket);
    put_8(&writer, result->status);
    put_8(&writer,
          bit_if(answer->with_value, ANSWER_WITH_VALUE) | bit_if(result->fetched, ANSWER_FETCHED) |
              bit_if(result->created, ANSWER_CREATED) | bit_if(result->won, ANSWER_WON) |
              bit_if(result->already_won, ANSWER_ALREADY_WON) |
              bit_if(result->expired, ANSWER_EXPIRED) | bit_if(result->flushed, ANSWER_FLUSHED) |
              bit_if(answer->echoes, ANSWER_ECHOES));
    put_8(&writer, result->slab_class);
    put_64(&writer, result->cas);
    put_64(&writer, result->number);
    put_32(&writer, (uint32_t)(result->ttl + 1));
    put_32(&writer, (uint32_t)(result->old_ttl + 1));
    put_32(&writer, result->idle_seconds);
    put_32(&writer, result->size);
    if (!answer->stateless) {
        struct change change = *state;
        if (answer->echoes) {
            change.entry.blob = NULL;
            change.entry.value_length = 0;
        }
        put_8(&writer, type_of(state));
        end_with_change(&writer, &change);
        return;
    }
    put_8(&writer, NO_STATE);
    put_32(&writer, result->flags);
    put_32(&writer, result->value_length);
    put_8(&writer, bit_if(result->stale, PUT_STALE) | bit_if(result->binary_key, PUT_BINARY_KEY));
    end_frame(&writer, NULL, 0, NULL);
}

void wire_put_hints(struct spool *out, const char *keys, uint32_t length)
{
    struct writer writer = start_frame(out, FRAME_HINTS);
    end_frame(&writer, keys, length, NULL);
}

void wire_put_vote_request(struct spool *out, const struct vote_request *request)
{
    struct writer writer = start_frame(out, FRAME_VOTE_REQUEST);
    put_64(&writer, request->nonce);
    put_64(&writer, request->node);
    put_64(&writer, request->epoch);
    put_64(&writer, request->link_id);
    put_8(&writer, request->claim);
    put_8(&writer, bit_if(request->has_history, REQUEST_HISTORY));
    end_frame(&writer, NULL, 0, NULL);
}

void wire_put_vote(struct spool *out, const struct vote *vote)
{
    struct writer writer = start_frame(out, FRAME_VOTE);
    put_64(&writer, vote->nonce);
    put_64(&writer, vote->epoch);
    put_8(&writer, bit_if(vote->granted, VOTE_GRANTED) | bit_if(vote->named, VOTE_NAMED) |
                       bit_if(vote->early, VOTE_EARLY));
    end_frame(&writer, NULL, 0, NULL);
}
