/* Random commands, compared with a plain array that does what the protocol's specification says.
 * A second store is fed only from the first one's journal, and must end up the same. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "tests/unit/random.h"
#include "tests/unit/store/rig.h"

#define KEYS 150
#define STEPS 15000
#define SEEDS 4
#define VALUE_MAX 40000

struct model_item {
    struct buffer value;
    uint64_t cas;
    uint64_t deadline; /* 0 is never */
    uint32_t flags;
    bool present;
};

struct model {
    struct rig rig;
    struct rig copy;
    struct model_item items[KEYS];
    uint64_t second;
    uint64_t seed;
    uint64_t last_cas;
    bool evicts; /* then any item may vanish, but none may be wrong */
};

static void copy_change(void *context, struct change *change, bool answered)
{
    struct model *model = context;
    (void)answered;
    store_stamp(model->rig.store, change);
    struct change arrival = *change;
    char *flat = NULL;
    /* A blob is one store's own. */
    if (change->kind == CHANGE_PUT && change->entry.blob != NULL) {
        arrival.entry.value = flat = memory_resize(NULL, change->entry.value_length);
        arrival.entry.blob = NULL;
        blob_copy(change->entry.blob, flat);
    }
    store_prepare_change(model->copy.store, &arrival);
    EXPECT(store_apply(model->copy.store, &arrival, false) == ARRIVAL_APPLIED);
    free(flat);
}

static void set_expiry(const struct model *model, struct model_item *item, int64_t expiry)
{
    item->deadline = expiry == 0 ? 0 : model->second + (uint64_t)expiry;
}

static enum status predict_store(const struct model *model, struct model_item *item,
                                 const struct command *command)
{
    if (command->options & WITH_CAS) {
        if (!item->present)
            return STATUS_NOT_FOUND;
        if (command->cas != item->cas)
            return STATUS_EXISTS;
    }
    if (command->operation == (item->present ? OPERATION_ADD : OPERATION_REPLACE))
        return STATUS_NOT_STORED;
    *item = (struct model_item){.value = item->value, .flags = command->flags, .present = true};
    buffer_free(&item->value);
    buffer_append(&item->value, command->value, command->value_length);
    set_expiry(model, item, command->expiry);
    return STATUS_OK;
}

static enum status predict_join(struct model_item *item, const struct command *command)
{
    if (!item->present)
        return STATUS_NOT_STORED;
    struct buffer joined = {0};
    if (command->operation == OPERATION_PREPEND)
        buffer_append(&joined, command->value, command->value_length);
    buffer_append(&joined, buffer_front(&item->value), buffer_length(&item->value));
    if (command->operation == OPERATION_APPEND)
        buffer_append(&joined, command->value, command->value_length);
    buffer_free(&item->value);
    item->value = joined;
    item->cas = 0;
    return STATUS_OK;
}

/* Counters have keys of their own, so their values are always short numbers. */
static enum status predict_count(struct model_item *item, const struct command *command)
{
    if (!item->present)
        return STATUS_NOT_FOUND;
    char text[32];
    int width = (int)buffer_length(&item->value);
    (void)snprintf(text, sizeof text, "%.*s", width, buffer_front(&item->value));
    uint64_t number = strtoull(text, NULL, 10);
    if (command->operation == OPERATION_INCREMENT)
        number += command->delta;
    else
        number = number > command->delta ? number - command->delta : 0;
    buffer_free(&item->value);
    buffer_append(&item->value, text,
                  (size_t)snprintf(text, sizeof text, "%-*" PRIu64, width, number));
    item->cas = 0;
    return STATUS_OK;
}

/* Changes the item as the command should. A token of 0 then stands for a new one. */
static enum status predict(const struct model *model, struct model_item *item,
                           const struct command *command)
{
    enum status found = item->present ? STATUS_OK : STATUS_NOT_FOUND;

    switch (command->operation) {
    case OPERATION_GET:
        if (command->options & WITH_TOUCH)
            set_expiry(model, item, command->expiry);
        return found;
    case OPERATION_DELETE:
        item->present = false;
        return found;
    case OPERATION_APPEND:
    case OPERATION_PREPEND:
        return predict_join(item, command);
    case OPERATION_INCREMENT:
    case OPERATION_DECREMENT:
        return predict_count(item, command);
    default:
        return predict_store(model, item, command);
    }
}

static struct command random_command(struct model *model, uint32_t number, const char *noise)
{
    static const uint8_t operations[][2] = {
        {OPERATION_GET, OPERATION_GET},          {OPERATION_SET, OPERATION_SET},
        {OPERATION_SET, OPERATION_SET},          {OPERATION_ADD, OPERATION_ADD},
        {OPERATION_REPLACE, OPERATION_REPLACE},  {OPERATION_DELETE, OPERATION_DELETE},
        {OPERATION_APPEND, OPERATION_INCREMENT}, {OPERATION_PREPEND, OPERATION_DECREMENT},
    };
    static const uint32_t length_limits[] = {10, 100, 2000, VALUE_MAX};
    uint64_t *seed = &model->seed;
    bool counter = number % 5 == 0;
    struct command command = {.key = rig_key(&model->rig, number)};

