/* What the two nodes say to each other, as bytes. docs/wire.md is the specification, and its
 * version rule binds every change to this file. No state, any thread. */
#ifndef REPLICATION_WIRE_WIRE_H
#define REPLICATION_WIRE_WIRE_H

#include "base/address.h"
#include "base/spool.h"
#include "replication/wire/vote.h"
#include "store/store.h"

#define WIRE_VERSION 2
#define WIRE_WITNESS_VERSION 1
#define WIRE_GREETING_MAX 512
#define WIRE_HEADER_SIZE 5
/* What a frame may hold beside one value. */
#define WIRE_FRAME_ALLOWANCE 1024U
/* The longest tail that is not a value. */
#define WIRE_TAIL_MAX (1U << 20)
#define WIRE_HINTS_MAX WIRE_TAIL_MAX
/* A whole filter. A longer one than WIRE_TAIL_MAX is a multiple of that, and travels in pieces. */
#define WIRE_FILTER_MAX (192U << 20)
/* How many forwarded commands may be unanswered, and how many of those may ask for a value. */
#define WIRE_WINDOW 4096
#define WIRE_WINDOW_READS 256
#define WIRE_CLOCK_LIMIT (VERSION_LIMIT >> VERSION_CLOCK_SHIFT)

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
    FRAME_LOST, /* from here on, version 2 */
    FRAME_BATCH,
    FRAME_SWITCH,
    FRAME_VOTE_REQUEST = 64, /* these two only between a node and the witness */
    FRAME_VOTE,
    FRAME_OPTIONAL = 128, /* from here on, types that a node may skip if it does not know them */
};

/* The frames that version 2 has lengthened say by `extended` whether they have those fields. */

struct hello {
    uint64_t id;
    bool extended;
    uint64_t lost_link; /* the id of the last link that the node has lost, or 0 */
    bool newcomer;      /* it has never served, and brings no current items */
    bool probe; /* it only wants to know who is here, and will not link on this connection */
};

struct busy {
    bool extended;
    uint32_t wait_ms; /* for how long the other node should take it that a peer has the data */
};

/* What a node says of itself in a handshake, from which both nodes reach the same decisions.
 * Each pairing gets a random id. If two nodes present the same one, they were last paired with each
 * other, and can resume from the versions that they had acknowledged. */
struct node_info {
    uint64_t id;         /* random, and kept by a state file */
    uint64_t pairing_id; /* shared with the last peer */
    uint64_t lineage;    /* shared by all nodes that have held the same data */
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

    bool extended;
    bool is_slave;         /* was one on its last link, and has not been promoted */
    bool may_be_old;       /* its items are from a state file that its peer may have outlived */
    uint64_t executed;     /* the last peer's last ticket that this node has run */
    struct address listen; /* its replication port; of length 0 if it has none */

    bool witness;     /* it has --witness, and only then do the rest count */
    bool sole;        /* it serves without a peer, and so has every acknowledged write */
    bool refused;     /* the witness does not name it */
    bool has_history; /* it has served, or has items from a node that has */
};

/* Tombstones that a node has had to drop. They may cover any key up to `floor`, and up to
 * `version` the keys that pass the filter. Every key passes a filter of length 0. */
struct lost_tombstones {
    uint64_t version; /* 0 when there are none */
    const char *filter;
    uint32_t filter_length;
    uint64_t floor;
    uint32_t whole_length; /* in a LOST frame, of the filter of which it has a piece */
};

/* The steps of a switchover, in which the slave becomes the master. */
enum switch_step {
    SWITCH_NONE,
    SWITCH_ASK,
    SWITCH_GRANT,
    SWITCH_REFUSE,
    SWITCH_DONE,
};

/* Comes before the commands that a slave forwards together. */
struct batch {
    uint64_t version; /* the master gives them later ones */
    uint64_t answers; /* as in a status */
};

struct link_status {
    uint64_t clock_ms;
    uint64_t mark;    /* all my changes up to here have gone before this frame; 0 says nothing */
    uint64_t has;     /* the last mark that I have had from you */
    uint64_t answers; /* how many answers I have had on this link */
    uint8_t percent;  /* of my scan */
    bool paired;
    bool wants_reply;
    bool extended;
    uint64_t last_removal; /* the version of the latest removal that I know of */
    bool leases;           /* a witness is in force, and the next two are there */
    uint64_t asked_ms;     /* I ask for a lease from now, on my steady clock; 0 gives mine up */
    uint64_t echoed_ms;    /* the last that you asked for, which I give */
};

struct answer {
    struct result result;
    bool with_value;
    bool echoes;    /* its change lacks the value, which is the one that was forwarded */
    bool stateless; /* no change comes with it, because the slave has the key's state already */
};

/* Pointers lead into the bytes that were decoded. */
struct frame {
    enum frame_type type;
    uint64_t number; /* FORWARD, ANSWER: the ticket */
    union {
        struct hello hello;
        struct busy busy;
        struct batch batch;
        enum switch_step switch_step;
        struct node_info node;
        struct lost_tombstones lost;
        struct link_status status;
        struct vote_request vote_request;
        struct vote vote;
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

/* Whether the frame has a `change`. */
static inline bool frame_has_change(const struct frame *frame)
{
    return (frame->type >= FRAME_PUT && frame->type <= FRAME_FLUSH) ||
           (frame->type == FRAME_ANSWER && !frame->answer.stateless);
}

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
/* Reads a line without its end. Returns the version that both nodes speak, or 0 if it is no
 * greeting of ours. */
unsigned wire_decode_greeting(const char *line, size_t length, bool *tls);
/* The same for a connection between a node and the witness. */
void wire_put_witness_greeting(struct spool *out, bool tls);
unsigned wire_decode_witness_greeting(const char *line, size_t length, bool *tls);

void wire_put_empty(struct spool *out, enum frame_type type);
void wire_put_hello(struct spool *out, const struct hello *hello);
void wire_put_busy(struct spool *out, const struct busy *busy);
void wire_put_node_info(struct spool *out, enum frame_type type, const struct node_info *own);
void wire_put_change(struct spool *out, const struct change *change);
void wire_put_begin(struct spool *out, const struct lost_tombstones *lost);
void wire_put_lost(struct spool *out, const struct lost_tombstones *piece);
void wire_put_batch(struct spool *out, const struct batch *batch);
void wire_put_switch(struct spool *out, enum switch_step step);
void wire_put_status(struct spool *out, const struct link_status *status);
void wire_put_forward(struct spool *out, uint64_t ticket, const struct command *command);
void wire_put_answer(struct spool *out, uint64_t ticket, const struct answer *answer,
                     const struct change *state);
void wire_put_hints(struct spool *out, const char *keys, uint32_t length);
void wire_put_vote_request(struct spool *out, const struct vote_request *request);
void wire_put_vote(struct spool *out, const struct vote *vote);

#endif
