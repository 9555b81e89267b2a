/* What each command means. An operation looks at the key's item, decides, and makes at most one
 * write. If that write is short of memory, the whole operation runs again after room has been made.
 */
#include <ctype.h>

#include "store/cursor.h"

/* What memcached counts against -I beside key and value. */
#define ITEM_ALLOWANCE 59
#define PATCH_VALUE_MIN 128
#define PATCH_TTL_MIN 30

enum progress {
    FINISHED,
    NEEDS_ROOM,
    NEEDS_DRAFT,
    NEEDS_TO_WRITE
};

/* A value, or a part of one: a blob, or else flat bytes. Without either, that many spaces. */
struct span {
    const char *bytes;
    struct blob *blob;
    uint32_t length;
};

/* A large value that is made from the item's old one. That takes too long to do under the shard's
 * lock, so it is made outside, and used if the old value is then still the same. */
struct draft {
    struct span old; /* a reference, or a copy in `small` */
    struct span parts[2];
    struct blob *blob;
    char small[BLOB_MIN_LENGTH];
    char digits[20];
};

struct execution {
    struct cursor cursor;
    const struct command *command;
    enum origin origin;
    bool read_only;
    struct result result;
    struct observed_item found; /* set only for an observer */
    struct patch patch;         /* of the write that it made */
    struct draft draft;
};

uint32_t store_value_limit(uint32_t item_size_max, uint8_t key_length)
{
    uint32_t taken = ITEM_ALLOWANCE + key_length;
    return item_size_max > taken ? item_size_max - taken : 0;
}

static bool with(const struct execution *run, enum command_option option)
{
    return run->command->options & option;
}

static enum progress finish(struct execution *run, enum status status)
{
    run->result.status = (uint8_t)status;
    return FINISHED;
}

static uint32_t shared_expiry(const struct execution *run, int64_t expiry)
{
    const struct store *store = run->cursor.store;
    return timeline_to_shared(store, timeline_expiry(store, expiry, run->command->options));
}

static bool fits(const struct execution *run, uint64_t value_length)
{
    return value_length <=
           store_value_limit(run->cursor.store->options.item_size_max, run->cursor.key_length);
}

static uint64_t token_of(const struct execution *run, const struct entry *entry)
{
    return run->cursor.store->options.no_cas ? 0 : entry->cas;
}

static bool token_differs(const struct execution *run, const struct entry *entry)
{
    return with(run, WITH_CAS) &&
           (run->cursor.store->options.no_cas || entry->cas != run->command->cas);
}

static struct change current_item(const struct execution *run)
{
    struct change put;
    cursor_describe(&run->cursor, &put);
    return put;
}

static struct change new_item(const struct execution *run, int64_t expiry)
{
    const struct command *command = run->command;
    return (struct change){.kind = CHANGE_PUT,
                           .entry = {.value = command->value,
                                     .value_length = command->value_length,
                                     .blob = command->blob,
                                     .flags = command->flags,
                                     .expiry = shared_expiry(run, expiry),
                                     .binary_key = with(run, WITH_BINARY_KEY)}};
}

static enum progress write_entry(struct execution *run, struct change *put)
{
    if (run->read_only)
        return NEEDS_TO_WRITE;
    if (cursor_write(&run->cursor, put, run->origin)) {
        run->patch = put->entry.patch;
        return finish(run, STATUS_OK);
    }
    return run->cursor.exhausted ? finish(run, STATUS_NO_MEMORY) : NEEDS_ROOM;
}

/* For a write that keeps the item's value, and adds the command's own if it has one. An item that
 * is about to expire may be gone from the peer before the patch arrives, so it travels whole. */
static void describe_as_patch(const struct execution *run, struct entry *entry)
{
    const struct command *command = run->command;
    int64_t ttl = run->result.old_ttl;

    if (entry->value_length >= PATCH_VALUE_MIN && command->value_length < BLOB_MIN_LENGTH &&
        (ttl == TTL_NEVER || ttl > PATCH_TTL_MIN))
        entry->patch =
            (struct patch){entry->version, command->value, (uint16_t)command->value_length,
                           command->operation == OPERATION_PREPEND};
}

static void renew_token(const struct execution *run, struct entry *entry)
{
    entry->has_cas = with(run, WITH_NEW_CAS);
    entry->cas = run->command->new_cas;
}

/* A write that makes a new value, rather than changing what is known about the old one. */
static enum progress write_value(struct execution *run, struct change *put)
{
    renew_token(run, &put->entry);
    enum progress progress = write_entry(run, put);
    if (progress == FINISHED && run->result.status == STATUS_OK)
        cursor_count_new_value(&run->cursor);
    return progress;
}

