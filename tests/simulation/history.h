/* The model. It keeps every change that any node has made, in true order, and for each node and key
 * the latest change that the guarantees say the node knows of. A node may hold that change or a
 * later one. It may hold nothing only if one of those has a reason to be gone. */
#ifndef TESTS_SIMULATION_HISTORY_H
#define TESTS_SIMULATION_HISTORY_H

#include "base/buffer.h"
#include "store/store.h"

#define KEYS_MAX 96
/* Two more keys, whose changes are all flushes, and those without a delay. */
#define KEY_FLUSH KEYS_MAX
#define KEY_FLOOR (KEYS_MAX + 1)
/* Stands for all the keys of churn.c. */
#define KEY_CHURN 255

struct node;
struct request;
struct world;

/* Counts from 1, in true order. 0 is none. */
typedef uint32_t deed_id;

/* In true time. Expiry has a granularity of one second, hence the range. */
struct deadline {
    uint64_t from_ms;
    uint64_t by_ms;
};

/* One change. */
struct deed {
    struct node *author;
    unsigned key;
    struct node *origin; /* that its client sent it to */
    deed_id previous;    /* to the same key */
    deed_id basis;       /* the latest that its author knew of */
    enum change_kind kind;
    uint64_t version;
    uint64_t made_ms;
    uint64_t latest_clock_ms; /* that its author can have heard of */
    struct deadline end;      /* of an item, or when a flush takes effect */
    uint32_t flush_due;

    uint64_t value_hash;
    uint64_t cas;
    uint64_t number; /* if it is a counter */
    uint32_t flags;
    bool is_counter;
    bool stale;
    bool won;

    bool evicted;                  /* on some node, or too much for it */
    bool confirmed;                /* a client has been told of it under --sync */
    bool travelled;                /* another node has heard of it */
    const struct node *first_copy; /* the first other node to hold it */
};

struct knowledge {
    deed_id of[KEY_FLOOR + 1];
};

/* Up to which versions a node has removals that it can no longer name. */
struct lost_removals {
    uint64_t of_its_keys; /* those that it has removed at some time */
    uint64_t of_any_key;
};

/* A node's part in the history. */
struct history_part {
    struct knowledge knows;
    struct knowledge vouches; /* the same, without what it heard on links that never paired */
    deed_id last_arrival[KEYS_MAX];
    bool has_removed[KEYS_MAX];
    struct lost_removals lost;
    int64_t clock_lead_ms; /* over true time: the most of any node that it has met */
};

struct history {
    struct buffer deeds;
    deed_id last[KEY_FLUSH + 1];
    uint64_t horizons[KEYS_MAX]; /* a removal that nobody can name may cover versions up to here */
    uint64_t drift_ms;           /* how far meetings of skewed clocks may have moved deadlines */
    int64_t clock_lead_ms;       /* the most of any node */
};

struct deed *deed_at(const struct world *world, deed_id id);
uint64_t history_hash_value(const char *value, struct blob *blob, uint32_t length);
/* Checks that the change outranks what came before it. */
deed_id history_add(struct node *node, const struct request *request, const struct change *change,
                    struct deadline end);
void history_learn(struct node *node, unsigned key, deed_id id);
void history_learn_all(struct node *node, const struct knowledge *knowledge);
/* For a new peer. A removal that came in a merge which was cut short lives only on its author. */
void history_forget_hearsay(struct node *node);
void history_note_arrival(struct node *node, const struct change *change, enum arrival arrival);
void history_note_departure(struct node *node, const struct entry *entry, bool was_dead);
void history_note_horizon(struct node *node);

/* Checks what the node holds for the key, and returns it. `occasion` names the guarantee. */
deed_id history_check_key(struct node *node, unsigned key, const char *occasion);
void history_check_all(struct node *node, const char *occasion);
bool history_may_have_expired(const struct world *world, const struct deed *deed);
bool history_may_be_flushed(const struct world *world, const struct deed *deed);

#endif
