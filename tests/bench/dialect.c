#include "dialect.h"

#include <arpa/inet.h>

#include "base/memory.h"

/* ---- Comparing bytes as they arrive ---- */

/* How much of an unfinished piece is compared, so that a large value is not gone over again after
 * every read. */
#define GLANCE_LENGTH 64

/* Once bytes differ or are missing, further expectations do nothing. */
struct reader {
    const char *at;
    const char *end;
    bool differs;
    bool starved;
};

/* NULL stands for any bytes. */
static inline void expect(struct reader *reader, const void *bytes, size_t length)
{
    if (reader->differs || reader->starved)
        return;
    size_t available = (size_t)(reader->end - reader->at);
    if (available < length) {
        reader->starved = true;
        reader->differs =
            bytes != NULL && memcmp(reader->at, bytes, SMALLER(available, GLANCE_LENGTH)) != 0;
        return;
    }
    reader->differs = bytes != NULL && memcmp(reader->at, bytes, length) != 0;
    reader->at += length;
}

#define EXPECT_TEXT(reader, literal) expect(reader, literal, sizeof(literal) - 1)

static inline void expect_value(struct reader *reader, const struct item *item)
{
    expect(reader, item->stamp, ITEM_STAMP_LENGTH);
    expect(reader, item->filler, item->value_length - ITEM_STAMP_LENGTH);
}

/* ---- A length, then the value on a line of its own ---- */

static inline char *put_block(char *out, const struct item *item)
{
    out = PUT_TEXT(put_number(out, item->value_length), "\r\n");
    return PUT_TEXT(put_value(out, item), "\r\n");
}

static inline void expect_block(struct reader *reader, const struct item *item)
{
    char digits[10];
    const char *end = put_number(digits, item->value_length);
    for (const char *digit = digits; digit < end; digit++)
        expect(reader, digit, 1);
    EXPECT_TEXT(reader, "\r\n");
    expect_value(reader, item);
    EXPECT_TEXT(reader, "\r\n");
}

/* ---- Text ---- */

static char *put_text(char *out, const struct request *request)
{
    const struct item *item = &request->item;
    if (request->set) {
        out = PUT_TEXT(put_key(PUT_TEXT(out, "set "), item), " 0 ");
        return put_block(PUT_TEXT(put_number(out, request->ttl), " "), item);
    }
    out = put_key(request->opens ? PUT_TEXT(out, "get ") : PUT_TEXT(out, " "), item);
    return request->closes ? PUT_TEXT(out, "\r\n") : out;
}

static void expect_text(struct reader *reader, const struct request *request)
{
    if (request->set) {
        EXPECT_TEXT(reader, "STORED\r\n");
        return;
    }
    EXPECT_TEXT(reader, "VALUE " ITEM_KEY_PREFIX);
    expect(reader, request->item.stamp, ITEM_STAMP_LENGTH);
    EXPECT_TEXT(reader, " 0 ");
    expect_block(reader, &request->item);
    if (request->closes)
        EXPECT_TEXT(reader, "END\r\n");
}

/* ---- Meta, asking for the flags as real clients do ---- */

static char *put_meta(char *out, const struct request *request)
{
    const struct item *item = &request->item;
    if (request->set)
        return put_block(PUT_TEXT(put_key(PUT_TEXT(out, "ms "), item), " "), item);
    return PUT_TEXT(put_key(PUT_TEXT(out, "mg "), item), " v f\r\n");
}

static void expect_meta(struct reader *reader, const struct request *request)
{
    if (request->set) {
        EXPECT_TEXT(reader, "HD\r\n");
        return;
    }
    char line[DIALECT_OVERHEAD];
    char *end = PUT_TEXT(put_number(PUT_TEXT(line, "VA "), request->item.value_length), " f0\r\n");
    expect(reader, line, (size_t)(end - line));
    expect_value(reader, &request->item);
    EXPECT_TEXT(reader, "\r\n");
}

/* ---- RESP ---- */

_Static_assert(ITEM_KEY_LENGTH == 20, "the RESP requests spell out the length of a key");

