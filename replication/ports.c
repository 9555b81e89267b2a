#include "replication/ports.h"

#include <stdlib.h>

/* A ticket is the port's number and then a count of its forwarded commands. */
#define TICKET_PORT_SHIFT 52
#define OUTBOX_LIMIT (256U << 10)
/* Answers are buffered whole, so a client may have only this many values on their way. */
#define VALUES_IN_FLIGHT 8
#define HINT_BURST 50000
#define HINTS_PER_MS 50

/* In a port's inbox, followed by `value_length` bytes. */
struct letter {
    struct result result;
    uint32_t value_length;
};

struct replication_port {
    struct ports *ports;
    void (*wake)(void *context);
    void *wake_context;

    struct lock run_lock;
    enum gate gate;

    /* The worker's own. */
    uint64_t next_ticket;
    enum gate run_gate;
    uint64_t run_mark;
    bool run_wrote;
    bool has_news;
    bool is_urgent;
    bool collected_returns;
    uint64_t hint_credit;
    uint64_t credited_ms;
    struct spool staged;
    uint64_t staged_count;
    struct buffer staged_hints;
    uint64_t staged_hint_count;
    struct buffer contexts; /* of the unanswered commands, oldest first */
    struct buffer letters;

    _Alignas(CACHE_LINE) struct lock mail_lock;
    struct spool outbox;
    struct buffer hints;
    struct mail_count mail;
    _Atomic uint64_t next_posted; /* the first ticket that has not been in the outbox */
    struct buffer inbox;
    uint64_t returned; /* commands handed back, which come after those that the inbox answers */
    atomic_bool outbox_full;
    atomic_bool has_returns;
    atomic_bool waits_for_gate;
    atomic_bool waits_for_confirmation;

    /* The link's own. */
    uint64_t next_answer;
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
    port->next_ticket = port->next_answer = (uint64_t)ports->count << TICKET_PORT_SHIFT;
    port->next_posted = port->next_ticket;
    ports->list =
        memory_resize(ports->list, (ports->count + 1) * sizeof(struct replication_port *));
    ports->list[ports->count++] = port;
    return port;
}

