#include "replication/core/repcached.h"

#include <inttypes.h>
#include <stdlib.h>

#include "base/text_file.h"

#define WORDS_MAX 6
#define VALUE_MAX (128U << 20)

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
    store_prepare_change(session->replica->store, change);
    replica_apply(session->replica, change, !session->agreement.is_master);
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
    } else if (is_command(line, "marugoto_end", 1)) {
        session->complete = true;
    }
}

static const char *receive(struct session *session)
{
    struct buffer *input = &session->input;

    while (buffer_length(input) > 0) {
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

/* A binary key could smuggle in a command, and repcached's clients cannot name it anyway. */
static bool is_text_key(const struct entry *entry)
{
    for (size_t position = 0; position < entry->key_length; position++) {
        if (strchr(" \r\n", entry->key[position]) != NULL)
            return false;
    }
    return true;
}

static void translate(struct session *session, const struct change *change)
{
    struct spool *out = &session->output;
    const struct entry *entry = &change->entry;

    if (change->kind == CHANGE_FLUSH && change->flush.due == 0) {
        spool_print(out, "flush_all \r\n");
    } else if (change->kind == CHANGE_FLUSH) {
        spool_print(out, "flush_all %" PRIu32 "\r\n",
                    shift_time(change->flush.due, -clock_lead(session)));
    } else if (change->kind == CHANGE_REMOVE && is_text_key(entry)) {
        spool_print(out, "delete %.*s\r\n", entry->key_length, entry->key);
    } else if (is_text_key(entry)) {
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
    backlog_acknowledge(&replica->backlog, backlog_take(&replica->backlog, &frames));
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
    const char *error = receive(session);
    return error != NULL ? error : send_log(session);
}
