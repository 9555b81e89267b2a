/* One client's bytes, taken through the real parser and a real store the way the server does it,
 * with a clock that stands still. Shared by the fuzz targets and the protocol's unit tests. */
#ifndef TESTS_FUZZ_CONVERSATION_H
#define TESTS_FUZZ_CONVERSATION_H

#include <stdlib.h>

#include "base/memory.h"
#include "protocol/protocol.h"
#include "store/store.h"

#define CONVERSATION_ITEM_SIZE_MAX 24000U
#define CONVERSATION_BATCH 4

struct conversation {
    struct protocol_options options;
    struct parser parser;
    struct store *store;
    struct spool replies;
    char *input; /* allocated at its exact length, so that a sanitizer sees any read beyond it */
    size_t input_length;
    struct blob *upload; /* the awaited value, if it `uses_sink` */
    uint64_t commands;
    bool uses_sink;
    bool closed;
};

struct pending_reply {
    const struct request *request;
    struct conversation *talk;
};

static inline void ignore_result(void *context, const struct result *result)
{
    (void)context;
    (void)result;
}

/* Making a store takes far longer than a conversation, so one is flushed and used again. */
static inline struct store *empty_store(void)
{
    static const struct store_options options = {.memory_limit = 64U << 20,
                                                 .item_size_max = CONVERSATION_ITEM_SIZE_MAX,
                                                 .chunk_min = 48,
                                                 .growth_factor = 1.25};
    static struct store *store;
    static unsigned uses;

    if (store == NULL)
        store = store_create(&options, (struct moment){1000, UINT64_C(1800000000000)});
    if (store == NULL)
        abort();
    store_execute(store, &(struct command){.operation = OPERATION_FLUSH}, ignore_result, NULL);
    if (++uses % 64 == 0) {
        while (store_maintain(store))
            continue;
    }
    return store;
}

static inline void conversation_open(struct conversation *talk, struct protocol_options options)
{
    *talk = (struct conversation){.options = options, .store = empty_store()};
    talk->options.item_size_max = CONVERSATION_ITEM_SIZE_MAX;
    parser_init(&talk->parser, &talk->options);
}

/* Returns all the replies, followed by "<closed>" if the server would have hung up. */
static inline struct buffer conversation_close(struct conversation *talk)
{
    struct buffer replies = {0};

    spool_drain(&talk->replies, &replies, SIZE_MAX);
    if (talk->closed)
        buffer_append(&replies, "<closed>", 8);
    *buffer_reserve(&replies, 1) = '\0';
    spool_free(&talk->replies);
    parser_free(&talk->parser);
    blob_release(talk->upload);
    free(talk->input);
    return replies;
}

static inline void write_result(void *context, const struct result *result)
{
    const struct pending_reply *pending = context;

    reply_result(pending->request, result, &pending->talk->replies);
}

/* The password is "secret". A SASL start without it is told to go on. */
static inline void answer_login(struct conversation *talk, const struct request *request)
{
    enum login_outcome outcome = LOGIN_REFUSED;

    talk->parser.authenticated =
        word_is((struct word){request->text, request->text_length}, "secret");
    if (talk->parser.authenticated)
        outcome = LOGIN_ACCEPTED;
    else if (request->kind == REQUEST_SASL_START)
        outcome = LOGIN_CONTINUES;
    reply_login(request, outcome, (struct word){"challenge", 9}, &talk->replies);
}

/* What the server would act on is sent back, so that a test can see how it was parsed. */
static inline void answer_for_server(struct conversation *talk, const struct request *request)
{
    if (request->kind == REQUEST_SASL_LIST) {
        reply_login(request, LOGIN_ACCEPTED, (struct word){"PLAIN", 5}, &talk->replies);
    } else if (request->kind >= REQUEST_LOGIN) {
        answer_login(talk, request);
    } else if (request->kind != REQUEST_STATS) {
        reply_stat_number(request, "number", (uint64_t)request->number, &talk->replies);
        reply_line(request, "OK", &talk->replies);
    } else if (request_word(request, 2).length > 0) {
        reply_stats_unknown(request, &talk->replies);
    } else {
        reply_stat_number(request, "length", request_word(request, 0).length, &talk->replies);
        reply_stats_end(request, &talk->replies);
    }
}

