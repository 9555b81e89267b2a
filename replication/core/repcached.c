#include "replication/core/repcached.h"

#include <inttypes.h>
#include <stdlib.h>

#include "base/text_file.h"

#define WORDS_MAX 6
#define VALUE_MAX (128U << 20)
/* repcached reads the bytes of a value that it cannot store as commands. This much fits its default
 * -I under any key. */
#define SENT_VALUE_MAX 1000000
/* repcached counts its tokens from 1. Ours are versions, which begin with the time. */
#define OWN_TOKEN_MIN (UINT64_C(1) << 56)
#define PASS_SLICES_PER_STEP 8

struct line {
    char text[WIRE_GREETING_MAX];
    const char *words[WORDS_MAX];
    size_t count;
};

bool repcached_recognises(const char *line)
{
    return starts_with(line, "rep ") || starts_with(line, "marugoto_end");
}

/* The store's clock minus Unix time, in which repcached counts. */
static int64_t clock_lead(const struct session *session)
{
    return clock_lead_seconds((int64_t)store_clock_ms(session->replica->store),
                              (int64_t)session->replica->now.wall_ms);
}

static uint32_t shift_time(uint64_t time, int64_t lead)
{
    int64_t shifted = (int64_t)SMALLER(time, UINT32_MAX) + lead;
    return time == 0 ? 0 : (uint32_t)SMALLER(LARGER(shifted, 1), UINT32_MAX);
}

/* A binary key could smuggle in a command, and repcached's clients cannot name it anyway. */
static bool is_text_key(const struct entry *entry)
{
    for (size_t position = 0; position < entry->key_length; position++) {
        if (strchr(" \r\n", entry->key[position]) != NULL)
            return false;
    }
    return true;
}

/* ---- A copy after the first ----
 *
 * repcached closes the link when its queue overflows, and its next copy simply lacks the keys that
 * it deleted meanwhile. So one pass marks the items that it had as suspect, the copy clears those
 * that it still has, and a second pass drops the rest. The copy's items are dated at the end of the
 * last link, so that whatever this node has written since wins.
 *
 * A repcached that has restarted lacks keys too, and then nothing may be dropped. Its wire has no
 * id, but its CAS tokens tell: they only rise, and start again from 1 at a restart. */

static bool is_later_copy(const struct session *session)
{
    return session->replica->recopy.version != 0 && !session->complete;
}

static bool was_at_repcached(void *context, const struct entry *entry)
{
    const struct repcached_history *history = context;
    bool issued_there = entry->cas <= history->last_token;

    if (!is_text_key(entry) || (entry->value_length > SENT_VALUE_MAX && !issued_there))
        return false;
    return entry->version == history->copied ||
           (entry->version > history->linked && entry->version <= history->sent);
}

static void keep_result(void *copy, const struct result *result)
{
    *(struct result *)copy = *result;
}

/* Counts what an item of the copy says about a restart. */
static void weigh(struct session *session, const struct entry *entry)
{
    struct replica *replica = session->replica;
    struct recopy *recopy = &session->replica->recopy;
    struct command get = {.operation = OPERATION_GET,
                          .options = WITH_NO_BUMP,
                          .key = entry->key,
                          .key_length = entry->key_length};
    struct result held = {.status = STATUS_NOT_FOUND};

    store_prepare(replica->store, &get);
    store_read(replica->store, &get, keep_result, &held);
    if (held.status == STATUS_OK && held.version >= recopy->version)
        return;
    /* Under -C the store shows no token. */
    if (held.status == STATUS_OK && (held.cas == entry->cas || held.cas == 0) &&
        held.value_length == entry->value_length)
        recopy->known++;
    else if (entry->cas < replica->repcached.last_token)
        recopy->unknown++;
}

/* It has not restarted if its items with old tokens are mostly the ones held here, or if it is back
 * at once and with higher tokens than ever. */
static bool has_restarted(const struct session *session)
{
    const struct recopy *recopy = &session->replica->recopy;

    if (recopy->known > 0 && recopy->known >= recopy->unknown)
        return false;
    return !recopy->at_once || recopy->last_token <= session->replica->repcached.last_token;
}

static void start_pass(struct receiving *receiving, int pass)
{
    receiving->pass = pass;
    receiving->next_slice = 0;
}

