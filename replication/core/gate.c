#include "replication/core/gate.h"

#include <stdlib.h>

#include "replication/core/forwards.h"

#define OUTBOX_LIMIT (256U << 10)
/* Answers are buffered whole, so a client may have only this many values on their way. */
#define VALUES_IN_FLIGHT 8
/* As a level of pressure: the worker waits for something other than the backlog. */
#define BLOCKED_ELSEWHERE (PRESSURE_FULL + 1)
#define HINT_BURST 50000
#define HINTS_PER_MS 50

/* In a handle's inbox, followed by `value_length` bytes. */
struct delivery {
    struct result result;
    uint32_t value_length;
    bool in_doubt;
};

struct replication_handle {
    struct gate *gate;
    void (*wake)(void *context);
    void *wake_context;
    uint32_t number;

    struct lock run_lock;
    enum gate_mode mode;

    /* The worker's own. */
    enum gate_mode run_mode;
    uint64_t run_mark;
    bool run_wrote;
    bool has_news;
    bool is_urgent;  /* a client waits for the peer */
    bool needs_link; /* a client waits for the link's thread */
    uint64_t hint_credit;
    uint64_t run_ms;      /* when its last run began */
    struct buffer staged; /* of forwards */
    size_t staged_bytes;  /* with their blobs */
    struct buffer staged_hints;
    uint64_t staged_hint_count;
    struct buffer contexts; /* of the unanswered commands, oldest first */
    struct buffer deliveries;

    _Alignas(CACHE_LINE) struct lock queue_lock;
    struct buffer outbox;
    _Atomic size_t outbox_bytes;
    struct buffer hints;
    uint64_t hint_count;
    struct buffer inbox;
    atomic_uint blocked_at; /* a client can go on once the pressure is lower; 0 if none waits */
    atomic_bool waits_for_confirmation;

    /* The link's own. */
    bool needs_wake;
};

void gate_init(struct gate *gate, struct store *store, struct backlog *backlog,
               const struct gate_hooks *hooks)
{
    gate->store = store;
    gate->backlog = backlog;
    gate->hooks = *hooks;
    gate->lease_ms = gate->peer_lease_ms = UINT64_MAX;
}

struct replication_handle *gate_open(struct gate *gate, void (*wake)(void *), void *context)
{
    struct replication_handle *handle = memory_allocate(sizeof *handle);

    handle->gate = gate;
    handle->wake = wake;
    handle->wake_context = context;
    handle->mode = gate->mode;
    handle->number = (uint32_t)gate->count;
    gate->list = memory_resize(gate->list, (gate->count + 1) * sizeof(struct replication_handle *));
    gate->list[gate->count++] = handle;
    return handle;
}

static void discard_answer(void *context, const struct result *result)
{
    (void)context;
    (void)result;
}

void gate_destroy(struct gate *gate)
{
    for (size_t number = 0; number < gate->count; number++) {
        struct replication_handle *handle = gate->list[number];
        replication_collect(handle, discard_answer);
        forward_free_all(&handle->staged);
        forward_free_all(&handle->outbox);
        buffer_free(&handle->staged_hints);
        buffer_free(&handle->hints);
        buffer_free(&handle->contexts);
        buffer_free(&handle->deliveries);
        buffer_free(&handle->inbox);
        free(handle);
    }
    free(gate->list);
}

/* ---- The worker's side ---- */

const char *replication_refusal(const struct replication_handle *handle)
{
    return handle->gate->refusal;
}

/* A lease ends by the clock, even if the link's thread stands still. */
static enum gate_mode mode_at(const struct gate *gate, enum gate_mode mode, uint64_t now_ms)
{
    bool lacks_peer_lease = now_ms > gate->peer_lease_ms && mode != GATE_REFUSE;
    return now_ms > gate->lease_ms || lacks_peer_lease ? GATE_HOLD : mode;
}

/* The reverse of the order in which gate_void writes, so that no void mark is ever spared. */
static bool is_void(const struct gate *gate, uint64_t mark)
{
    return mark <= gate->voided && (mark > gate->spared_to || mark <= gate->spared_from);
}

bool replication_begin(struct replication_handle *handle, uint64_t mark)
{
    struct gate *gate = handle->gate;
    if (gate->backlog == NULL)
        return true;
    handle->run_mark = mark;

    /* Read after the requests were, so that none sent after a freeze is taken for an earlier one.
     */
    uint64_t now = gate->hooks.steady_ms(gate->hooks.context);
    lock_acquire(&handle->run_lock);
    handle->run_mode = mode_at(gate, handle->mode, now);
    handle->run_wrote = false;
    handle->hint_credit =
        SMALLER(handle->hint_credit + (now - handle->run_ms) * HINTS_PER_MS, HINT_BURST);
    handle->run_ms = now;
    return mark == 0 || !is_void(gate, mark);
}

