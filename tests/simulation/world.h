/* A few hosts, their nodes, clients and network, in one thread. Everything follows from the seed.
 *
 *     scenario.c  plays rounds of faults.c and churn.c under a plan.c, one thread's turn at a time
 *     node.c      starts and ends a node, whose replication runs on system.c and threads.c
 *     clients.c   its workers, as src/server/batch.c uses a port; workload.c makes the commands
 *     probes.c    reports what the stores do, and lets workers run in the middle of a link's turn
 *     inspect.c   reads the little that must be known of replication's state
 *     history.c   every change, what each node must know of it, and the checks on a key
 *     promises.c  the checks on what clients are told, and on what they wait for
 *     referee.c   the checks on commands, roles, readiness and convergence
 *
 * The last three are the model. The scenarios of blackbox.c do without it:
 *
 *     calls.c         their commands and replies, which linearizable.c judges
 *     witness_host.c  the witness, whose file is on disk.c
 *     state_files.c   saves and loads a node */
#ifndef TESTS_SIMULATION_WORLD_H
#define TESTS_SIMULATION_WORLD_H

#include "base/memory.h"
#include "calls.h"
#include "disk.h"
#include "history.h"
#include "paths.h"
#include "replication/replication.h"
#include "system.h"
#include "tests/unit/random.h"

#define WORKERS 2
#define CLIENTS_PER_WORKER 2
#define PIPELINE_MAX 12
#define VALUE_MAX 24000
/* Longer values fill buffers and stores within a few pipelines. */
#define LARGE_VALUE 1000
#define CHURN_REMOVAL_BYTES (1U << 20)
#define SECOND_MS 1000
/* What a right wall clock adds to the steady one. */
#define EPOCH_MS UINT64_C(1800000000000)
#define WITNESS_HOST 2

enum scenario {
    SCENARIO_MODEL,
    SCENARIO_WITNESS,
    SCENARIO_RESTARTS,
    SCENARIO_COUNT,
};

struct host_plan {
    struct store_options store;
    struct replication_options replication;
    struct endpoint address;
    unsigned dials;      /* a bit for each host that its -x stands for */
    uint32_t clock_gain; /* of its steady clock, in ms per second */
};

struct plan {
    enum scenario scenario;
    struct host_plan hosts[HOSTS];
    unsigned host_count;
    uint32_t timeout_ms; /* the pair's */
    uint32_t keys;
    uint32_t key_length;
    uint32_t value_length; /* at most */
    uint32_t item_size;    /* at most */
    uint32_t think_ms;     /* at most */
    uint32_t skew_ms;      /* at most */
    uint32_t delete_percent;
    bool flushes;
    bool expiries;
    bool sync;
    bool cramped; /* a store may be too small for the items */
    bool churns;
    bool state_files;
};

/* A result, without pointers. */
struct reply {
    uint64_t value_hash;
    uint64_t cas;
    uint64_t number;
    int64_t ttl;
    uint32_t flags;
    uint8_t status;
    bool won;
};

/* Its number travels in the command's flags. Key and value are filled in when it is sent. */
struct request {
    struct command command;
    unsigned key;
    int64_t ttl; /* what the command's expiries mean, in seconds */
    uint64_t issued_ms;
    struct node *origin;   /* that its client sent it to */
    uint64_t forwarded_ms; /* or 0 */

    /* Of its last execution. */
    struct node *executor;
    const struct socket *sync_link; /* set if the reply must wait for the peer */
    struct reply reply;
    deed_id deed;  /* the change it made, if any */
    deed_id basis; /* the executor's knowledge of the key afterwards */
    deed_id shows; /* the change that its reply gives away, if any */
    bool shows_confirmed;
};

struct client {
    struct worker *worker;
    uint32_t first; /* of its pipeline of requests */
    uint32_t count;
    uint32_t answered;
    uint32_t forwarded;
    uint32_t released;
    bool closed; /* it still takes the answers to what it has forwarded */
    uint64_t mark;
    uint64_t due_ms; /* NEVER while it waits for a wake or for answers */
};

struct worker {
    struct node *node;
    struct replication_handle *port;
    uint64_t woken_ms;
    bool promotes; /* a `promote` has no reply yet */
    uint64_t ticket;
    struct client clients[CLIENTS_PER_WORKER];
};

/* What a node believes at one instant. */
struct view {
    const struct socket *link; /* NULL if it has none */
    bool is_master;            /* on that link */
    bool is_copy;
    bool paired; /* has been, on that link */
    bool receives_scan;
    bool ready;
    bool serving;
    bool alone; /* it serves, and has given its peer up */
};

