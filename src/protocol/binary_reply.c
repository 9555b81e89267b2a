/* Responses of the binary protocol. */
#include <endian.h>

#include "protocol/output.h"

struct response {
    uint64_t cas;
    size_t value_length;
    size_t key_length;
    uint8_t extras_length;
    enum packet_status status;
};

static inline char *put_header(char *out, const struct request *request, struct response response)
{
    size_t body_length = response.extras_length + response.key_length + response.value_length;
    struct packet_header header = {
        .magic = MAGIC_RESPONSE,
        .opcode = request->opcode,
        .key_length = htobe16((uint16_t)response.key_length),
        .extras_length = response.extras_length,
        .status = htobe16(response.status),
        .body_length = htobe32((uint32_t)body_length),
        .opaque = request->opaque,
        .cas = htobe64(response.cas),
    };

    return put_bytes(out, &header, sizeof header);
}

void write_packet(const struct request *request, enum packet_status status, struct word key,
                  struct word value, struct spool *spool)
{
    struct response response = {
        .status = status,
        .key_length = key.length,
        .value_length = value.length,
    };
    char *out = spool_reserve(spool, sizeof(struct packet_header) + key.length + value.length);

    out = put_bytes(put_header(out, request, response), key.bytes, key.length);
    commit_up_to(spool, put_bytes(out, value.bytes, value.length));
}

static bool returns_key(const struct request *request)
{
    return request->opcode == OPCODE_GETK || request->opcode == OPCODE_GETKQ ||
           request->opcode == OPCODE_GATK || request->opcode == OPCODE_GATKQ;
}

static void reply_hit(const struct request *request, const struct result *result,
                      struct spool *spool)
{
    bool with_value = (request->command.options & WITH_VALUE) != 0;
    uint32_t flags = htobe32(result->flags);
    struct response response = {
        .cas = result->cas,
        .extras_length = sizeof flags,
        .key_length = returns_key(request) ? request->command.key_length : 0,
        .value_length = with_value ? result->value_length : 0,
    };
    char *out =
        spool_reserve(spool, sizeof(struct packet_header) + sizeof flags + response.key_length +
                                 (with_value ? value_room(result) : 0));

    out = put_bytes(put_header(out, request, response), &flags, sizeof flags);
    if (response.key_length > 0)
        out = put_request_key(out, request);
    commit_up_to(spool, with_value ? put_value(out, result, spool) : out);
}

static void reply_miss(const struct request *request, struct spool *spool)
{
    if (returns_key(request))
        write_packet(request, PACKET_NOT_FOUND, request_key(request), (struct word){0}, spool);
    else
        write_fixed(request, FIXED_NOT_FOUND, spool);
}

static void reply_change(const struct request *request, const struct result *result,
                         struct spool *spool)
{
    enum operation operation = request->command.operation;
    bool counts = operation == OPERATION_INCREMENT || operation == OPERATION_DECREMENT;
    bool removes = operation == OPERATION_DELETE || operation == OPERATION_FLUSH;
    uint64_t number = htobe64(result->number);
    struct response response = {
        .cas = removes ? 0 : result->cas,
        .value_length = counts ? sizeof number : 0,
    };
    char *out = spool_reserve(spool, sizeof(struct packet_header) + sizeof number);

    out = put_header(out, request, response);
    commit_up_to(spool, counts ? put_bytes(out, &number, sizeof number) : out);
}

/* Unlike the text protocol, this one says why an add or a replace stored nothing. */
static enum fixed failure_reply(const struct request *request, const struct result *result)
{
    if (result->status == STATUS_NOT_STORED && request->command.operation == OPERATION_ADD)
        return FIXED_EXISTS;
    if (result->status == STATUS_NOT_STORED && request->command.operation == OPERATION_REPLACE)
        return FIXED_NOT_FOUND;
    return status_reply(result);
}

/* A quiet get hides a miss, and any other quiet request hides success. */
void reply_binary_result(const struct request *request, const struct result *result,
                         struct spool *spool)
{
    if (request->command.operation == OPERATION_GET) {
        if (result->status == STATUS_OK)
            reply_hit(request, result, spool);
        else if (!request->quiet)
            reply_miss(request, spool);
    } else if (result->status != STATUS_OK) {
        write_fixed(request, failure_reply(request, result), spool);
    } else if (!request->quiet) {
        reply_change(request, result, spool);
    }
}
