#include "replication/core/gate.h"

#include <stdlib.h>

#include "replication/core/forwards.h"

#define OUTBOX_LIMIT (256U << 10)
/* Answers are buffered whole, so a client may have only this many values on their way. */
#define VALUES_IN_FLIGHT 8
/* As a level of pressure: the worker waits for something other than the log. */
#define BLOCKED_ELSEWHERE (PRESSURE_FULL + 1)
#define HINT_BURST 50000
#define HINTS_PER_MS 50

/* In a port's inbox, followed by `value_length` bytes. */
struct letter {
    struct result result;
    uint32_t value_length;
    bool in_doubt;
};

struct replication_port {
    struct ports *ports;
    void (*wake)(void *context);
    void *wake_context;
    uint32_t number;

    struct lock run_lock;
    enum gate gate;

    /* The worker's own. */
    enum gate run_gate;
    uint64_t run_mark;
    bool run_wrote;
    bool has_news;
    bool is_urgent;
    uint64_t hint_credit;
    uint64_t credited_ms;
    struct buffer staged; /* of forwards */
    size_t staged_bytes;  /* with their blobs */
    struct buffer staged_hints;
    uint64_t staged_hint_count;
    struct buffer contexts; /* of the unanswered commands, oldest first */
    struct buffer letters;

    _Alignas(CACHE_LINE) struct lock mail_lock;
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

void ports_init(struct ports *ports, struct store *store, struct change_log *log,
                const struct port_hooks *hooks)
{
    ports->store = store;
    ports->log = log;
    ports->hooks = *hooks;
    ports->lease_ms = UINT64_MAX;
}

struct replication_port *ports_open(struct ports *ports, void (*wake)(void *), void *context)
{
    struct replication_port *port = memory_allocate(sizeof *port);