/* ---- get, touch ---- */

static enum progress create_for_get(struct execution *run)
{
    struct change put = new_item(run, run->command->create_expiry);
    put.entry.won = run->result.won = run->result.created = true;

    enum progress progress = write_value(run, &put);
    if (progress == FINISHED && run->result.status == STATUS_OK && !with(run, WITH_NO_BUMP))
        cursor_use(&run->cursor, USAGE_FETCHED);
    return progress;
}

static bool wins_recache(const struct execution *run, const struct entry *entry)
{
    if (entry->won)
        return false;
    if (entry->stale && with(run, WITH_CLAIM))
        return true;
    return with(run, WITH_RECACHE) && entry->expiry != 0 &&
           entry->expiry < shared_expiry(run, run->command->recache_expiry);
}

static enum progress touch_or_claim(struct execution *run)
{
    struct change put = current_item(run);

    if (with(run, WITH_LATE_RECACHE))
        put.entry.expiry = shared_expiry(run, run->command->expiry);
    run->result.won = wins_recache(run, &put.entry);
    if (!run->result.won && !with(run, WITH_TOUCH))
        return FINISHED;
    if (with(run, WITH_TOUCH))
        put.entry.expiry = shared_expiry(run, run->command->expiry);
    put.entry.won |= run->result.won;
    put.entry.has_cas = true;
    describe_as_patch(run, &put.entry);
    return write_entry(run, &put);
}

static enum progress get(struct execution *run)
{
    if (run->cursor.item == NULL) {
        policy_miss(&run->cursor);
        return with(run, WITH_CREATE) ? create_for_get(run) : finish(run, STATUS_NOT_FOUND);
    }

    if (run->command->options & (WITH_TOUCH | WITH_RECACHE | WITH_CLAIM)) {
        enum progress progress = touch_or_claim(run);
        if (progress != FINISHED)
            return progress;
    }
    if (!with(run, WITH_NO_BUMP))
        run->result.warmed = cursor_use(&run->cursor, USAGE_FETCHED);
    return FINISHED;
}

/* ---- set, add, replace, cas ---- */

/* The client meant to replace the value, so the old one must not outlive a failure. */
static enum progress write_or_remove(struct execution *run, struct change *put)
{
    enum progress progress =
        fits(run, put->entry.value_length) ? write_value(run, put) : finish(run, STATUS_TOO_LARGE);
    if (progress == FINISHED && run->result.status != STATUS_OK &&
        run->command->operation == OPERATION_SET && !with(run, WITH_CAS))
        cursor_delete(&run->cursor, run->origin);
    return progress;
}

static enum progress set(struct execution *run)
{
    struct change put = new_item(run, run->command->expiry);

    if (!with(run, WITH_CAS))
        return write_or_remove(run, &put);
    if (run->cursor.item == NULL)
        return finish(run, STATUS_NOT_FOUND);

    struct entry old = current_item(run).entry;
    if (token_differs(run, &old)) {
        if (!with(run, WITH_INVALIDATE) || run->command->cas >= token_of(run, &old))
            return finish(run, STATUS_EXISTS);
        put.entry.stale = true;
        put.entry.won = old.won;
        put.entry.expiry = old.expiry;
    }
    return write_or_remove(run, &put);
}

static enum progress add(struct execution *run)
{
    if (run->cursor.item != NULL) {
        cursor_use(&run->cursor, 0);
        return finish(run, STATUS_NOT_STORED);
    }
    struct change put = new_item(run, run->command->expiry);
    return write_or_remove(run, &put);
}

static enum progress replace(struct execution *run)
{
    if (run->cursor.item == NULL && !with(run, WITH_CAS))
        return finish(run, STATUS_NOT_STORED);
    return set(run);
}

/* ---- append, prepend ---- */

static struct span value_of(const struct entry *entry)
{
    return (struct span){entry->value, entry->blob, entry->value_length};
}

/* For a span that is too short to be a blob. */
static void copy_span(char *to, struct span span)
{
    if (span.bytes != NULL)
        memcpy(to, span.bytes, span.length);
    else
        memset(to, ' ', span.length);
}

static void append_span(struct blob *blob, struct span span)
{
    if (span.blob != NULL) {
        blob_append_blob(blob, span.blob);
    } else if (span.bytes != NULL) {
        blob_append(blob, span.bytes, span.length);
    } else {
        char spaces[256];
        memset(spaces, ' ', sizeof spaces);
        for (size_t done = 0; done < span.length; done += sizeof spaces)
            blob_append(blob, spaces, SMALLER(sizeof spaces, span.length - done));
    }
}

