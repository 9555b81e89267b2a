#include "stats/prefixes.h"

#include <inttypes.h>
#include <pthread.h>
#include <stdlib.h>
#include <xxhash.h>

#include "base/log.h"
#include "base/memory.h"

/* Half stay empty, so that a probe always ends. */
#define SLOT_COUNT ((size_t)2 * PREFIX_LIMIT)

struct prefix {
    uint64_t gets;
    uint64_t hits;
    uint64_t sets;
    uint64_t deletes;
    size_t length;
    char bytes[];
};

struct prefixes {
    pthread_mutex_t mutex; /* nothing is locked inside it */
    char delimiter;
    size_t count;
    struct prefix *slots[SLOT_COUNT];
};

struct prefixes *prefixes_create(char delimiter)
{
    struct prefixes *prefixes = memory_allocate(sizeof *prefixes);
    pthread_mutex_init(&prefixes->mutex, NULL);
    prefixes->delimiter = delimiter;
    return prefixes;
}

void prefixes_destroy(struct prefixes *prefixes)
{
    prefixes_clear(prefixes);
    pthread_mutex_destroy(&prefixes->mutex);
    free(prefixes);
}

/* NULL when the key has no prefix, or the table no room. */
static struct prefix *find_or_add(struct prefixes *prefixes, const struct command *command)
{
    const char *end = memchr(command->key, prefixes->delimiter, command->key_length);
    if (end == NULL)
        return NULL;
    size_t length = (size_t)(end - command->key);
    size_t slot = XXH3_64bits(command->key, length) % SLOT_COUNT;

    for (; prefixes->slots[slot] != NULL; slot = (slot + 1) % SLOT_COUNT) {
        struct prefix *prefix = prefixes->slots[slot];
        if (prefix->length == length && memcmp(prefix->bytes, command->key, length) == 0)
            return prefix;
    }
    if (prefixes->count == PREFIX_LIMIT)
        return NULL;
    struct prefix *prefix = memory_allocate(sizeof *prefix + length);
    prefix->length = length;
    memcpy(prefix->bytes, command->key, length);
    prefixes->slots[slot] = prefix;
    prefixes->count++;
    return prefix;
}

static void count_request(struct prefixes *prefixes, const struct request *request, bool hit)
{
    bool get = request->counter == COUNTER_GET || request->counter == COUNTER_GAT;
    bool set = request->counter == COUNTER_SET || request->counter == COUNTER_CAS;
    bool delete = request->counter == COUNTER_DELETE;

    if (request->kind != REQUEST_COMMAND || !(get || set || delete))
        return;
    struct prefix *prefix = find_or_add(prefixes, &request->command);
    if (prefix == NULL)
        return;
    prefix->gets += get;
    prefix->hits += get && hit;
    prefix->sets += set;
    prefix->deletes += delete;
}

void prefixes_count(struct prefixes *prefixes, const struct request *requests,
                    const uint8_t *statuses, unsigned count)
{
    pthread_mutex_lock(&prefixes->mutex);
    for (unsigned index = 0; index < count; index++)
        count_request(prefixes, &requests[index], statuses[index] == STATUS_OK);
    pthread_mutex_unlock(&prefixes->mutex);
}

void prefixes_clear(struct prefixes *prefixes)
{
    pthread_mutex_lock(&prefixes->mutex);
    for (size_t slot = 0; slot < SLOT_COUNT; slot++) {
        free(prefixes->slots[slot]);
        prefixes->slots[slot] = NULL;
    }
    prefixes->count = 0;
    pthread_mutex_unlock(&prefixes->mutex);
}

void prefixes_dump(struct prefixes *prefixes, struct spool *output)
{
    char text[ESCAPED_KEY_SIZE];

    pthread_mutex_lock(&prefixes->mutex);
    for (size_t slot = 0; slot < SLOT_COUNT; slot++) {
        const struct prefix *prefix = prefixes->slots[slot];
        if (prefix != NULL)
            spool_print(output,
                        "PREFIX %s get %" PRIu64 " hit %" PRIu64 " set %" PRIu64 " del %" PRIu64
                        "\r\n",
                        log_escape(text, sizeof text, prefix->bytes, prefix->length), prefix->gets,
                        prefix->hits, prefix->sets, prefix->deletes);
    }
    pthread_mutex_unlock(&prefixes->mutex);
}