static void finish_copy(struct session *session)
{
    struct repcached_history *history = &session->replica->repcached;

    history->copied = session->replica->recopy.version;
    history->linked = session->replica->recopy.linked;
    history->last_token = LARGER(history->last_token, session->replica->recopy.last_token);
    session->complete = true;
}

static void take_end_of_copy(struct session *session)
{
    struct replica *replica = session->replica;

    if (is_later_copy(session) && !has_restarted(session)) {
        start_pass(&session->receiving, PASS_DROP);
        return;
    }
    if (is_later_copy(session)) {
        log_warning("replication: the repcached at %s seems to have restarted. This node keeps its "
                    "items, and sends it no copy: migration goes one way",
                    replica->stats.peer);
        replica->repcached.last_token = 0;
    }
    finish_copy(session);
}

static void continue_pass(struct session *session)
{
    struct replica *replica = session->replica;
    struct receiving *receiving = &session->receiving;
    uint32_t slices = store_slice_count(replica->store);
    uint32_t stop = SMALLER(receiving->next_slice + PASS_SLICES_PER_STEP, slices);

    for (; receiving->next_slice < stop; receiving->next_slice++) {
        if (receiving->pass == PASS_SUSPECT)
            store_suspect_slice(replica->store, receiving->next_slice, was_at_repcached,
                                &replica->repcached);
        else
            receiving->dropped += store_drop_suspects_slice(replica->store, receiving->next_slice);
    }
    if (stop < slices)
        return;
    if (receiving->pass == PASS_DROP) {
        log_warning("replication: copied again from the repcached at %s, and dropped %" PRIu64
                    " items that it no longer has",
                    replica->stats.peer, receiving->dropped);
        finish_copy(session);
    }
    receiving->pass = PASS_NONE;
}

void repcached_start(struct session *session)
{
    struct replica *replica = session->replica;
    struct repcached_history *history = &replica->repcached;

    session->replica->recopy = (struct recopy){
        .version = history->sent,
        .linked = store_version(replica->store),
        .at_once = replica->now.steady_ms - history->stepped_ms <= replica->options.timeout_ms};
    if (is_later_copy(session))
        start_pass(&session->receiving, PASS_SUSPECT);
    else
        history->linked = session->replica->recopy.linked;
    backlog_meet_stranger(&replica->backlog);
    backlog_set_streaming(&replica->backlog, true);
}

/* ---- From repcached ---- */

static void split(struct line *line, const char *bytes, size_t length)
{
    char *rest = NULL;
    memcpy(line->text, bytes, length);
    line->text[length] = '\0';
    line->count = 0;
    for (char *word = strtok_r(line->text, " \r", &rest); word != NULL && line->count < WORDS_MAX;
         word = strtok_r(NULL, " \r", &rest))
        line->words[line->count++] = word;
}

static bool is_command(const struct line *line, const char *name, size_t count)
{
    return line->count >= count && strcmp(line->words[0], name) == 0;
}

static uint64_t number_at(const struct line *line, size_t position)
{
    return position < line->count ? strtoull(line->words[position], NULL, 10) : 0;
}

static void apply(struct session *session, struct change *change, const char *key)
{
    if (key != NULL) {
        if (strlen(key) > KEY_MAX_LENGTH)
            return;
        change->entry.key = key;
        change->entry.key_length = (uint8_t)strlen(key);
    }
    store_stamp(session->replica->store, change);
    if (change->kind == CHANGE_PUT && is_later_copy(session)) {
        weigh(session, &change->entry);
        change->entry.version = session->replica->recopy.version;
    }
    store_prepare_change(session->replica->store, change);
    replica_apply(session->replica, change, true);
}

static void note_token(struct session *session, uint64_t token)
{
    uint64_t *last = is_later_copy(session) ? &session->replica->recopy.last_token
                                            : &session->replica->repcached.last_token;
    if (token < OWN_TOKEN_MIN)
        *last = LARGER(*last, token);
}