static void move_all(struct buffer *to, struct buffer *from)
{
    if (buffer_length(to) == 0) {
        struct buffer empty = *to;
        *to = *from;
        *from = empty;
        return;
    }
    buffer_append(to, buffer_front(from), buffer_length(from));
    buffer_consume(from, buffer_length(from));
}

static void post_staged(struct replication_handle *handle)
{
    size_t hint_bytes = buffer_length(&handle->staged_hints);

    lock_acquire(&handle->queue_lock);
    if (handle->staged_bytes > 0) {
        move_all(&handle->outbox, &handle->staged);
        handle->outbox_bytes += handle->staged_bytes;
    }
    if (buffer_length(&handle->hints) + hint_bytes <= WIRE_HINTS_MAX) {
        buffer_append(&handle->hints, buffer_front(&handle->staged_hints), hint_bytes);
        handle->hint_count += handle->staged_hint_count;
    }
    lock_release(&handle->queue_lock);

    buffer_consume(&handle->staged_hints, hint_bytes);
    handle->is_urgent |= handle->staged_bytes > 0;
    handle->staged_bytes = handle->staged_hint_count = 0;
}

static void await_version(struct replication_handle *handle, uint64_t version)
{
    if (version > handle->run_mark && version > handle->gate->confirmed) {
        handle->run_mark = version;
        handle->is_urgent = true;
    }
}

uint64_t replication_end(struct replication_handle *handle)
{
    struct gate *gate = handle->gate;
    if (gate->backlog == NULL)
        return 0;

    if (handle->run_wrote && handle->run_mode == GATE_SYNC)
        await_version(handle, store_version(gate->store));
    if (handle->staged_bytes > 0 || handle->staged_hint_count > 0)
        post_staged(handle);
    lock_release(&handle->run_lock);
    handle->has_news |= handle->run_wrote;
    return handle->run_mark;
}

uint64_t replication_thawed_ms(const struct replication_handle *handle)
{
    return handle->gate->thawed_ms;
}

static enum replication_outcome wait_for_link(struct replication_handle *handle, unsigned level)
{
    handle->blocked_at = LARGER(handle->blocked_at, level);
    handle->needs_link = true;
    return REPLICATION_LATER;
}

static enum replication_outcome forward(struct replication_handle *handle,
                                        const struct command *command, unsigned unanswered,
                                        void *context)
{
    if (handle->outbox_bytes + handle->staged_bytes >= OUTBOX_LIMIT)
        return wait_for_link(handle, BLOCKED_ELSEWHERE);
    if (unanswered >= VALUES_IN_FLIGHT && (command->options & WITH_VALUE))
        return REPLICATION_LATER;

    struct command portable = *command;
    store_make_relative(handle->gate->store, &portable);
    forward_append(&handle->staged, &portable, handle->number);
    handle->staged_bytes += sizeof(struct forward) + command->key_length + command->value_length;
    buffer_append(&handle->contexts, &context, sizeof context);
    return REPLICATION_FORWARDED;
}

struct reading {
    struct replication_handle *handle;
    const struct command *command;
    result_handler *handler;
    void *context;
};

/* Under --sync a client sees only what the peer has too, so that it survives this node. */
static void await_key(struct replication_handle *handle, const struct command *command,
                      const struct result *result)
{
    struct gate *gate = handle->gate;
    await_version(handle, result->version != 0
                              ? result->version
                              : backlog_absence_version(gate->backlog, command, gate->confirmed));
}

static void pass_read(void *context, const struct result *result)
{
    const struct reading *read = context;
    struct replication_handle *handle = read->handle;

    if (handle->run_mode == GATE_SYNC)
        await_key(handle, read->command, result);
    if (result->warmed && handle->hint_credit > 0 &&
        atomic_load_explicit(&handle->gate->linked, memory_order_relaxed)) {
        buffer_append(&handle->staged_hints, &read->command->key_length, 1);
        buffer_append(&handle->staged_hints, read->command->key, read->command->key_length);
        handle->staged_hint_count++;
        handle->hint_credit--;
    }
    read->handler(read->context, result);
}

