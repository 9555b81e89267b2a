/* Writing a reply into room that was reserved for all of it. Each put function returns the end of
 * what it wrote. Private to this directory. */
#ifndef PROTOCOL_OUTPUT_H
#define PROTOCOL_OUTPUT_H

#include "protocol/packet.h"
#include "protocol/protocol.h"
#include "protocol/reply_kinds.h"

/* Of a 64-bit number, signed or not. */
#define DECIMAL_MAX_LENGTH 20

static inline char *put_bytes(char *out, const void *bytes, size_t length)
{
    if (length > 0)
        memcpy(out, bytes, length);
    return out + length;
}

/* For a length that it knows to be below 256, gcc turns memcpy into a string instruction, which
 * takes longer to start than the rest of a reply takes to write. */
static inline char *put_request_key(char *out, const struct request *request)
{
    const char *key = request->command.key;
    size_t length = request->command.key_length;

    if (length < 8) {
        for (size_t index = 0; index < length; index++)
            out[index] = key[index];
        return out + length;
    }
    for (size_t index = 0; index + 8 < length; index += 8)
        memcpy(out + index, key + index, 8);
    memcpy(out + length - 8, key + length - 8, 8);
    return out + length;
}

static inline char *put_text(char *out, const char *text)
{
    return put_bytes(out, text, strlen(text));
}

static inline size_t decimal_length(uint64_t number)
{
    size_t length = 1;

    for (; number >= 100000000; number /= 100000000)
        length += 8;
    for (uint32_t bound = 10; number >= bound; bound *= 10)
        length++;
    return length;
}

/* Two digits at a time, because a CAS token has 19 and each division waits for the last. */
static inline char *put_decimal(char *out, uint64_t number)
{
    char *end = out + decimal_length(number);
    char *digit = end;

    for (; number >= 10; number /= 100) {
        unsigned pair = (unsigned)(number % 100);
        *--digit = (char)('0' + pair % 10);
        *--digit = (char)('0' + pair / 10);
    }
    if (digit > out)
        *out = (char)('0' + number);
    return end;
}

/* Adds to the spool what was written between its last reservation and `end`. */
static inline void commit_up_to(struct spool *spool, const char *end)
{
    spool_commit(spool, (size_t)(end - (spool->bytes.bytes + spool->bytes.end)));
}

/* What put_value needs of the reservation. */
static inline size_t value_room(const struct result *result)
{
    return result->blob != NULL ? 0 : result->value_length;
}

/* Leaves room for a short ending. A blob is spliced in, which takes a new reservation. */
static inline char *put_value(char *out, const struct result *result, struct spool *spool)
{
    if (result->blob == NULL)
        return put_bytes(out, result->value, result->value_length);
    commit_up_to(spool, out);
    spool_append_blob(spool, result->blob);
    return spool_reserve(spool, sizeof "\r\nEND\r\n");
}

static inline struct word request_key(const struct request *request)
{
    return (struct word){request->command.key, request->command.key_length};
}

/* The reply that names a result's status, in the classic text protocol and the binary one. */
enum fixed status_reply(const struct result *result);
/* Whether or not the request is quiet. */
void write_fixed(const struct request *request, enum fixed fixed, struct spool *spool);
void write_packet(const struct request *request, enum packet_status status, struct word key,
                  struct word value, struct spool *spool);

void reply_text_result(const struct request *request, const struct result *result,
                       struct spool *spool);
void reply_meta_result(const struct request *request, const struct result *result,
                       struct spool *spool);
void reply_binary_result(const struct request *request, const struct result *result,
                         struct spool *spool);

#endif
