/* The flag bits of frames, for the encoder and the decoder. */
#ifndef REPLICATION_WIRE_BITS_H
#define REPLICATION_WIRE_BITS_H

#define GREETING_NAME "twincached "
#define WITNESS_GREETING_NAME "twincached-witness "

enum put_bit {
    PUT_HEAT = 3,
    PUT_HAS_FLAGS = 1 << 2,
    PUT_HAS_CAS = 1 << 3,
    PUT_STALE = 1 << 4,
    PUT_WON = 1 << 5,
    PUT_BINARY_KEY = 1 << 6,
    PUT_PATCH = 1 << 7,
};

enum hello_bit {
    HELLO_NEWCOMER = 1 << 0,
    HELLO_PROBE = 1 << 1,
};

enum node_bit {
    NODE_SERVING = 1 << 0,
    NODE_FRESH = 1 << 1,
    NODE_SYNC = 1 << 2,
    NODE_REFUSES = 1 << 3,
};

enum extension_bit {
    EXTENSION_SLAVE = 1 << 0,
    EXTENSION_MAY_BE_OLD = 1 << 1,
    EXTENSION_WITNESS = 1 << 4,
    EXTENSION_SOLE = 1 << 5,
    EXTENSION_REFUSED = 1 << 6,
    EXTENSION_HISTORY = 1 << 7,
};

enum status_bit {
    LINK_PAIRED = 1 << 0,
    LINK_WANTS_REPLY = 1 << 1,
    LINK_LEASES = 1 << 7,
};

enum vote_request_bit {
    REQUEST_HISTORY = 1 << 0,
};

enum vote_bit {
    VOTE_GRANTED = 1 << 0,
    VOTE_NAMED = 1 << 1,
    VOTE_EARLY = 1 << 2,
};

enum answer_bit {
    ANSWER_WITH_VALUE = 1 << 0,
    ANSWER_FETCHED = 1 << 1,
    ANSWER_CREATED = 1 << 2,
    ANSWER_WON = 1 << 3,
    ANSWER_ALREADY_WON = 1 << 4,
    ANSWER_EXPIRED = 1 << 5,
    ANSWER_FLUSHED = 1 << 6,
    ANSWER_ECHOES = 1 << 7,
};

/* In an answer, in place of the type of its change. */
#define NO_STATE 0

#endif