/* What the referee last saw of a node. */
struct record {
    const struct socket *link;
    struct node *peer; /* of that link, or of the last */
    struct knowledge knew_at_link;
    bool is_master;
    bool paired;
    bool ready;
    bool serving;
    uint64_t serving_changed_ms;
    uint64_t paired_ms;
    uint64_t alone_ms; /* when it was last seen so */
    uint64_t overflows;
};

/* One life of a daemon. It outlasts its store and replication, for the history's sake. */
struct node {
    struct store *store;
    struct replication *replication;
    struct witness *witness; /* in place of those two */
    uint64_t saved_id;       /* what the witness knows its state file by */
    struct process process;
    struct world *world;
    struct node *older;
    const struct host_plan *plan;
    unsigned host;
    char name[16];
    bool alive;
    bool ports_open;
    bool has_writers; /* otherwise its clients only read */
    bool link_has_ended;
    uint64_t afterlife_ms; /* how far its clock has run on since its end */
    int64_t wall_skew_ms;
    uint64_t ticked_ms;
    uint64_t frozen_until_ms; /* the link's thread */
    uint64_t workers_frozen_until_ms;
    uint64_t stop_ms; /* when the workers end */
    uint64_t stopping_since_ms;

    uint64_t tidy_ms;
    uint64_t turned_ms;
    uint64_t traffic;
    unsigned idle_turns; /* in this millisecond */
    struct worker workers[WORKERS];

    struct history_part part;
    struct record record;
};

/* A command on its way through a store. */
struct execution {
    struct node *node;
    struct request *request;
    deed_id found; /* 0 for a miss */
    deed_id made;
};

enum fault {
    FAULT_NONE,
    FAULT_SEVERAL,
    FAULT_CUT,
    FAULT_STALL, /* a cut that the link outlasts, under a flood of writes */
    FAULT_RESET,
    FAULT_LATE_RESET, /* one end may learn of it long after the other */
    FAULT_FREEZE,
    FAULT_KILL,
    FAULT_POWER_CUT,
    FAULT_STOP,
    FAULT_CLOCK_STEP,
    FAULT_SPARE, /* a third node starts */
    FAULT_REPLACEMENT,
    FAULT_STOP_OF_BOTH,
    FAULT_PROMOTE,
};

struct world {
    uint64_t random;
    uint64_t now_ms;
    bool traced;
    struct paths *paths;
    struct plan plan;
    struct network network;
    struct node *nodes[HOSTS]; /* the latest life on each */
    uint64_t start_ms[HOSTS];  /* when a dead node starts again */
    unsigned lives;
    struct node *youngest;
    struct buffer state_files[HOSTS];
    struct disk disk;

    /* Since the pair last converged. After a single fault, more can be asked of it. */
    uint64_t converged_ms;
    enum fault fault;
    struct node *victim;
    uint64_t fault_ms;
    uint64_t faults_end_ms;

    bool clients_rest;
    uint32_t flood;        /* how many more pipelines follow each other with hardly a pause */
    uint32_t keys_to_fill; /* the next requests set these */
    struct buffer requests;
    char keys[KEYS_MAX][KEY_MAX_LENGTH];
    uint64_t tokens[KEYS_MAX]; /* the last that any client saw */
    unsigned token_hosts[KEYS_MAX];
    struct history history;
    struct execution execution;

    /* Without the model. */
    struct buffer calls;
    uint32_t first_call;     /* of this round */
    uint64_t instant;        /* counts the sending of calls and replies */
    struct node *data_loser; /* the last in this round to end without a state file */
};

static inline bool has_model(const struct world *world)
{
    return world->plan.scenario == SCENARIO_MODEL;
}

static inline struct call *call_at(const struct world *world, uint32_t number)
{
    return (struct call *)(void *)world->calls.bytes + number;
}

static inline uint32_t calls_count(const struct world *world)
{
    return (uint32_t)(buffer_length(&world->calls) / sizeof(struct call));
}

static inline uint32_t below(struct world *world, uint32_t limit)
{
    return random_below(&world->random, limit);
}

static inline bool one_in(struct world *world, uint32_t count)
{
    return below(world, count) == 0;
}

#define PICK(world, ...)                                                                           \
    ((const uint32_t[]){__VA_ARGS__})[below(world, COUNT_OF(((const uint32_t[]){__VA_ARGS__})))]

static inline bool is_running(const struct node *node)
{
    return node != NULL && node->alive && node->stop_ms == NEVER;
}

/* Whether a request that runs on this node is one that the node had forwarded. */
static inline bool has_come_back(const struct request *request, const struct node *node)
{
    return request->forwarded_ms != 0 && request->origin == node;
}

static inline struct request *request_at(const struct world *world, uint32_t number)
{
    return (struct request *)(void *)world->requests.bytes + number;
}

/* ---- main.c ---- */

