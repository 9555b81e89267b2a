/* What the two nodes say to each other, as bytes. docs/wire.md is the specification, and its
 * version rule binds every change to this file. No state, any thread. */
#ifndef REPLICATION_WIRE_H
#define REPLICATION_WIRE_H

#include "base/spool.h"
#include "store/store.h"

#define WIRE_VERSION 1
#define WIRE_GREETING_MAX 512
#define WIRE_HEADER_SIZE 5
/* What a frame may hold beside one value. */
#define WIRE_FRAME_ALLOWANCE 1024U
/* The longest tail that is not a value. */
#define WIRE_TAIL_MAX (1U << 20)
#define WIRE_HINTS_MAX WIRE_TAIL_MAX
#define WIRE_FILTER_MAX WIRE_TAIL_MAX

enum frame_type {
    FRAME_HELLO = 1,
    FRAME_OFFER,
    FRAME_ACCEPT,
    FRAME_BUSY,
    FRAME_PUT,
    FRAME_REMOVE,
    FRAME_FLUSH,
    FRAME_BEGIN,
    FRAME_END,
    FRAME_STATUS,
    FRAME_HANDOVER,
    FRAME_FORWARD,
    FRAME_ANSWER,
    FRAME_HINTS,
    FRAME_OPTIONAL = 128, /* from here on, types that a node may skip if it does not know them */
};

/* A node's account of itself, from which both nodes reach the same decisions. */
struct introduction {
    uint64_t id;     /* random, for the life of the process */
    uint64_t bond;   /* shared with the last peer */
    uint64_t family; /* shared by all nodes that have held the same data */
    uint64_t term;
    uint64_t uptime_ms;
    uint64_t clock_ms;
    uint64_t has; /* the last peer's changes, up to this version */
    uint64_t memory_limit;
    uint32_t item_size_max;
    uint32_t timeout_ms;
    bool serving;
    bool fresh; /* empty, and has never served */
    bool sync;
    bool refuses_when_full;
};

/* Removals that a node can no longer name: they are no later than `version`, and their keys pass
 * the filter. Every key passes a filter of length 0. */
struct horizon {
    uint64_t version; /* 0 when there are none */
    const char *filter;
    uint32_t filter_length;
};

struct link_status {
    uint64_t clock_ms;
    uint64_t mark;    /* all my changes up to here have gone before this frame; 0 says nothing */
    uint64_t has;     /* the last mark that I have had from you */
    uint64_t answers; /* how many answers I have had on this link */
    uint8_t percent;  /* of my scan */
    bool paired;
    bool wants_reply;
};

struct answer {
    struct result result;
    bool with_value;
};

/* Pointers lead into the bytes that were decoded. */
struct frame {
    enum frame_type type;
    uint64_t number; /* HELLO: the node's id; FORWARD, ANSWER: the ticket */
    union {
        struct introduction introduction;
        struct horizon horizon;
        struct link_status status;
        struct command command;
        struct {
            struct change change; /* also for PUT, REMOVE and FLUSH */
            struct answer answer;
        };
        struct {
            const char *keys; /* each after one byte of length */
            uint32_t length;
        } hints;
    };
};

enum wire_outcome {
    WIRE_FRAME,
    WIRE_INCOMPLETE,
    WIRE_TOO_LONG,
    WIRE_MALFORMED
};

/* `*size` is the size of the whole frame, once its header is there. */
enum wire_outcome wire_decode(const char *bytes, size_t length, size_t body_limit,
                              struct frame *frame, size_t *size);

void wire_put_greeting(struct spool *out, bool tls);
/* Reads a line without its end. False if it is no greeting of ours. */
bool wire_decode_greeting(const char *line, size_t length, bool *tls);

void wire_put_empty(struct spool *out, enum frame_type type);
void wire_put_hello(struct spool *out, uint64_t id);
void wire_put_introduction(struct spool *out, enum frame_type type, const struct introduction *own);
void wire_put_change(struct spool *out, const struct change *change);
void wire_put_begin(struct spool *out, const struct horizon *horizon);
void wire_put_status(struct spool *out, const struct link_status *status);
void wire_put_forward(struct spool *out, uint64_t ticket, const struct command *command);
void wire_put_answer(struct spool *out, uint64_t ticket, const struct answer *answer,
                     const struct change *state);
void wire_put_hints(struct spool *out, const char *keys, uint32_t length);

#endif