    command.operation = operations[random_below(seed, COUNT_OF(operations))][counter];
    command.flags = random_below(seed, 2) * UINT32_MAX;
    command.expiry = random_below(seed, 8);
    command.delta = random_below(seed, 200);
    command.cas = model->items[number].cas + random_below(seed, 2);
    command.value = counter ? "95" : noise + random_below(seed, VALUE_MAX);
    command.value_length = counter ? 2 : random_below(seed, length_limits[random_below(seed, 4)]);
    if (command.operation == OPERATION_GET && random_below(seed, 2))
        command.options = WITH_TOUCH;
    if (command.operation == OPERATION_SET && random_below(seed, 3) == 0)
        command.options = WITH_CAS;
    return command;
}

/* Whether the store has the item, which must then be as the model says. */
static bool holds(struct model *model, uint32_t number)
{
    struct model_item *item = &model->items[number];
    struct result result =
        RUN(&model->rig, GET, rig_key(&model->rig, number), .options = WITH_VALUE | WITH_NO_BUMP);
    if (result.status == STATUS_NOT_FOUND)
        return false;

    size_t length = buffer_length(&item->value);
    EXPECT(item->present && result.flags == item->flags && result.value_length == length);
    EXPECT(length == 0 || memcmp(result.value, buffer_front(&item->value), length) == 0);
    EXPECT(result.ttl == (item->deadline ? (int64_t)(item->deadline - model->second) : TTL_NEVER));
    if (item->cas == 0) {
        EXPECT(result.cas > model->last_cas);
        item->cas = model->last_cas = result.cas;
    }
    EXPECT(result.cas == item->cas);
    return true;
}

static void run_command(struct model *model, const char *noise)
{
    uint32_t number = random_below(&model->seed, KEYS);
    struct model_item *item = &model->items[number];

    if (item->deadline != 0 && item->deadline <= model->second)
        item->present = false;
    /* Looking reclaims a dead item, and the commands must meet some of those. */
    if (model->evicts && !holds(model, number))
        item->present = false;
    struct command command = random_command(model, number, noise);
    uint64_t evicted = model->evicts ? rig_stats(&model->rig).total.evicted : 0;
    enum status status = rig_run(&model->rig, command).status;
    /* Making room for a command can evict the very item that it was to change. */
    if ((status == STATUS_NOT_FOUND || status == STATUS_NOT_STORED) && model->evicts &&
        rig_stats(&model->rig).total.evicted > evicted)
        item->present = false;
    EXPECT(status == predict(model, item, &command));
    EXPECT(holds(model, number) == item->present);
}

static void take_step(struct model *model, const char *noise)
{
    uint32_t chance = random_below(&model->seed, 3000);
    if (chance == 0) {
        RUN(&model->rig, FLUSH, NULL);
        for (size_t number = 0; number < KEYS; number++)
            model->items[number].present = false;
    } else if (chance < 20) {
        model->second++;
        rig_pass_seconds(&model->rig, 1);
        rig_pass_seconds(&model->copy, 1);
    } else if (chance < 25) {
        store_maintain(model->rig.store);
    } else {
        run_command(model, noise);
    }
}

static void run_model(struct model *model)
{
    static char noise[2 * VALUE_MAX];
    random_fill(&model->seed, noise, sizeof noise);
    store_set_journal(model->rig.store, &(struct journal){.context = model, .record = copy_change});
    for (int step = 0; step < STEPS; step++)
        take_step(model, noise);
}

static void close_model(struct model *model)
{
    for (size_t number = 0; number < KEYS; number++)
        buffer_free(&model->items[number].value);
    rig_close(&model->rig);
    rig_close(&model->copy);
}

START_TEST(a_roomy_store_and_its_copy_match_the_model)
{
    struct model model = {
        .rig = rig_open(64 * MEBIBYTE), .copy = rig_open(64 * MEBIBYTE), .seed = (uint64_t)_i};
    run_model(&model);
    ck_assert_uint_gt(rig_digest(&model.rig).items, 0);
    ck_assert_uint_eq(rig_digest(&model.rig).sum, rig_digest(&model.copy).sum);
    close_model(&model);
}
END_TEST

START_TEST(a_cramped_store_forgets_but_is_never_wrong)
{
    struct model model = {.rig = rig_open(MEBIBYTE),
                          .copy = rig_open(64 * MEBIBYTE),
                          .seed = (uint64_t)_i,
                          .evicts = true};
    run_model(&model);
    ck_assert_uint_gt(rig_stats(&model.rig).total.evicted, 100);
    close_model(&model);
}
END_TEST

Suite *store_model_suite(void)
{
    Suite *suite = suite_create("store_model");
    TCase *tests = tcase_create("model");
    tcase_add_loop_test(tests, a_roomy_store_and_its_copy_match_the_model, 0, SEEDS);
    tcase_add_loop_test(tests, a_cramped_store_forgets_but_is_never_wrong, 0, SEEDS);
    suite_add_tcase(suite, tests);
    return suite;
}
