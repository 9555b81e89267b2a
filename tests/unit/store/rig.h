/* A store with a made-up clock, for the store's suites. Several threads may share the store, each
 * through a rig of its own. */
#ifndef TESTS_UNIT_STORE_RIG_H
#define TESTS_UNIT_STORE_RIG_H

#include "base/buffer.h"
#include "base/memory.h"
#include "store/store.h"
#include "tests/unit/suites.h"

#define MEBIBYTE (UINT64_C(1) << 20)
#define RIG_UNIX_TIME INT64_C(1800000000)

/* For long loops: Check's own assertions write to a file even when they hold. */
#define EXPECT(condition) ((condition) ? (void)0 : rig_fail(__FILE__, __LINE__, #condition))

/* RUN(&rig, SET, "key", TEXT("value"), .flags = 1) */
#define RUN(rig, verb, name, ...)                                                                  \
    rig_run(rig, (struct command){.operation = OPERATION_##verb, .key = (name), __VA_ARGS__})
#define TEXT(text) .value = (text), .value_length = (uint32_t)strlen(text)

struct rig {
    struct store *store;
    struct moment now;
    struct buffer value; /* of the last result, with a NUL after it */
    char key[32];
};

struct store_options rig_options(uint64_t memory_limit);
struct rig rig_open_with(struct store_options options);
struct rig rig_open(uint64_t memory_limit);
/* Checks the books first. */
void rig_close(struct rig *rig);
_Noreturn void rig_fail(const char *file, int line, const char *condition);

void rig_pass_seconds(struct rig *rig, uint32_t seconds);
void rig_tidy(struct rig *rig);

/* The key is a string. The result's value is a copy that lasts until the next command. */
struct result rig_run(struct rig *rig, struct command command);
/* NULL for a miss. */
const char *rig_get(struct rig *rig, const char *key);

/* Numbered items, whose bytes follow from their number and length. The key lasts until the next. */
const char *rig_key(struct rig *rig, uint32_t number);
enum status rig_put(struct rig *rig, uint32_t number, uint32_t length, int64_t expiry);
void rig_put_range(struct rig *rig, uint32_t first, uint32_t count, uint32_t length);
/* Reads the items, fails on a damaged one, and returns the number of hits. */
uint32_t rig_read_range(struct rig *rig, uint32_t first, uint32_t count);

/* Release it before the rig is closed. */
struct blob *rig_blob(struct rig *rig, const char *bytes, uint32_t length);

struct store_stats rig_stats(struct rig *rig);
struct class_stats rig_class_stats(struct rig *rig, unsigned slab_class);
struct digest rig_digest(struct rig *rig);
/* Tidies, and compares the statistics with what a walk over the items finds. */
void rig_check_books(struct rig *rig);

#endif