    port->ports = ports;
    port->wake = wake;
    port->wake_context = context;
    port->gate = ports->gate;
    port->number = (uint32_t)ports->count;
    ports->list =
        memory_resize(ports->list, (ports->count + 1) * sizeof(struct replication_port *));
    ports->list[ports->count++] = port;
    return port;
}

static void discard_answer(void *context, const struct result *result)
{
    (void)context;
    (void)result;
}

void ports_destroy(struct ports *ports)
{
    for (size_t number = 0; number < ports->count; number++) {
        struct replication_port *port = ports->list[number];
        replication_collect(port, discard_answer);
        forward_free_all(&port->staged);
        forward_free_all(&port->outbox);
        buffer_free(&port->staged_hints);
        buffer_free(&port->hints);
        buffer_free(&port->contexts);
        buffer_free(&port->letters);
        buffer_free(&port->inbox);
        free(port);
    }
    free(ports->list);
}

/* ---- The worker's side ---- */

const char *replication_refusal(const struct replication_port *port)
{
    (void)port;
    return "this node is a spare";
}

bool replication_begin(struct replication_port *port, uint64_t mark)
{
    struct ports *ports = port->ports;
    if (ports->log == NULL)
        return true;
    port->run_mark = mark;

    /* Read after the requests were, so that none sent after a freeze is taken for an earlier one.
     */
    uint64_t now = ports->hooks.steady_ms(ports->hooks.context);
    lock_acquire(&port->run_lock);
    port->run_gate = now > ports->lease_ms ? GATE_HOLD : port->gate;
    port->run_wrote = false;
    port->hint_credit =
        SMALLER(port->hint_credit + (now - port->credited_ms) * HINTS_PER_MS, HINT_BURST);
    port->credited_ms = now;
    return mark == 0 || mark > ports->voided;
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

static void post_mail(struct replication_port *port)
{
    size_t hint_bytes = buffer_length(&port->staged_hints);

    lock_acquire(&port->mail_lock);
    if (port->staged_bytes > 0) {
        move_all(&port->outbox, &port->staged);
        port->outbox_bytes += port->staged_bytes;
    }
    if (buffer_length(&port->hints) + hint_bytes <= WIRE_HINTS_MAX) {
        buffer_append(&port->hints, buffer_front(&port->staged_hints), hint_bytes);
        port->hint_count += port->staged_hint_count;
    }
    lock_release(&port->mail_lock);

    buffer_consume(&port->staged_hints, hint_bytes);
    port->is_urgent |= port->staged_bytes > 0;
    port->staged_bytes = port->staged_hint_count = 0;
}

static void await_version(struct replication_port *port, uint64_t version)
{
    if (version > port->run_mark && version > port->ports->confirmed) {
        port->run_mark = version;
        port->is_urgent = true;
    }
}

uint64_t replication_end(struct replication_port *port)
{
    struct ports *ports = port->ports;
    if (ports->log == NULL)
        return 0;

    if (port->run_wrote && port->run_gate == GATE_SYNC)
        await_version(port, store_version(ports->store));
    if (port->staged_bytes > 0 || port->staged_hint_count > 0)
        post_mail(port);
    lock_release(&port->run_lock);
    port->has_news |= port->run_wrote;
    return port->run_mark;
}

uint64_t replication_thawed_ms(const struct replication_port *port)
{
    return port->ports->thawed_ms;
}

static enum replication_outcome wait_for_link(struct replication_port *port, unsigned level)
{
    port->blocked_at = LARGER(port->blocked_at, level);
    port->is_urgent = true;
    return REPLICATION_LATER;
}

static enum replication_outcome forward(struct replication_port *port,
                                        const struct command *command, unsigned unanswered,
                                        void *context)
{
    if (port->outbox_bytes + port->staged_bytes >= OUTBOX_LIMIT)
        return wait_for_link(port, BLOCKED_ELSEWHERE);
    if (unanswered >= VALUES_IN_FLIGHT && (command->options & WITH_VALUE))
        return REPLICATION_LATER;

    struct command portable = *command;
    store_make_relative(port->ports->store, &portable);
    forward_append(&port->staged, &portable, port->number);
    port->staged_bytes += sizeof(struct forward) + command->key_length + command->value_length;
    buffer_append(&port->contexts, &context, sizeof context);
    return REPLICATION_FORWARDED;
}

struct reading {
    struct replication_port *port;
    const struct command *command;
    result_handler *handler;
    void *context;
};

/* Under --sync a client sees only what the peer has too, so that it survives this node. */
static void await_key(struct replication_port *port, const struct command *command,
                      const struct result *result)
{
    struct ports *ports = port->ports;
    await_version(port, result->version != 0
                            ? result->version
                            : change_log_absence_version(ports->log, command, ports->confirmed));
}

static void pass_read(void *context, const struct result *result)
{
    const struct reading *read = context;
    struct replication_port *port = read->port;

    if (port->run_gate == GATE_SYNC)
        await_key(port, read->command, result);
    if (result->warmed && port->hint_credit > 0 &&
        atomic_load_explicit(&port->ports->linked, memory_order_relaxed)) {
        buffer_append(&port->staged_hints, &read->command->key_length, 1);
        buffer_append(&port->staged_hints, read->command->key, read->command->key_length);
        port->staged_hint_count++;
        port->hint_credit--;
    }
    read->handler(read->context, result);
}

/* The lowest pressure at which this write must wait. Whoever loads the link waits first. */
static enum pressure threshold_for(struct replication_port *port, const struct command *command)
{
    bool joins = command->operation == OPERATION_APPEND || command->operation == OPERATION_PREPEND;

    if (port->run_gate == GATE_SYNC) {
        port->waits_for_confirmation = true;
        if (port->run_mark > port->ports->confirmed)
            return PRESSURE_UNCONFIRMED;
        if (port->run_wrote)
            return PRESSURE_LARGE;
    }
    return joins || command->value_length >= BLOB_MIN_LENGTH ? PRESSURE_LARGE : PRESSURE_FULL;
}

enum replication_outcome replication_execute(struct replication_port *port,
                                             const struct command *command, unsigned unanswered,
                                             result_handler *handler, void *context)
{
    struct ports *ports = port->ports;

    if (ports->log == NULL) {
        store_execute(ports->store, command, handler, context);
        return REPLICATION_DONE;
    }
    if (port->run_gate == GATE_HOLD)
        return wait_for_link(port, BLOCKED_ELSEWHERE);

    bool may_be_read = command->operation == OPERATION_GET && !(command->options & WITH_TOUCH);
    if (unanswered > 0 && (may_be_read || port->run_gate != GATE_FORWARD))
        return REPLICATION_LATER;
    if (port->run_gate == GATE_REFUSE)
        return REPLICATION_REFUSED;
    if (may_be_read && store_read(ports->store, command, pass_read,
                                  &(struct reading){port, command, handler, context}))
        return REPLICATION_DONE;
    if (port->run_gate == GATE_FORWARD)
        return forward(port, command, unanswered, context);

    enum pressure pressure = change_log_pressure(ports->log);
    if (pressure != PRESSURE_NONE) {
        enum pressure threshold = threshold_for(port, command);
        if (pressure >= threshold)
            return wait_for_link(port, threshold);
    }
    store_execute(ports->store, command, handler, context);
    port->run_wrote = true;
    return REPLICATION_DONE;
}

static void *next_context(struct replication_port *port)
{
    void *context;
    memcpy(&context, port->contexts.bytes + port->contexts.start, sizeof context);
    buffer_consume(&port->contexts, sizeof context);
    return context;
}

void replication_collect(struct replication_port *port, result_handler *handler)
{
    lock_acquire(&port->mail_lock);
    struct buffer letters = port->inbox;
    port->inbox = port->letters;
    lock_release(&port->mail_lock);

    while (buffer_length(&letters) > 0) {
        struct letter letter;
        memcpy(&letter, letters.bytes + letters.start, sizeof letter);
        if (letter.result.blob == NULL)
            letter.result.value = letters.bytes + letters.start + sizeof letter;
        handler(next_context(port), letter.in_doubt ? NULL : &letter.result);
        blob_release(letter.result.blob);
        buffer_consume(&letters, sizeof letter + letter.value_length);
    }
    if (letters.capacity > OUTBOX_LIMIT * 4)
        buffer_free(&letters);
    port->letters = letters;
}

/* In this order, because voiding a mark also raises `confirmed` to it. */
static enum confirmation confirmation_of(const struct ports *ports, uint64_t mark)
{
    if (mark > ports->confirmed)
        return CONFIRMATION_PENDING;
    return mark > ports->voided ? CONFIRMATION_GIVEN : CONFIRMATION_VOID;
}

enum confirmation replication_confirmed(struct replication_port *port, uint64_t mark)
{
    if (mark > port->ports->confirmed)
        port->waits_for_confirmation = true;
    return confirmation_of(port->ports, mark);
}

void replication_flush(struct replication_port *port)
{
    struct ports *ports = port->ports;
    bool urgent = port->is_urgent;
    bool news = port->has_news && ports->linked;

    port->is_urgent = port->has_news = false;
    if (!urgent && !(news && (ports->alertness == LINK_ASLEEP || change_log_is_full(ports->log))))
        return;
    if (atomic_exchange(&ports->alertness, LINK_WOKEN) != LINK_WOKEN)
        ports->hooks.wake_link(ports->hooks.context);
}

/* ---- The link's side ---- */

void ports_set_gate(struct ports *ports, enum gate gate)
{
    ports->gate = gate;
    for (size_t number = 0; number < ports->count; number++) {
        struct replication_port *port = ports->list[number];
        lock_acquire(&port->run_lock);
        port->gate = gate;
        lock_release(&port->run_lock);
    }
}

void ports_confirm(struct ports *ports, uint64_t version)
{
    if (version <= ports->confirmed)
        return;
    ports->confirmed = version;
    for (size_t number = 0; number < ports->count; number++) {
        struct replication_port *port = ports->list[number];
        if (port->waits_for_confirmation && atomic_exchange(&port->waits_for_confirmation, false))
            port->needs_wake = true;
    }
}

void ports_void(struct ports *ports)
{
    uint64_t version = store_version(ports->store);
    if (version <= ports->confirmed)
        return;
    ports->voided = version;
    ports_confirm(ports, version);
}

void ports_take_forwards(struct ports *ports, struct buffer *queue)
{
    for (size_t number = 0; number < ports->count; number++) {
        struct replication_port *port = ports->list[number];
        if (port->outbox_bytes == 0)
            continue;
        lock_acquire(&port->mail_lock);
        move_all(queue, &port->outbox);
        port->outbox_bytes = 0;
        lock_release(&port->mail_lock);
    }
}

uint64_t ports_take_hints(struct ports *ports, struct spool *out)
{
    uint64_t total = 0;

    for (size_t number = 0; number < ports->count; number++) {
        struct replication_port *port = ports->list[number];
        lock_acquire(&port->mail_lock);
        size_t hint_bytes = buffer_length(&port->hints);
        if (hint_bytes > 0)
            wire_put_hints(out, buffer_front(&port->hints), (uint32_t)hint_bytes);
        buffer_consume(&port->hints, hint_bytes);
        total += port->hint_count;
        port->hint_count = 0;
        lock_release(&port->mail_lock);
    }
    return total;
}

void ports_deliver(struct ports *ports, uint32_t number, const struct result *result,
                   bool with_value)
{
    struct replication_port *port = ports->list[number];
    struct letter letter = {.in_doubt = result == NULL};

    if (result != NULL) {
        letter.result = *result;
        letter.result.blob = with_value && result->blob != NULL ? blob_retain(result->blob) : NULL;
        letter.value_length = with_value && result->blob == NULL ? result->value_length : 0;
    }
    lock_acquire(&port->mail_lock);
    buffer_append(&port->inbox, &letter, sizeof letter);
    buffer_append(&port->inbox, letter.result.value, letter.value_length);
    lock_release(&port->mail_lock);
    port->needs_wake = true;
}

void ports_wake(struct ports *ports)
{
    unsigned pressure = change_log_pressure(ports->log);

    for (size_t number = 0; number < ports->count; number++) {
        struct replication_port *port = ports->list[number];
        if (ports->gate != GATE_HOLD && pressure < port->blocked_at &&
            port->outbox_bytes < OUTBOX_LIMIT) {
            port->blocked_at = 0;
            port->needs_wake = true;
        }
        if (port->needs_wake)
            port->wake(port->wake_context);
        port->needs_wake = false;
    }
}
