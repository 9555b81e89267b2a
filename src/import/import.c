/* An import first reads the whole list of keys with `lru_crawler metadump`, and then fetches their
 * values in pipelined batches. The two phases never overlap, because memcached's crawler holds
 * locks while it waits for its reader. */
#include "import/import.h"

#include <event2/http.h>
#include <inttypes.h>
#include <openssl/evp.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/text_file.h"
#include "import/source.h"

#define BATCH_KEYS 256
#define BUSY_LIMIT_SECONDS 60
#define BUSY_PAUSE_MS 100
#define OLD_SOURCE_PASSES 3
#define PROGRESS_MS 1000
#define STATS_LINE_LIMIT 1000
/* memcached applies its limit on keys to their base64 form. */
#define BASE64_KEY_LIMIT (KEY_MAX_LENGTH / 4 * 3)

/* Why a listed item is not in the store. */
enum loss {
    LOSS_GONE,
    LOSS_STALE,
    LOSS_KEY,
    LOSS_TOO_LARGE,
    LOSS_NO_ROOM,
    LOSS_COUNT,
};

static const char *const loss_reasons[LOSS_COUNT] = {
    [LOSS_GONE] = "expired or were removed at the source meanwhile",
    [LOSS_STALE] = "are marked stale at the source and were left out",
    [LOSS_KEY] = "have binary keys that the source cannot be asked for",
    [LOSS_TOO_LARGE] = "did not fit: they are larger than -I",
    [LOSS_NO_ROOM] = "did not fit: -m is too small",
};

/* One key of the list. Only the used part of the key is stored. */
struct listed_key {
    uint32_t expires_at; /* on the source's clock; 0 is never */
    uint8_t length;
    char bytes[KEY_MAX_LENGTH + 1];
};
#define LISTED_KEY_HEADER offsetof(struct listed_key, bytes)

/* The line that precedes a value in the source's reply. */
struct value_header {
    int64_t length;
    int64_t flags;
    int64_t ttl; /* or TTL_NEVER */
    bool stale;
};

struct import {
    struct import_source source;
    struct store *store;
    struct buffer keys; /* at most -m bytes: more keys than that could never fit */
    bool old_source;
    int64_t source_time; /* the source's clock at started_ms */
    uint64_t started_ms;
    uint64_t next_progress_ms;
    uint64_t listed;
    uint64_t asked;
    uint64_t stored;
    uint64_t losses[LOSS_COUNT];
};

/* Reads the number from -1 to UINT32_MAX that stands between the first `label` and the next space.
 */
static bool number_after(const char *line, const char *label, int64_t *number)
{
    const char *start = strstr(line, label);
    if (start == NULL)
        return false;
    start += strlen(label);
    char *end = NULL;
    *number = strtoll(start, &end, 10);
    return end != start && (*end == ' ' || *end == '\0') && *number >= -1 && *number <= UINT32_MAX;
}

static bool progress_is_due(struct import *import)
{
    struct moment now = clock_read();
    store_tick(import->store, now);
    if (now.steady_ms < import->next_progress_ms)
        return false;
    import->next_progress_ms = now.steady_ms + PROGRESS_MS;
    return true;
}

/* ---- The store ---- */

static void keep_status(void *context, const struct result *result)
{
    *(uint8_t *)context = result->status;
}

static enum status execute(struct import *import, const struct listed_key *key,
                           struct command *command)
{
    uint8_t status = STATUS_NOT_FOUND;
    command->key = key->bytes;
    command->key_length = key->length;
    store_prepare(import->store, command);
    store_execute(import->store, command, keep_status, &status);
    return status;
}

static bool is_stored(struct import *import, const struct listed_key *key)
{
    struct command get = {.operation = OPERATION_GET, .options = WITH_NO_BUMP};
    return execute(import, key, &get) == STATUS_OK;
}

static bool is_binary(const struct listed_key *key)
{
    return strcspn(key->bytes, " \r\n") < key->length;
}

static void store_value(struct import *import, const struct listed_key *key,
                        const struct value_header *header, const char *value)
{
    struct command set = {
        .operation = OPERATION_SET,
        .options = WITH_IMPORTED | WITH_RELATIVE | (is_binary(key) ? WITH_BINARY_KEY : 0),
        .value = value,
        .value_length = (uint32_t)header->length,
        .flags = (uint32_t)header->flags,
        .expiry = header->ttl == TTL_NEVER ? 0 : header->ttl,
    };
    enum status status = execute(import, key, &set);
    if (status == STATUS_OK)
        import->stored++;
    else
        import->losses[status == STATUS_TOO_LARGE ? LOSS_TOO_LARGE : LOSS_NO_ROOM]++;
}

/* ---- Listing ---- */

/* Reads the source's `stats`. As the first request, it also finds out if the source is not a
 * memcached or wants a login. */