static void take_line(struct session *session, const struct line *line, const char *value)
{
    if (is_command(line, "rep", WORDS_MAX)) {
        struct change put = {
            .kind = CHANGE_PUT,
            .entry = {.flags = (uint32_t)number_at(line, 2),
                      .expiry = shift_time(number_at(line, 3), clock_lead(session)),
                      .value = value,
                      .value_length = (uint32_t)number_at(line, 4),
                      .cas = number_at(line, 5),
                      .has_cas = true}};
        note_token(session, put.entry.cas);
        apply(session, &put, line->words[1]);
        session->replica->stats.copy_items_received += !session->complete;
    } else if (is_command(line, "delete", 2)) {
        apply(session, &(struct change){.kind = CHANGE_REMOVE}, line->words[1]);
    } else if (is_command(line, "flush_all", 1)) {
        struct change flush = {.kind = CHANGE_FLUSH,
                               .flush = store_flush_state(session->replica->store)};
        uint32_t due = shift_time(number_at(line, 1), clock_lead(session));
        flush.flush.due = due > store_clock_ms(session->replica->store) / 1000 ? due : 0;
        apply(session, &flush, NULL);
    } else if (is_command(line, "marugoto_end", 1) && !session->complete) {
        take_end_of_copy(session);
    }
}

static const char *receive(struct session *session)
{
    struct buffer *input = &session->input;

    while (buffer_length(input) > 0 && session->receiving.pass == PASS_NONE) {
        const char *front = buffer_front(input);
        const char *end = memchr(front, '\n', SMALLER(buffer_length(input), WIRE_GREETING_MAX));
        if (end == NULL)
            return buffer_length(input) < WIRE_GREETING_MAX ? NULL : "it sent an endless line";

        struct line line;
        size_t size = (size_t)(end - front) + 1;
        split(&line, front, size - 1);
        if (is_command(&line, "rep", WORDS_MAX)) {
            if (number_at(&line, 4) > VALUE_MAX)
                return "it sent a value of more than 128 MB";
            size += number_at(&line, 4) + strlen("\r\n");
        }
        if (buffer_length(input) < size)
            break;
        take_line(session, &line, end + 1);
        buffer_consume(input, size);
    }
    return NULL;
}

/* ---- To repcached ---- */

static void translate(struct session *session, const struct change *change)
{
    struct spool *out = &session->output;
    const struct entry *entry = &change->entry;

    if (change->kind == CHANGE_FLUSH && change->flush.due == 0) {
        spool_print(out, "flush_all \r\n");
    } else if (change->kind == CHANGE_FLUSH) {
        spool_print(out, "flush_all %" PRIu32 "\r\n",
                    shift_time(change->flush.due, -clock_lead(session)));
    } else if (!is_text_key(entry)) {
        return;
    } else if (change->kind == CHANGE_REMOVE || entry->value_length > SENT_VALUE_MAX) {
        spool_print(out, "delete %.*s\r\n", entry->key_length, entry->key);
    } else {
        spool_print(out, "rep %.*s %" PRIu32 " %" PRIu32 " %" PRIu32 " %" PRIu64 "\r\n",
                    entry->key_length, entry->key, entry->flags,
                    shift_time(entry->expiry, -clock_lead(session)), entry->value_length,
                    entry->cas);
        spool_append_value(out, entry->value, entry->value_length, entry->blob);
        spool_append(out, "\r\n", 2);
    }
}

static const char *send_log(struct session *session)
{
    struct replica *replica = session->replica;
    struct spool frames = {0};
    struct buffer flat = {0};
    struct frame frame;
    size_t size;

    gate_take_hints(&replica->gate, &frames);
    backlog_take(&replica->backlog, &frames);
    spool_drain(&frames, &flat, SIZE_MAX);
    while (wire_decode(buffer_front(&flat), buffer_length(&flat), SIZE_MAX, &frame, &size) ==
           WIRE_FRAME) {
        if (frame.type != FRAME_HINTS)
            translate(session, &frame.change);
        buffer_consume(&flat, size);
    }
    spool_free(&frames);
    buffer_free(&flat);
    return spool_length(&session->output) >
                   replica->options.log_bytes + store_options(replica->store)->item_size_max
               ? "it is more than --replication-buffer behind"
               : NULL;
}

const char *repcached_step(struct session *session)
{
    struct replica *replica = session->replica;

    if (session->receiving.pass != PASS_NONE)
        continue_pass(session);
    const char *error = receive(session);
    if (error != NULL)
        return error;

    /* Every change before this version is in the backlog, and is taken next. */
    struct change mark = {.kind = CHANGE_REMOVE};
    store_stamp(replica->store, &mark);
    error = send_log(session);
    if (spool_length(&session->output) == 0 && !is_later_copy(session)) {
        replica->repcached.sent = mark.entry.version;
        backlog_acknowledge(&replica->backlog, mark.entry.version);
    }
    replica->repcached.stepped_ms = replica->now.steady_ms;
    return error;
}
