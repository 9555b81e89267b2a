/* The linker sends replication's calls of these functions here (see simulation.am), so the code
 * under test is the daemon's own, with no hooks in it. */
#include "replication/core/pair.h"
#include "replication/core/receiver.h"
#include "store/cursor.h"
#include "world.h"

#define PREEMPTION_ONE_IN 6

bool probe_key(const struct node *node, unsigned key, struct entry *entry)
{
    const struct world *world = node->world;
    struct store *store = node->store;
    struct change change = {
        .entry = {.key = world->keys[key], .key_length = (uint8_t)world->plan.key_length}};

    store_prepare_change(store, &change);
    struct cursor cursor =
        cursor_for_key(store, change.hash, change.entry.key, change.entry.key_length);
    cursor_lock(&cursor);
    bool found = cursor.item != NULL && !item_is_dead(store, cursor.item);
    cursor_describe(&cursor, &change);
    cursor_unlock(&cursor);
    *entry = change.entry;
    return found;
}

/* The history leaves out what a node does after its end, and the keys of a churn. */
static bool is_watched(const char *key)
{
    return has_model(system_node()->world) && system_node()->alive &&
           (key == NULL || workload_key_number(key) != KEY_CHURN);
}

/* A forwarded flush has a pointer to a key, but no key. */
static bool is_watched_command(const struct command *command)
{
    return is_watched(command->operation == OPERATION_FLUSH ? NULL : command->key);
}

static bool is_watched_change(const struct change *change)
{
    return is_watched(change->kind == CHANGE_FLUSH ? NULL : change->entry.key);
}

/* ---- Workers that run while the link's thread is between two calls ---- */

static void preempt(void)
{
    struct node *node = system_node();
    struct world *world = node->world;

    referee_watch(node);
    if (!node->alive || !one_in(world, PREEMPTION_ONE_IN))
        return;

    struct worker *worker = &node->workers[below(world, WORKERS)];
    uint64_t before = world->paths->commands_executed;
    if (one_in(world, PREEMPTION_ONE_IN * PREEMPTION_ONE_IN))
        clients_hurry(node);
    if (worker_due_ms(worker) <= world->now_ms)
        worker_turn(worker);
    world->paths->commands_in_mid_turn += world->paths->commands_executed - before;
}

WRAP(uint64_t, backlog_take, struct backlog *backlog, struct spool *out)
{
    preempt();
    uint64_t version = __real_backlog_take(backlog, out);
    preempt();
    return version;
}

WRAP(void, gate_set_mode, struct gate *gate, enum gate_mode mode)
{
    const struct node *node = system_node();

    /* A pair counts as formed only once its gate is set. */
    if (!inspect(node).paired ||
        (node->record.paired && node->record.paired_ms < node->world->now_ms))
        preempt();
    __real_gate_set_mode(gate, mode);
    preempt();
}

WRAP(void, store_scan_slice, struct store *store, uint32_t slice, uint64_t since,
     change_visitor *visitor, void *context)
{
    preempt();
    __real_store_scan_slice(store, slice, since, visitor, context);
}

WRAP(void, store_suspect_slice, struct store *store, uint32_t slice, entry_test *suspects,
     void *context)
{
    preempt();
    system_node()->world->paths->horizon_passes += slice == 0;
    __real_store_suspect_slice(store, slice, suspects, context);
}

/* ---- Commands ---- */

struct item_handlers {
    result_handler *on_result;
    answer_handler *on_answer;
    void *context;
};

static void pass_result(void *context, const struct result *result)
{
    const struct item_handlers *handlers = context;
    referee_after_command(system_node()->world, result);
    handlers->on_result(handlers->context, result);
}

static void pass_answer(void *context, const struct result *result, const struct change *state)
{
    const struct item_handlers *handlers = context;
    referee_after_command(system_node()->world, result);
    handlers->on_answer(handlers->context, result, state);
}

WRAP(void, store_execute, struct store *store, const struct command *command,
     result_handler *handler, void *context)
{
    if (!is_watched_command(command)) {
        __real_store_execute(store, command, handler, context);
        return;
    }
    referee_before_command(system_node(), command);
    __real_store_execute(store, command, pass_result,
                         &(struct item_handlers){handler, NULL, context});
}

WRAP(bool, store_read, struct store *store, const struct command *command, result_handler *handler,
     void *context)
{
    if (!is_watched(NULL))
        return __real_store_read(store, command, handler, context);
    referee_before_command(system_node(), command);
    return __real_store_read(store, command, pass_result,
                             &(struct item_handlers){handler, NULL, context});
}

WRAP(void, store_answer, struct store *store, const struct command *command,
     answer_handler *handler, void *context)
{
    preempt();
    if (!is_watched(NULL)) {
        __real_store_answer(store, command, handler, context);
        return;
    }
    referee_before_command(system_node(), command);
    __real_store_answer(store, command, pass_answer,
                        &(struct item_handlers){NULL, handler, context});
}

/* ---- Changes ---- */

WRAP(void, store_stamp, struct store *store, struct change *change)
{
    __real_store_stamp(store, change);
    if (is_watched_change(change))
        referee_change(system_node(), change);
}

WRAP(enum arrival, store_apply, struct store *store, const struct change *change, bool wins_ties)
{
    preempt();
    enum arrival arrival = __real_store_apply(store, change, wins_ties);
    if (!is_watched_change(change))
        return arrival;
    history_note_arrival(system_node(), change, arrival);
    history_note_horizon(system_node());
    return arrival;
}

WRAP(void, cursor_evict, struct cursor *cursor)
{
    struct node *node = system_node();
    struct world *world = node->world;
    struct execution *execution = &world->execution;
    struct entry entry;

    item_describe(cursor->item, &entry);
    if (is_watched(entry.key))
        history_note_departure(node, &entry, item_is_dead(cursor->store, cursor->item));
    /* A command that makes room starts again, and may have evicted its own key. */
    if (execution->found != 0 && deed_at(world, execution->found)->version == entry.version &&
        deed_at(world, execution->found)->key == workload_key_number(entry.key))
        execution->found = 0;
    __real_cursor_evict(cursor);
}

/* ---- The link ---- */

WRAP(bool, pair_has_stopped, const struct pair *pair)
{
    bool stopped = __real_pair_has_stopped(pair);

    if (stopped && is_watched(NULL))
        referee_stopped(system_node());
    return stopped;
}

WRAP(const char *, receiver_step, struct session *session)
{
    const char *error = __real_receiver_step(session);
    CHECK(error == NULL, system_node(), "a lawful peer", "%s", error);
    return error;
}