static bool read_source_time(struct import *import)
{
    import_source_send(&import->source, "stats\r\n");
    for (int count = 0; count < STATS_LINE_LIMIT; count++) {
        const char *line = import_source_line(&import->source);
        if (line == NULL)
            return false;
        if (strcmp(line, "END") == 0 && import->source_time > 0)
            return true;
        if (!starts_with(line, "STAT "))
            return import_source_reject(&import->source, "stats", line);
        if (number_after(line, "STAT time ", &import->source_time))
            import->started_ms = clock_steady_ms();
    }
    return import_source_fail(&import->source, "its stats do not end");
}

/* Returns the first line of the list. */
static char *start_listing(struct import *import)
{
    uint64_t deadline_ms = clock_steady_ms() + BUSY_LIMIT_SECONDS * UINT64_C(1000);
    bool announced = false;
    for (;;) {
        import_source_send(&import->source, import->old_source ? "lru_crawler metadump all\r\n"
                                                               : "lru_crawler metadump hash\r\n");
        char *line = import_source_line(&import->source);
        if (line == NULL)
            return NULL;
        if (starts_with(line, "BADCLASS") && !import->old_source) {
            log_warning("import: this memcached cannot list by hash table, so a key in constant "
                        "use may be missed");
            import->old_source = true;
            continue;
        }
        /* Since 1.6.43, memcached says this before the list. */
        if (strcmp(line, "OK") == 0)
            return import_source_line(&import->source);
        bool busy = starts_with(line, "BUSY") || starts_with(line, "ERROR locked");
        if (!busy || clock_steady_ms() >= deadline_ms)
            return line;
        if (!announced)
            log_warning("import: the source's crawler is busy; waiting up to %d seconds",
                        BUSY_LIMIT_SECONDS);
        announced = true;
        if (!import_source_pause(&import->source, BUSY_PAUSE_MS))
            return NULL;
    }
}

static bool parse_listed_key(char *line, struct listed_key *key)
{
    int64_t expires_at = 0;
    if (!starts_with(line, "key=") || !number_after(line, " exp=", &expires_at))
        return false;
    char *space = strchr(line, ' ');
    *space = '\0';
    size_t length = 0;
    char *decoded = evhttp_uridecode(line + strlen("key="), 0, &length);
    *space = ' ';
    bool valid = decoded != NULL && length > 0 && length <= KEY_MAX_LENGTH;
    if (valid) {
        key->expires_at = expires_at == TTL_NEVER ? 0 : (uint32_t)expires_at;
        key->length = (uint8_t)length;
        memcpy(key->bytes, decoded, length + 1);
    }
    free(decoded);
    return valid;
}

static void remember_key(struct import *import, const struct listed_key *key)
{
    if (import->old_source && is_stored(import, key))
        return;
    if (is_binary(key) && (import->old_source || key->length > BASE64_KEY_LIMIT)) {
        import->losses[LOSS_KEY]++;
    } else if (buffer_length(&import->keys) >= store_options(import->store)->memory_limit) {
        import->losses[LOSS_NO_ROOM]++;
    } else {
        buffer_append(&import->keys, key, LISTED_KEY_HEADER + key->length);
        import->listed++;
    }
}

static bool list_keys(struct import *import)
{
    for (char *line = start_listing(import); line != NULL;
         line = import_source_line(&import->source)) {
        struct listed_key key;
        if (strcmp(line, "END") == 0)
            return true;
        if (!parse_listed_key(line, &key))
            return import_source_reject(&import->source, "lru_crawler metadump", line);
        remember_key(import, &key);
        if (progress_is_due(import))
            log_warning("import: listed %" PRIu64 " keys", import->listed);
    }
    return false;
}

/* ---- Fetching ---- */

static void take_key(struct buffer *keys, struct listed_key *key)
{
    memcpy(key, buffer_front(keys), LISTED_KEY_HEADER);
    memcpy(key->bytes, buffer_front(keys) + LISTED_KEY_HEADER, key->length);
    key->bytes[key->length] = '\0';
    buffer_consume(keys, LISTED_KEY_HEADER + key->length);
}

static void ask_for(struct import *import, const struct listed_key *key)
{
    char request[KEY_MAX_LENGTH + 32];
    if (import->old_source) {
        (void)snprintf(request, sizeof request, "get %s\r\n", key->bytes);
    } else if (is_binary(key)) {
        unsigned char encoded[KEY_MAX_LENGTH + 1];
        EVP_EncodeBlock(encoded, (const unsigned char *)key->bytes, key->length);
        (void)snprintf(request, sizeof request, "mg %s b f t u v\r\n", encoded);
    } else {
        (void)snprintf(request, sizeof request, "mg %s f t u v\r\n", key->bytes);
    }
    import_source_send(&import->source, request);
}

/* VA length fFLAGS tTTL, and X if it is stale */
static bool parse_meta_header(const char *line, struct value_header *header)
{
    header->stale = strstr(line, " X") != NULL;
    return starts_with(line, "VA ") && number_after(line, "VA ", &header->length) &&
           number_after(line, " f", &header->flags) && number_after(line, " t", &header->ttl);
}

