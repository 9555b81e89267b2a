/* The layout of the binary protocol. A packet is a header, then extras, key and value. Numbers are
 * big-endian. Private to this directory. */
#ifndef PROTOCOL_PACKET_H
#define PROTOCOL_PACKET_H

#include <stdint.h>

#define MAGIC_REQUEST 0x80
#define MAGIC_RESPONSE 0x81

struct packet_header {
    uint8_t magic;
    uint8_t opcode;
    uint16_t key_length;
    uint8_t extras_length;
    uint8_t data_type;
    uint16_t status;
    uint32_t body_length; /* extras, key and value */
    uint32_t opaque;
    uint64_t cas;
};

_Static_assert(sizeof(struct packet_header) == 24, "the struct is copied to and from the wire");

enum opcode {
    OPCODE_GET = 0x00,
    OPCODE_SET = 0x01,
    OPCODE_ADD = 0x02,
    OPCODE_REPLACE = 0x03,
    OPCODE_DELETE = 0x04,
    OPCODE_INCREMENT = 0x05,
    OPCODE_DECREMENT = 0x06,
    OPCODE_QUIT = 0x07,
    OPCODE_FLUSH = 0x08,
    OPCODE_GETQ = 0x09,
    OPCODE_NOOP = 0x0a,
    OPCODE_VERSION = 0x0b,
    OPCODE_GETK = 0x0c,
    OPCODE_GETKQ = 0x0d,
    OPCODE_APPEND = 0x0e,
    OPCODE_PREPEND = 0x0f,
    OPCODE_STAT = 0x10,
    OPCODE_SETQ = 0x11,
    OPCODE_ADDQ = 0x12,
    OPCODE_REPLACEQ = 0x13,
    OPCODE_DELETEQ = 0x14,
    OPCODE_INCREMENTQ = 0x15,
    OPCODE_DECREMENTQ = 0x16,
    OPCODE_QUITQ = 0x17,
    OPCODE_FLUSHQ = 0x18,
    OPCODE_APPENDQ = 0x19,
    OPCODE_PREPENDQ = 0x1a,
    OPCODE_TOUCH = 0x1c,
    OPCODE_GAT = 0x1d,
    OPCODE_GATQ = 0x1e,
    OPCODE_SASL_LIST = 0x20,
    OPCODE_SASL_START = 0x21,
    OPCODE_SASL_STEP = 0x22,
    OPCODE_GATK = 0x23,
    OPCODE_GATKQ = 0x24,
};

enum packet_status {
    PACKET_OK = 0x00,
    PACKET_NOT_FOUND = 0x01,
    PACKET_EXISTS = 0x02,
    PACKET_TOO_LARGE = 0x03,
    PACKET_INVALID = 0x04,
    PACKET_NOT_STORED = 0x05,
    PACKET_NOT_NUMERIC = 0x06,
    PACKET_AUTHENTICATION_FAILED = 0x20,
    PACKET_AUTHENTICATION_CONTINUES = 0x21,
    PACKET_UNKNOWN_COMMAND = 0x81,
    PACKET_NO_MEMORY = 0x82,
    PACKET_TEMPORARY_FAILURE = 0x86,
};

#endif