/* The lowest pressure at which this write must wait. Whoever loads the link waits first. */
static enum pressure threshold_for(struct replication_handle *handle, const struct command *command)
{
    bool joins = command->operation == OPERATION_APPEND || command->operation == OPERATION_PREPEND;

    if (handle->run_mode == GATE_SYNC) {
        handle->waits_for_confirmation = true;
        if (handle->run_mark > handle->gate->confirmed)
            return PRESSURE_UNCONFIRMED;
        if (handle->run_wrote)
            return PRESSURE_LARGE;
    }
    return joins || command->value_length >= BLOB_MIN_LENGTH ? PRESSURE_LARGE : PRESSURE_FULL;
}

enum replication_outcome replication_execute(struct replication_handle *handle,
                                             const struct command *command, unsigned unanswered,
                                             result_handler *handler, void *context)
{
    struct gate *gate = handle->gate;

    if (gate->backlog == NULL) {
        store_execute(gate->store, command, handler, context);
        return REPLICATION_DONE;
    }
    if (handle->run_mode == GATE_HOLD)
        return wait_for_link(handle, BLOCKED_ELSEWHERE);

    bool may_be_read = command->operation == OPERATION_GET && !(command->options & WITH_TOUCH);
    if (unanswered > 0 && (may_be_read || handle->run_mode != GATE_FORWARD))
        return REPLICATION_LATER;
    if (handle->run_mode == GATE_REFUSE)
        return REPLICATION_REFUSED;
    if (may_be_read && store_read(gate->store, command, pass_read,
                                  &(struct reading){handle, command, handler, context}))
        return REPLICATION_DONE;
    if (handle->run_mode == GATE_FORWARD)
        return forward(handle, command, unanswered, context);

    enum pressure pressure = backlog_pressure(gate->backlog);
    if (pressure != PRESSURE_NONE) {
        enum pressure threshold = threshold_for(handle, command);
        if (pressure >= threshold)
            return wait_for_link(handle, threshold);
    }
    store_execute(gate->store, command, handler, context);
    handle->run_wrote = true;
    return REPLICATION_DONE;
}

static void *next_context(struct replication_handle *handle)
{
    void *context;
    memcpy(&context, handle->contexts.bytes + handle->contexts.start, sizeof context);
    buffer_consume(&handle->contexts, sizeof context);
    return context;
}

void replication_collect(struct replication_handle *handle, result_handler *handler)
{
    lock_acquire(&handle->queue_lock);
    struct buffer deliveries = handle->inbox;
    handle->inbox = handle->deliveries;
    lock_release(&handle->queue_lock);

    while (buffer_length(&deliveries) > 0) {
        struct delivery delivery;
        memcpy(&delivery, deliveries.bytes + deliveries.start, sizeof delivery);
        if (delivery.result.blob == NULL)
            delivery.result.value = deliveries.bytes + deliveries.start + sizeof delivery;
        handler(next_context(handle), delivery.in_doubt ? NULL : &delivery.result);
        blob_release(delivery.result.blob);
        buffer_consume(&deliveries, sizeof delivery + delivery.value_length);
    }
    if (deliveries.capacity > OUTBOX_LIMIT * 4)
        buffer_free(&deliveries);
    handle->deliveries = deliveries;
}

/* In this order, because voiding a mark also raises `confirmed` to it. */
static enum confirmation confirmation_of(const struct gate *gate, uint64_t mark)
{
    if (mark > gate->confirmed)
        return CONFIRMATION_PENDING;
    return is_void(gate, mark) ? CONFIRMATION_VOID : CONFIRMATION_GIVEN;
}

enum confirmation replication_confirmed(struct replication_handle *handle, uint64_t mark)
{
    if (mark > handle->gate->confirmed)
        handle->waits_for_confirmation = true;
    return confirmation_of(handle->gate, mark);
}

bool replication_promote(struct replication_handle *handle, bool force, uint64_t *ticket,
                         const char **error)
{
    struct gate *gate = handle->gate;

    if (*ticket == 0 && gate->backlog != NULL) {
        if (force)
            gate->force_asked = true;
        *ticket = ++gate->promotes_asked;
        handle->needs_link = true;
    }
    if (*ticket > gate->promotes_settled)
        return false;
    *error = gate->promote_error;
    *ticket = 0;
    return true;
}

/* Changes that no client waits for leave once in a millisecond, with whichever write is the first
 * in it. If no write follows, the link sends the rest. */