/* VALUE key flags length */
static bool parse_text_header(const struct import *import, const struct listed_key *key,
                              const char *line, struct value_header *header)
{
    if (!starts_with(line, "VALUE ") || !starts_with(line + strlen("VALUE "), key->bytes))
        return false;
    int64_t now = import->source_time + (int64_t)((clock_steady_ms() - import->started_ms) / 1000);
    header->ttl = key->expires_at == 0 ? TTL_NEVER : LARGER(key->expires_at - now, 0);
    const char *numbers = line + strlen("VALUE ") + key->length;
    return number_after(numbers, " ", &header->flags) &&
           number_after(numbers + 1, " ", &header->length);
}

static enum loss reason_to_skip(const struct import *import, const struct listed_key *key,
                                const struct value_header *header)
{
    if (header->stale)
        return LOSS_STALE;
    if (header->ttl == 0)
        return LOSS_GONE;
    uint32_t limit = store_value_limit(store_options(import->store)->item_size_max, key->length);
    return header->length > limit ? LOSS_TOO_LARGE : LOSS_COUNT;
}

static bool expect_line(struct import *import, const char *expected)
{
    const char *line = import_source_line(&import->source);
    return line != NULL && (strcmp(line, expected) == 0 ||
                            import_source_reject(&import->source, "a read of an item", line));
}

static bool receive_value(struct import *import, const struct listed_key *key,
                          const struct value_header *header)
{
    enum loss loss = reason_to_skip(import, key, header);
    if (loss != LOSS_COUNT) {
        import->losses[loss]++;
        return import_source_skip(&import->source, (uint64_t)header->length);
    }
    const char *value = import_source_bytes(&import->source, (size_t)header->length);
    if (value == NULL)
        return false;
    store_value(import, key, header, value);
    return true;
}

static bool receive_item(struct import *import, const struct listed_key *key)
{
    const char *line = import_source_line(&import->source);
    if (line == NULL)
        return false;
    if (strcmp(line, import->old_source ? "END" : "EN") == 0) {
        import->losses[LOSS_GONE]++;
        return true;
    }
    struct value_header header = {0};
    bool parsed = import->old_source ? parse_text_header(import, key, line, &header)
                                     : parse_meta_header(line, &header);
    if (!parsed || header.length < 0 || header.flags < 0)
        return import_source_reject(&import->source, "a read of an item", line);
    return receive_value(import, key, &header) && expect_line(import, "") &&
           (!import->old_source || expect_line(import, "END"));
}

static bool fetch_items(struct import *import)
{
    struct listed_key batch[BATCH_KEYS];
    while (buffer_length(&import->keys) > 0) {
        size_t count = 0;
        for (; count < BATCH_KEYS && buffer_length(&import->keys) > 0; count++) {
            take_key(&import->keys, &batch[count]);
            ask_for(import, &batch[count]);
        }
        for (size_t i = 0; i < count; i++) {
            if (progress_is_due(import))
                log_warning("import: read %" PRIu64 " of %" PRIu64 " items", import->asked,
                            import->listed);
            if (!receive_item(import, &batch[i]))
                return false;
            import->asked++;
        }
        store_maintain(import->store);
    }
    return true;
}

/* ---- The passes ---- */

static uint64_t evictions(struct store *store)
{
    struct store_stats stats;
    store_stats(store, &stats);
    return stats.total.evicted;
}

static bool copy_items(struct import *import)
{
    for (int pass = 0; pass < (import->old_source ? OLD_SOURCE_PASSES : 1); pass++) {
        /* A later pass skips the same items again, so only the last pass's counts are reported. */
        memset(import->losses, 0, sizeof import->losses);
        if (!list_keys(import) || !fetch_items(import))
            return false;
        /* In a full store, another pass would only swap items for those they pushed out. */
        if (evictions(import->store) > 0)
            break;
    }
    return true;
}

static void report(struct import *import)
{
    uint64_t evicted = evictions(import->store);
    import->losses[LOSS_NO_ROOM] += evicted;
    log_warning("import: copied %" PRIu64 " items from %s in %.1f s", import->stored - evicted,
                import->source.name, (double)(clock_steady_ms() - import->started_ms) / 1000);
    for (size_t loss = 0; loss < LOSS_COUNT; loss++) {
        if (import->losses[loss] > 0)
            log_warning("import: %" PRIu64 " items %s", import->losses[loss], loss_reasons[loss]);
    }
}

enum import_outcome import_run(const struct endpoint *source, struct store *store,
                               int stop_descriptor)
{
    struct import import = {.store = store, .next_progress_ms = clock_steady_ms() + PROGRESS_MS};
    if (import_source_open(&import.source, source, stop_descriptor) && read_source_time(&import)) {
        log_warning("import: copying from %s", import.source.name);
        if (copy_items(&import))
            report(&import);
    }
    if (import.source.outcome == IMPORT_INTERRUPTED)
        log_warning("import: interrupted after %" PRIu64 " items", import.stored);
    import_source_close(&import.source);
    buffer_free(&import.keys);
    return import.source.outcome;
}