void ports_destroy(struct ports *ports)
{
    for (size_t number = 0; number < ports->count; number++) {
        struct replication_port *port = ports->list[number];
        spool_free(&port->staged);
        spool_free(&port->outbox);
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
    return true;
}

static void post_mail(struct replication_port *port)
{
    size_t hint_bytes = buffer_length(&port->staged_hints);

    lock_acquire(&port->mail_lock);
    spool_move(&port->outbox, &port->staged);
    port->mail.forwarded += port->staged_count;
    atomic_store_explicit(&port->next_posted, port->next_ticket, memory_order_release);
    if (spool_length(&port->outbox) >= OUTBOX_LIMIT)
        port->outbox_full = true;
    if (buffer_length(&port->hints) + hint_bytes <= WIRE_HINTS_MAX) {
        buffer_append(&port->hints, buffer_front(&port->staged_hints), hint_bytes);
        port->mail.hints += port->staged_hint_count;
    }
    lock_release(&port->mail_lock);

    buffer_consume(&port->staged_hints, hint_bytes);
    port->is_urgent |= port->staged_count > 0;
    port->staged_count = port->staged_hint_count = 0;
}

uint64_t replication_end(struct replication_port *port)
{
    struct ports *ports = port->ports;
    if (ports->log == NULL)
        return 0;

    uint64_t mark =
        port->run_wrote && port->run_gate == GATE_SYNC ? store_version(ports->store) : 0;
    if (port->staged_count > 0 || port->staged_hint_count > 0)
        post_mail(port);
    lock_release(&port->run_lock);
    port->has_news |= port->run_wrote;
    port->is_urgent |= mark != 0;
    return mark != 0 ? mark : port->run_mark;
}

uint64_t replication_thawed_ms(const struct replication_port *port)
{
    return port->ports->thawed_ms;
}

static enum replication_outcome wait_for_link(struct replication_port *port)
{
    port->waits_for_gate = true;
    port->is_urgent = true;
    return REPLICATION_LATER;
}

static enum replication_outcome forward(struct replication_port *port,
                                        const struct command *command, unsigned unanswered,
                                        void *context)
{
    if (port->has_returns || port->outbox_full || spool_length(&port->staged) >= OUTBOX_LIMIT)
        return wait_for_link(port);
    if (unanswered >= VALUES_IN_FLIGHT && (command->options & WITH_VALUE))
        return REPLICATION_LATER;

    struct command portable = *command;
    store_make_relative(port->ports->store, &portable);
    wire_put_forward(&port->staged, port->next_ticket++, &portable);
    port->staged_count++;
    buffer_append(&port->contexts, &context, sizeof context);
    return REPLICATION_FORWARDED;
}

struct hinting {
    struct replication_port *port;
    const struct command *command;
    result_handler *handler;
    void *context;
};

static void hint_and_pass(void *context, const struct result *result)
{
    const struct hinting *read = context;
    struct replication_port *port = read->port;

    if (result->warmed) {
        buffer_append(&port->staged_hints, &read->command->key_length, 1);
        buffer_append(&port->staged_hints, read->command->key, read->command->key_length);
        port->staged_hint_count++;
        port->hint_credit--;
    }
    read->handler(read->context, result);
}

static bool read_here(struct replication_port *port, const struct command *command,
                      result_handler *handler, void *context)
{
    struct ports *ports = port->ports;
    if (port->hint_credit == 0 || !atomic_load_explicit(&ports->linked, memory_order_relaxed))
        return store_read(ports->store, command, handler, context);
    return store_read(ports->store, command, hint_and_pass,
                      &(struct hinting){port, command, handler, context});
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
        return wait_for_link(port);

    bool may_be_read = command->operation == OPERATION_GET && !(command->options & WITH_TOUCH);
    if (unanswered > 0 && (may_be_read || port->run_gate != GATE_FORWARD))
        return REPLICATION_LATER;
    if (may_be_read && read_here(port, command, handler, context))
        return REPLICATION_DONE;
    if (port->run_gate == GATE_FORWARD)
        return forward(port, command, unanswered, context);
    if (change_log_is_full(ports->log))
        return wait_for_link(port);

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

/* Needs the mail lock. After a freeze they could not run, so the link takes them back. */
static uint64_t take_returned(struct replication_port *port)
{
    const struct ports *ports = port->ports;
    uint64_t returned = port->returned;

    if (returned > 0 && ports->hooks.steady_ms(ports->hooks.context) > ports->lease_ms) {
        wait_for_link(port);
        return 0;
    }
    port->returned = 0;
    return returned;
}

void replication_collect(struct replication_port *port, result_handler *handler)
{
    lock_acquire(&port->mail_lock);
    struct buffer letters = port->inbox;
    port->inbox = port->letters;
    uint64_t returned = take_returned(port);
    lock_release(&port->mail_lock);

    while (buffer_length(&letters) > 0) {
        struct letter letter;
        memcpy(&letter, letters.bytes + letters.start, sizeof letter);
        letter.result.value = letters.bytes + letters.start + sizeof letter;
        handler(next_context(port), &letter.result);
        buffer_consume(&letters, sizeof letter + letter.value_length);
    }
    for (uint64_t count = 0; count < returned; count++)
        handler(next_context(port), NULL);
    port->collected_returns |= returned > 0;
    if (letters.capacity > OUTBOX_LIMIT * 4)
        buffer_free(&letters);
    port->letters = letters;
}

enum confirmation replication_confirmed(struct replication_port *port, uint64_t mark)
{
    if (mark <= port->ports->confirmed)
        return CONFIRMATION_GIVEN;
    port->waits_for_confirmation = true;
    return mark <= port->ports->confirmed ? CONFIRMATION_GIVEN : CONFIRMATION_PENDING;
}

void replication_flush(struct replication_port *port)
{
    struct ports *ports = port->ports;
    bool urgent = port->is_urgent || port->collected_returns;
    bool news = port->has_news && ports->linked;

    if (port->collected_returns)
        port->has_returns = false;
    port->is_urgent = port->has_news = port->collected_returns = false;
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

struct mail_count ports_take_mail(struct ports *ports, struct spool *out)
{
    struct mail_count total = {0};

    for (size_t number = 0; number < ports->count; number++) {
        struct replication_port *port = ports->list[number];
        lock_acquire(&port->mail_lock);
        size_t hint_bytes = buffer_length(&port->hints);
        spool_move(out, &port->outbox);
        if (hint_bytes > 0)
            wire_put_hints(out, buffer_front(&port->hints), (uint32_t)hint_bytes);
        buffer_consume(&port->hints, hint_bytes);
        total.forwarded += port->mail.forwarded;
        total.hints += port->mail.hints;
        port->mail = (struct mail_count){0};
        if (port->outbox_full)
            port->outbox_full = false;
        lock_release(&port->mail_lock);
    }
    return total;
}

bool ports_expect(const struct ports *ports, uint64_t ticket)
{
    uint64_t number = ticket >> TICKET_PORT_SHIFT;
    return number < ports->count && ticket == ports->list[number]->next_answer &&
           ticket < ports->list[number]->next_posted;
}

void ports_deliver(struct ports *ports, uint64_t ticket, const struct answer *answer)
{
    struct replication_port *port = ports->list[ticket >> TICKET_PORT_SHIFT];
    struct letter letter = {answer->result, answer->with_value ? answer->result.value_length : 0};

    port->next_answer++;
    lock_acquire(&port->mail_lock);
    buffer_append(&port->inbox, &letter, sizeof letter);
    buffer_append(&port->inbox, letter.result.value, letter.value_length);
    lock_release(&port->mail_lock);
    port->needs_wake = true;
}

void ports_return_unanswered(struct ports *ports)
{
    for (size_t number = 0; number < ports->count; number++) {
        struct replication_port *port = ports->list[number];
        uint64_t count = port->next_posted - port->next_answer;
        if (count == 0)
            continue;
        port->next_answer += count;
        port->has_returns = port->needs_wake = true;
        lock_acquire(&port->mail_lock);
        port->returned += count;
        lock_release(&port->mail_lock);
    }
}

void ports_recall_returns(struct ports *ports)
{
    for (size_t number = 0; number < ports->count; number++) {
        struct replication_port *port = ports->list[number];
        lock_acquire(&port->mail_lock);
        if (port->returned > 0)
            port->has_returns = false;
        port->next_answer -= port->returned;
        port->returned = 0;
        lock_release(&port->mail_lock);
    }
}

bool ports_have_unanswered(const struct ports *ports)
{
    for (size_t number = 0; number < ports->count; number++) {
        if (ports->list[number]->next_posted != ports->list[number]->next_answer)
            return true;
    }
    return false;
}

bool ports_have_returns(const struct ports *ports)
{
    for (size_t number = 0; number < ports->count; number++) {
        if (ports->list[number]->has_returns)
            return true;
    }
    return false;
}

void ports_wake(struct ports *ports)
{
    bool open = ports->gate != GATE_HOLD && !change_log_is_full(ports->log);

    for (size_t number = 0; number < ports->count; number++) {
        struct replication_port *port = ports->list[number];
        if (open && port->waits_for_gate && !port->outbox_full) {
            port->waits_for_gate = false;
            port->needs_wake = true;
        }
        if (port->needs_wake)
            port->wake(port->wake_context);
        port->needs_wake = false;
    }
}