static void drop_draft(struct draft *draft)
{
    blob_release(draft->old.blob);
    blob_release(draft->blob);
    draft->old.blob = draft->blob = NULL;
}

static bool is_draft_for(const struct draft *draft, struct span old)
{
    return draft->blob != NULL && old.blob == draft->old.blob && old.length == draft->old.length &&
           (old.blob != NULL || memcmp(old.bytes, draft->small, old.length) == 0);
}

static enum progress plan_draft(struct execution *run, struct span old, const struct span *parts)
{
    struct draft *draft = &run->draft;

    drop_draft(draft);
    if (run->cursor.exhausted)
        return finish(run, STATUS_NO_MEMORY);
    draft->old = (struct span){draft->small, old.blob ? blob_retain(old.blob) : NULL, old.length};
    if (old.blob == NULL)
        copy_span(draft->small, old);
    for (size_t index = 0; index < COUNT_OF(draft->parts); index++) {
        bool is_old = old.bytes != NULL && parts[index].bytes == old.bytes;
        draft->parts[index] = is_old ? draft->old : parts[index];
    }
    /* Or the room for the new value might come from the old. */
    cursor_use(&run->cursor, 0);
    return NEEDS_DRAFT;
}

static void make_draft(struct execution *run)
{
    struct draft *draft = &run->draft;
    uint32_t length = draft->parts[0].length + draft->parts[1].length;

    draft->blob = store_create_blob(run->cursor.store, length);
    if (draft->blob == NULL || !store_grow_blob(run->cursor.store, draft->blob, length)) {
        drop_draft(draft);
        run->cursor.exhausted = true;
        return;
    }
    append_span(draft->blob, draft->parts[0]);
    append_span(draft->blob, draft->parts[1]);
}

/* As in memcached, a counter that keeps its length stays the same item: fetched, stale or won. */
static enum progress write_changed(struct execution *run, struct change *put, uint32_t old_length)
{
    enum operation operation = run->command->operation;

    if ((operation == OPERATION_INCREMENT || operation == OPERATION_DECREMENT) &&
        put->entry.value_length == old_length) {
        renew_token(run, &put->entry);
        return write_entry(run, put);
    }
    put->entry.stale = put->entry.won = false;
    return write_value(run, put);
}

/* Gives the item the value that the two parts make. */
static enum progress rewrite(struct execution *run, struct change put, struct span head,
                             struct span tail)
{
    struct span old = value_of(&put.entry);
    char small[BLOB_MIN_LENGTH];

    put.entry.value = small;
    put.entry.value_length = head.length + tail.length;
    if (put.entry.value_length < BLOB_MIN_LENGTH) {
        copy_span(small, head);
        copy_span(small + head.length, tail);
    } else if (is_draft_for(&run->draft, old)) {
        put.entry.blob = run->draft.blob;
    } else {
        return plan_draft(run, old, (struct span[]){head, tail});
    }
    return write_changed(run, &put, old.length);
}

static enum progress join(struct execution *run)
{
    if (run->cursor.item == NULL) {
        if (!with(run, WITH_CREATE))
            return finish(run, STATUS_NOT_STORED);
        struct change put = new_item(run, run->command->create_expiry);
        run->result.created = true;
        return write_or_remove(run, &put);
    }

    struct change put = current_item(run);
    uint64_t length = (uint64_t)put.entry.value_length + run->command->value_length;
    if (token_differs(run, &put.entry))
        return finish(run, STATUS_EXISTS);
    if (!fits(run, length))
        return finish(run, STATUS_NOT_STORED);

    describe_as_patch(run, &put.entry);
    struct span added = {run->command->value, run->command->blob, run->command->value_length};
    if (run->command->operation == OPERATION_APPEND)
        return rewrite(run, put, value_of(&put.entry), added);
    return rewrite(run, put, added, value_of(&put.entry));
}

/* ---- incr, decr ---- */

struct reader {
    const char *at;
    const char *end;
    struct piece *next;
};

/* -1 at the end of the value. */
static int read_byte(struct reader *reader)
{
    while (reader->at == reader->end) {
        struct piece *piece = reader->next;
        if (piece == NULL)
            return -1;
        *reader =
            (struct reader){piece_bytes(piece), piece_bytes(piece) + piece->length, piece->next};
    }
    return (unsigned char)*reader->at++;
}