/* An item's CAS token is the number of the command that wrote it, counted from 1, so that the same
 * input always gets the same replies. */
static inline void execute_request(struct conversation *talk, const struct request *request)
{
    struct command command = request->command;

    talk->commands++;
    if (!(command.options & WITH_NEW_CAS))
        command.new_cas = talk->commands;
    command.options |= WITH_NEW_CAS;
    store_prepare(talk->store, &command);
    store_execute(talk->store, &command, write_result, &(struct pending_reply){request, talk});
}

static inline void answer_request(struct conversation *talk, struct request *request)
{
    if (request->kind == REQUEST_COMMAND) {
        execute_request(talk, request);
    } else if (request->kind == REQUEST_FIXED) {
        reply_fixed(request, &talk->replies);
    } else {
        answer_for_server(talk, request);
    }
    talk->closed |= request->closes;
    request_release(request);
}

/* False when the parser wants more input. */
static inline bool serve_batch(struct conversation *talk, char **cursor, char *end)
{
    struct request batch[CONVERSATION_BATCH];
    size_t count = 0;
    bool parsed = true;

    while (count < COUNT_OF(batch) &&
           (parsed = parser_next(&talk->parser, cursor, end, &batch[count]))) {
        if (batch[count++].kind > REQUEST_FIXED)
            break;
    }
    for (size_t index = 0; index < count; index++)
        answer_request(talk, &batch[index]);
    return parsed;
}

/* Returns how many of the bytes belong to the upload. */
static inline size_t continue_upload(struct conversation *talk, const char *bytes, size_t length)
{
    struct blob *blob = talk->upload;

    length = SMALLER(length, blob->length - blob->filled);
    if (!store_fill_blob(talk->store, blob, bytes, length))
        abort();
    if (blob->filled == blob->length) {
        parser_deliver(&talk->parser, blob, blob->length);
        talk->upload = NULL;
    }
    return length;
}

static inline void begin_upload(struct conversation *talk)
{
    struct awaited_value value = talk->parser.awaited;

    talk->upload = store_create_blob(talk->store, value.length);
    if (talk->upload == NULL)
        abort();
    talk->input_length -= value.present;
    continue_upload(talk, talk->input + talk->input_length, value.present);
}

/* As if one read from the socket had returned these bytes. */
static inline void conversation_send(struct conversation *talk, const char *bytes, size_t length)
{
    if (length == 0 || talk->closed)
        return;
    size_t direct = talk->upload != NULL ? continue_upload(talk, bytes, length) : 0;
    if (talk->upload != NULL)
        return;
    talk->input = memory_resize(talk->input, talk->input_length + length - direct);
    memcpy(talk->input + talk->input_length, bytes + direct, length - direct);

    char *cursor = talk->input;
    char *end = cursor + talk->input_length + length - direct;
    while (serve_batch(talk, &cursor, end))
        continue;
    talk->input_length = (size_t)(end - cursor);
    memmove(talk->input, cursor, talk->input_length);
    if (talk->uses_sink && talk->parser.awaited.length > 0)
        begin_upload(talk);
}

/* The bytes arrive as one piece of `first` bytes and then pieces of `rest`. */
struct delivery {
    size_t first;
    size_t rest;
    bool uses_sink;
};

#define IN_ONE_PIECE ((struct delivery){SIZE_MAX, SIZE_MAX, false})

static inline struct buffer converse(struct protocol_options options, const struct buffer *input,
                                     struct delivery delivery)
{
    struct conversation talk;
    size_t piece = delivery.first;

    conversation_open(&talk, options);
    talk.uses_sink = delivery.uses_sink;
    for (size_t sent = 0; sent < buffer_length(input); sent += piece, piece = delivery.rest) {
        piece = SMALLER(piece, buffer_length(input) - sent);
        conversation_send(&talk, buffer_front(input) + sent, piece);
    }
    return conversation_close(&talk);
}

static inline bool same_bytes(const struct buffer *one, const struct buffer *other)
{
    return buffer_length(one) == buffer_length(other) &&
           memcmp(buffer_front(one), buffer_front(other), buffer_length(one)) == 0;
}

#endif