void replication_flush(struct replication_handle *handle)
{
    struct gate *gate = handle->gate;
    const struct gate_hooks *hooks = &gate->hooks;
    bool news = handle->has_news && gate->linked;
    bool due = handle->is_urgent ||
               (news && (handle->run_ms > gate->sent_ms || backlog_is_full(gate->backlog)));

    if (due) {
        gate->sent_ms = handle->run_ms;
        gate->link_wakes_soon = false;
    }
    if (handle->needs_link || (due && !hooks->send(hooks->context))) {
        if (!atomic_exchange(&gate->link_is_woken, true))
            hooks->wake_link(hooks->context);
    } else if (news && !due && !gate->link_wakes_soon) {
        gate->link_wakes_soon = true;
        hooks->wake_link_soon(hooks->context);
    }
    handle->is_urgent = handle->needs_link = handle->has_news = false;
}

/* ---- The link's side ---- */

void gate_set_mode(struct gate *gate, enum gate_mode mode)
{
    gate->mode = mode;
    for (size_t number = 0; number < gate->count; number++) {
        struct replication_handle *handle = gate->list[number];
        lock_acquire(&handle->run_lock);
        handle->mode = mode;
        lock_release(&handle->run_lock);
    }
}

void gate_confirm(struct gate *gate, uint64_t version)
{
    if (version <= gate->confirmed)
        return;
    gate->confirmed = version;
    for (size_t number = 0; number < gate->count; number++) {
        struct replication_handle *handle = gate->list[number];
        if (handle->waits_for_confirmation &&
            atomic_exchange(&handle->waits_for_confirmation, false))
            handle->needs_wake = true;
    }
}

void gate_void(struct gate *gate)
{
    uint64_t version = store_version(gate->store);
    if (version <= gate->confirmed)
        return;
    gate->spared_from = gate->voided;
    gate->spared_to = gate->confirmed;
    gate->voided = version;
    gate_confirm(gate, version);
}

void gate_take_forwards(struct gate *gate, struct buffer *queue)
{
    for (size_t number = 0; number < gate->count; number++) {
        struct replication_handle *handle = gate->list[number];
        if (handle->outbox_bytes == 0)
            continue;
        lock_acquire(&handle->queue_lock);
        move_all(queue, &handle->outbox);
        handle->outbox_bytes = 0;
        lock_release(&handle->queue_lock);
    }
}

uint64_t gate_take_hints(struct gate *gate, struct spool *out)
{
    uint64_t total = 0;

    for (size_t number = 0; number < gate->count; number++) {
        struct replication_handle *handle = gate->list[number];
        lock_acquire(&handle->queue_lock);
        size_t hint_bytes = buffer_length(&handle->hints);
        if (hint_bytes > 0)
            wire_put_hints(out, buffer_front(&handle->hints), (uint32_t)hint_bytes);
        buffer_consume(&handle->hints, hint_bytes);
        total += handle->hint_count;
        handle->hint_count = 0;
        lock_release(&handle->queue_lock);
    }
    return total;
}

void gate_deliver(struct gate *gate, uint32_t number, const struct result *result, bool with_value)
{
    struct replication_handle *handle = gate->list[number];
    struct delivery delivery = {.in_doubt = result == NULL};

    if (result != NULL) {
        delivery.result = *result;
        delivery.result.blob =
            with_value && result->blob != NULL ? blob_retain(result->blob) : NULL;
        delivery.value_length = with_value && result->blob == NULL ? result->value_length : 0;
    }
    lock_acquire(&handle->queue_lock);
    buffer_append(&handle->inbox, &delivery, sizeof delivery);
    buffer_append(&handle->inbox, delivery.result.value, delivery.value_length);
    lock_release(&handle->queue_lock);
    handle->needs_wake = true;
}

void gate_settle_promotes(struct gate *gate, uint64_t count, const char *error)
{
    gate->promote_error = error;
    gate->promotes_settled = count;
    for (size_t number = 0; number < gate->count; number++)
        gate->list[number]->needs_wake = true;
}

void gate_wake(struct gate *gate, uint64_t now_ms)
{
    bool holds = mode_at(gate, gate->mode, now_ms) == GATE_HOLD;
    unsigned pressure = backlog_pressure(gate->backlog);

    for (size_t number = 0; number < gate->count; number++) {
        struct replication_handle *handle = gate->list[number];
        if (!holds && pressure < handle->blocked_at && handle->outbox_bytes < OUTBOX_LIMIT) {
            handle->blocked_at = 0;
            handle->needs_wake = true;
        }
        if (handle->needs_wake)
            handle->wake(handle->wake_context);
        handle->needs_wake = false;
    }
}