/* As strtoull reads it, followed by white space or nothing. */
static bool parse_counter(const struct entry *entry, uint64_t *number)
{
    struct reader reader = {.next = entry->blob ? &entry->blob->first : NULL};
    if (entry->blob == NULL)
        reader = (struct reader){entry->value, entry->value + entry->value_length, NULL};

    int byte = read_byte(&reader);
    while (isspace(byte))
        byte = read_byte(&reader);
    bool negative = byte == '-';
    if (negative || byte == '+')
        byte = read_byte(&reader);
    if (!isdigit(byte))
        return false;
    for (*number = 0; isdigit(byte); byte = read_byte(&reader)) {
        if (__builtin_mul_overflow(*number, 10, number) ||
            __builtin_add_overflow(*number, byte - '0', number))
            return false;
    }
    if (negative)
        *number = -*number;
    return (byte <= 0 || isspace(byte)) && !(negative && *number > INT64_MAX);
}

static uint32_t count_digits(uint64_t number)
{
    uint32_t count = 1;
    for (; number >= 10; number /= 10)
        count++;
    return count;
}

/* A shorter number is padded with spaces, as memcached's specification allows. */
static enum progress write_counter(struct execution *run, const struct change *put)
{
    uint64_t number = run->result.number;
    struct span digits = {run->draft.digits, NULL, count_digits(number)};
    struct span padding = {.length =
                               LARGER(put->entry.value_length, digits.length) - digits.length};

    for (uint32_t position = digits.length; position-- > 0; number /= 10)
        run->draft.digits[position] = (char)('0' + number % 10);
    return rewrite(run, *put, digits, padding);
}

static enum progress count(struct execution *run)
{
    const struct command *command = run->command;
    uint64_t *number = &run->result.number;
    struct change put;

    if (run->cursor.item == NULL) {
        if (!with(run, WITH_CREATE))
            return finish(run, STATUS_NOT_FOUND);
        put = new_item(run, command->create_expiry);
        put.entry.value_length = 0;
        *number = command->initial;
        run->result.created = true;
    } else {
        put = current_item(run);
        if (put.entry.value_length > 0 && token_differs(run, &put.entry))
            return finish(run, STATUS_EXISTS);
        if (!parse_counter(&put.entry, number))
            return finish(run, STATUS_NOT_NUMERIC);
        if (command->operation == OPERATION_INCREMENT)
            *number += command->delta;
        else
            *number -= SMALLER(*number, command->delta);
        if (with(run, WITH_TOUCH))
            put.entry.expiry = shared_expiry(run, command->expiry);
        /* An incr or decr counts as a read, for eviction. */
        put.entry.heat = SMALLER(put.entry.heat + 1, USAGE_HEAT);
    }
    return write_counter(run, &put);
}

/* ---- delete ---- */

static enum progress invalidate_or_empty(struct execution *run, struct change *put)
{
    if (with(run, WITH_EMPTYING))
        *put = new_item(run, run->command->expiry);
    else if (with(run, WITH_TOUCH))
        put->entry.expiry = shared_expiry(run, run->command->expiry);
    put->entry.stale = with(run, WITH_INVALIDATE);
    put->entry.won = false;
    renew_token(run, &put->entry);

    enum progress progress =
        with(run, WITH_EMPTYING) ? write_value(run, put) : write_entry(run, put);
    if (progress == FINISHED && run->result.status != STATUS_OK)
        cursor_delete(&run->cursor, run->origin);
    return progress;
}

static enum progress delete_key(struct execution *run)
{
    bool found = run->cursor.item != NULL;

    if (found) {
        struct change put = current_item(run);
        if (token_differs(run, &put.entry))
            return finish(run, STATUS_EXISTS);
        if (with(run, WITH_INVALIDATE) || with(run, WITH_EMPTYING))
            return invalidate_or_empty(run, &put);
    }
    cursor_delete(&run->cursor, run->origin);
    return finish(run, found ? STATUS_OK : STATUS_NOT_FOUND);
}

/* ---- Around every operation ---- */

static enum progress (*const operations[OPERATION_COUNT])(struct execution *) = {
    [OPERATION_GET] = get,         [OPERATION_SET] = set,         [OPERATION_ADD] = add,
    [OPERATION_REPLACE] = replace, [OPERATION_APPEND] = join,     [OPERATION_PREPEND] = join,
    [OPERATION_INCREMENT] = count, [OPERATION_DECREMENT] = count, [OPERATION_DELETE] = delete_key,
};