__attribute__((format(printf, 2, 3))) void trace_line(const struct node *node, const char *format,
                                                      ...);
__attribute__((format(printf, 3, 4))) _Noreturn void
fail(const struct node *node, const char *check, const char *format, ...);
#define TRACE(node, ...) ((node)->world->traced ? trace_line(node, __VA_ARGS__) : (void)0)
#define CHECK(condition, ...) ((condition) ? (void)0 : fail(__VA_ARGS__))

/* ---- scenario.c ---- */

/* Ends the process if a check fails. */
void scenario_run(enum scenario scenario, uint64_t seed, bool traced, struct paths *paths);

/* Runs the network, or one of the threads that are due first. False if none is due by that time. */
bool scenario_take_turn(struct world *world, uint64_t until_ms);
void scenario_run_for(struct world *world, uint64_t duration_ms);
/* Rests the clients, waits until the pair is idle, and checks that it has converged. */
void scenario_settle(struct world *world);

/* ---- plan.c, faults.c and churn.c ---- */

void plan_draw(struct world *world);
void plan_draw_host(struct world *world, struct host_plan *host);
uint32_t faults_draw_duration(struct world *world);
/* Runs on to a telling moment, and makes one thing go wrong. */
void faults_inject(struct world *world);
void faults_freeze(struct node *node, uint64_t end_ms);
void faults_reset(struct node *node, uint32_t within_ms);
void faults_end_node(struct node *node, enum fault fault, uint64_t restart_ms);
void faults_retire_one_of_three(struct world *world);
void faults_restart_cut_off(struct node *node, uint64_t end_ms);
void churn_play_round(struct world *world);

/* ---- blackbox.c, witness_host.c and state_files.c ---- */

void blackbox_plan(struct world *world);
void blackbox_play(struct world *world);
void witness_host_start(struct node *node);
void witness_host_turn(struct node *node);
void witness_host_end(struct node *node, bool power_cut);
void state_files_save(struct node *node);
void state_files_load(struct node *node);

/* ---- node.c ---- */

void node_start(struct world *world, unsigned host);
void node_end(struct node *node, bool power_cut);
struct moment node_clock(const struct node *node);
/* The true time in which its steady clock advances by that much. */
uint64_t node_true_ms(const struct node *node, uint64_t duration_ms);
void node_tick(struct node *node);
uint64_t node_due_ms(const struct node *node);
void node_turn(struct node *node);

/* ---- clients.c ---- */

void workers_open(struct node *node);
uint64_t worker_due_ms(const struct worker *worker);
void worker_turn(struct worker *worker);
/* Has every idle client send its next pipeline now. */
void clients_hurry(struct node *node);
void clients_promote(struct node *node);
bool clients_are_idle(const struct node *node);

/* ---- workload.c ---- */

void workload_name_keys(struct world *world);
unsigned workload_key_number(const char *key);
/* Returns the request's number. */
uint32_t workload_add_request(struct node *node);
/* `value` has room for VALUE_MAX bytes. */
struct command workload_command(const struct world *world, uint32_t number, char *value);

/* ---- probes.c ---- */

/* Looks at a key and changes nothing. False for a miss. */
bool probe_key(const struct node *node, unsigned key, struct entry *entry);

/* ---- inspect.c ---- */

struct view inspect(const struct node *node);
/* Whether the peer has acknowledged all its changes and answers. */
bool inspect_is_settled(const struct node *node);
struct lost_removals inspect_lost_removals(const struct node *node);
bool inspect_is_in_first_merge(const struct node *node);
uint64_t inspect_witness_id(const struct node *node);
void inspect_check_buffers(const struct node *node);

/* ---- promises.c ---- */

void promises_check_change(const struct node *node, const struct request *request, deed_id id);
/* As its reply leaves the node. */
void promises_check_release(struct node *node, const struct request *request);
/* The replies to these requests wait for the peer. */
void promises_check_held(const struct node *node, uint32_t first, uint32_t end);
/* For a client that has no unconfirmed write. */
void promises_check_put_off(const struct node *node, const struct request *request);
void promises_check_log(struct node *node);
void promises_check_closed(const struct node *node);
void promises_check_refused(const struct node *node);

/* ---- referee.c ---- */

struct reply reply_of(const struct command *command, const struct result *result);
void referee_before_command(struct node *node, const struct command *command);
void referee_change(struct node *node, const struct change *change);
void referee_after_command(struct world *world, const struct result *result);
void referee_reply(struct node *node, const struct request *request, const struct result *result);
/* Whenever the node may have changed its link, role or readiness. */
void referee_watch(struct node *node);
/* When its link's loop is over, and before it closes the link. */
void referee_stopped(struct node *node);
void referee_converged(struct node *master, struct node *slave);

#endif