static char *put_resp(char *out, const struct request *request)
{
    const struct item *item = &request->item;
    if (!request->set)
        return PUT_TEXT(put_key(PUT_TEXT(out, "*2\r\n$3\r\nGET\r\n$20\r\n"), item), "\r\n");
    out = put_key(PUT_TEXT(out, "*3\r\n$3\r\nSET\r\n$20\r\n"), item);
    return put_block(PUT_TEXT(out, "\r\n$"), item);
}

static void expect_resp(struct reader *reader, const struct request *request)
{
    if (request->set) {
        EXPECT_TEXT(reader, "+OK\r\n");
        return;
    }
    EXPECT_TEXT(reader, "$");
    expect_block(reader, &request->item);
}

/* ---- Binary ---- */

#define BINARY_REQUEST 0x80
#define BINARY_RESPONSE 0x81
#define BINARY_GET 0
#define BINARY_SET 1
#define BINARY_CAS_LENGTH 8

/* The header as far as the CAS token. */
struct binary_header {
    uint8_t magic;
    uint8_t opcode;
    uint16_t key_length;
    uint8_t extras_length;
    uint8_t data_type;
    uint16_t status;
    uint32_t body_length;
    uint32_t opaque;
};

static const char zeros[8];

static char *put_binary(char *out, const struct request *request)
{
    uint8_t extras = request->set ? 8 : 0;
    uint32_t value_length = request->set ? request->item.value_length : 0;
    struct binary_header header = {.magic = BINARY_REQUEST,
                                   .opcode = request->set ? BINARY_SET : BINARY_GET,
                                   .key_length = htons(ITEM_KEY_LENGTH),
                                   .extras_length = extras,
                                   .body_length = htonl(extras + ITEM_KEY_LENGTH + value_length)};
    out = put_bytes(put_bytes(out, &header, sizeof header), zeros, BINARY_CAS_LENGTH);
    out = put_key(put_bytes(out, zeros, extras), &request->item);
    return request->set ? put_value(out, &request->item) : out;
}

static void expect_binary(struct reader *reader, const struct request *request)
{
    struct binary_header header = {.magic = BINARY_RESPONSE, .opcode = BINARY_SET};
    if (!request->set) {
        header.opcode = BINARY_GET;
        header.extras_length = 4;
        header.body_length = htonl(header.extras_length + request->item.value_length);
    }
    expect(reader, &header, sizeof header);
    expect(reader, NULL, BINARY_CAS_LENGTH);
    if (!request->set) {
        expect(reader, zeros, header.extras_length);
        expect_value(reader, &request->item);
    }
}

/* ---- The table ---- */

#define NO_MEMORY "SERVER_ERROR out of memory storing object\r\n"

/* Traffic that may miss or be refused speaks text or meta. In the other
 * protocols both are simply wrong. */
static const struct dialect {
    char *(*put)(char *out, const struct request *request);
    void (*expect_success)(struct reader *reader, const struct request *request);
    const char *miss;
    const char *no_memory;
} dialects[] = {
    [PROTOCOL_TEXT] = {put_text, expect_text, "END\r\n", NO_MEMORY},
    [PROTOCOL_BINARY] = {put_binary, expect_binary, NULL, NULL},
    [PROTOCOL_META] = {put_meta, expect_meta, "EN\r\n", NO_MEMORY},
    [PROTOCOL_RESP] = {put_resp, expect_resp, NULL, NULL},
};

char *dialect_put_request(enum protocol protocol, char *out, const struct request *request)
{
    return dialects[protocol].put(out, request);
}

enum reply dialect_check_reply(enum protocol protocol, const char **at, const char *end,
                               const struct request *request)
{
    const struct dialect *dialect = &dialects[protocol];
    const char *failure = request->set ? dialect->no_memory : dialect->miss;
    enum reply reply = request->set ? REPLY_STORED : REPLY_HIT;
    struct reader reader = {.at = *at, .end = end};
    dialect->expect_success(&reader, request);
    if (reader.differs && failure != NULL) {
        reply = request->set ? REPLY_NO_MEMORY : REPLY_MISS;
        reader = (struct reader){.at = *at, .end = end};
        expect(&reader, failure, strlen(failure));
    }
    if (reader.differs)
        return REPLY_WRONG;
    if (reader.starved)
        return REPLY_INCOMPLETE;
    *at = reader.at;
    return reply;
}