static void describe_before(struct execution *run)
{
    struct store *store = run->cursor.store;
    const struct item *item = run->cursor.item;

    run->result = (struct result){.old_ttl = TTL_NEVER, .ttl = TTL_NEVER};
    if (item == NULL)
        return;
    if (item_is_dead(store, item)) {
        run->result.flushed = item_is_flushed(store, item);
        run->result.expired = !run->result.flushed;
        cursor_evict(&run->cursor);
        return;
    }
    uint32_t usage = item_usage(item);
    run->result.version = item->version;
    run->result.old_ttl = timeline_ttl(store, item->expiry);
    run->result.idle_seconds = usage_idle_seconds(usage, timeline_now(store));
    run->result.fetched = usage & USAGE_FETCHED;
    run->result.already_won = item->bits & ITEM_WON;
    run->result.slab_class = (uint8_t)slabs_class_of(&store->slabs, item);
}

static void describe_after(struct execution *run)
{
    const struct store *store = run->cursor.store;
    const struct item *item = run->cursor.item;
    struct result *result = &run->result;
    struct entry entry;

    if (item == NULL || result->status != STATUS_OK)
        return;
    item_describe(item, &entry);
    result->value = entry.value;
    result->blob = entry.blob;
    result->value_length = entry.value_length;
    result->flags = entry.flags;
    result->cas = token_of(run, &entry);
    result->stale = entry.stale;
    result->binary_key = entry.binary_key;
    result->ttl = timeline_ttl(store, item->expiry);
    result->size = item_size(item);
    result->slab_class = (uint8_t)slabs_class_of(&store->slabs, item);
}

/* Returns with the cursor locked. */
static enum progress execute(struct execution *run, struct store *store,
                             const struct command *command)
{
    run->command = command;
    run->cursor = cursor_for_key(store, command->hash, command->key, command->key_length);
    run->draft.old.blob = run->draft.blob = NULL;
    for (;;) {
        cursor_lock(&run->cursor);
        describe_before(run);
        const struct store_observer *observer = store->observer;
        if (observer != NULL)
            run->found = cursor_observe(&run->cursor);
        enum progress progress = operations[command->operation](run);
        if (progress != NEEDS_ROOM && progress != NEEDS_DRAFT) {
            if (run->draft.blob != NULL)
                drop_draft(&run->draft);
            describe_after(run);
            if (observer != NULL && progress == FINISHED)
                observer->command(observer->context, command, &run->found, &run->result);
            return progress;
        }
        cursor_unlock(&run->cursor);
        if (progress == NEEDS_DRAFT)
            make_draft(run);
        else
            cursor_make_room(&run->cursor);
    }
}

struct plain_handler {
    result_handler *handler;
    void *context;
};

static void pass_result(void *context, const struct result *result, const struct change *state)
{
    const struct plain_handler *plain = context;
    (void)state;
    plain->handler(plain->context, result);
}

void store_execute(struct store *store, const struct command *command, result_handler *handler,
                   void *context)
{
    if (command->operation == OPERATION_FLUSH) {
        timeline_flush(store, command, pass_result, &(struct plain_handler){handler, context},
                       false);
        return;
    }
    struct execution run;
    run.origin = command->options & WITH_IMPORTED ? ORIGIN_IMPORT : ORIGIN_CLIENT;
    run.read_only = false;
    execute(&run, store, command);
    handler(context, &run.result);
    cursor_unlock(&run.cursor);
}

bool store_read(struct store *store, const struct command *command, result_handler *handler,
                void *context)
{
    /* The peer may have the key even if it is missing here, so a touch always counts as a write. */
    if (command->operation != OPERATION_GET || (command->options & WITH_TOUCH))
        return false;
    struct execution run;
    run.origin = ORIGIN_CLIENT;
    run.read_only = true;
    bool finished = execute(&run, store, command) == FINISHED;
    if (finished)
        handler(context, &run.result);
    cursor_unlock(&run.cursor);
    return finished;
}

void store_answer(struct store *store, const struct command *command, answer_handler *handler,
                  void *context)
{
    if (command->operation == OPERATION_FLUSH) {
        timeline_flush(store, command, handler, context, true);
        return;
    }
    struct execution run;
    struct change state;
    run.origin = ORIGIN_ANSWERED;
    run.read_only = false;
    run.patch = (struct patch){0};
    execute(&run, store, command);
    cursor_describe(&run.cursor, &state);
    if (!(command->options & WITH_WHOLE_ITEM))
        state.entry.patch = run.patch;
    handler(context, &run.result, &state);
    cursor_unlock(&run.cursor);
}

void store_prepare(const struct store *store, struct command *command)
{
    bool has_key = command->operation != OPERATION_FLUSH;
    command->hash = has_key ? index_hash(&store->index, command->key, command->key_length) : 0;
    __builtin_prefetch(index_shard(&store->index, command->hash));
}

void store_prefetch(struct store *store, const uint64_t *hashes, size_t count)
{
    index_prefetch(&store->index, hashes, count);
}
