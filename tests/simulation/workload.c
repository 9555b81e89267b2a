/* Random commands of every kind. */
#include "world.h"

#define TTL_MAX_SECONDS 6
#define KINDS_PER_KEY 4

struct kind {
    unsigned weight;
    uint8_t operation;
    uint16_t options;
};

static const struct kind kinds[] = {
    {20, OPERATION_GET, WITH_VALUE},
    {3, OPERATION_GET, WITH_TOUCH},
    {3, OPERATION_GET, WITH_TOUCH | WITH_VALUE},
    {2, OPERATION_GET, WITH_VALUE | WITH_CLAIM},
    {1, OPERATION_GET, WITH_VALUE | WITH_CLAIM | WITH_CREATE},
    {1, OPERATION_GET, WITH_CLAIM | WITH_RECACHE},
    {24, OPERATION_SET, 0},
    {6, OPERATION_SET, WITH_CAS},
    {1, OPERATION_SET, WITH_CAS | WITH_INVALIDATE},
    {1, OPERATION_SET, WITH_NEW_CAS},
    {6, OPERATION_ADD, 0},
    {3, OPERATION_REPLACE, 0},
    {3, OPERATION_APPEND, 0},
    {1, OPERATION_APPEND, WITH_CREATE},
    {2, OPERATION_PREPEND, 0},
    {1, OPERATION_DELETE, WITH_CAS},
    {1, OPERATION_DELETE, WITH_INVALIDATE},
    {1, OPERATION_DELETE, WITH_INVALIDATE | WITH_TOUCH},
    {1, OPERATION_DELETE, WITH_EMPTYING},
    {6, OPERATION_INCREMENT, 0},
    {10, OPERATION_INCREMENT, WITH_CREATE},
    {1, OPERATION_INCREMENT, WITH_TOUCH},
    {2, OPERATION_DECREMENT, 0},
};
#define TOTAL_WEIGHT 100
#define FLUSH_ONE_IN 250

void workload_name_keys(struct world *world)
{
    for (unsigned key = 0; key < world->plan.keys; key++) {
        memset(world->keys[key], 'k', world->plan.key_length);
        world->keys[key][0] = (char)key;
    }
}

unsigned workload_key_number(const char *key)
{
    return (unsigned char)key[0];
}

static struct kind draw_kind(const struct node *node)
{
    struct world *world = node->world;
    const struct kind *kind = kinds;

    if (world->keys_to_fill > 0)
        return (struct kind){.operation = OPERATION_SET};
    if (!node->has_writers)
        return (struct kind){.operation = OPERATION_GET, .options = WITH_VALUE};
    if (world->plan.flushes && one_in(world, FLUSH_ONE_IN))
        return (struct kind){.operation = OPERATION_FLUSH};
    if (below(world, 100) < world->plan.delete_percent)
        return (struct kind){.operation = OPERATION_DELETE};
    for (unsigned point = below(world, TOTAL_WEIGHT); point >= kind->weight; kind++)
        point -= kind->weight;
    return *kind;
}

/* Low keys are hot and high ones lie still. Every fourth is mostly a counter. */
static unsigned draw_key(struct world *world, uint8_t operation)
{
    if (world->keys_to_fill > 0)
        return --world->keys_to_fill;

    unsigned key = below(world, 1 + below(world, world->plan.keys));
    bool counts = operation == OPERATION_INCREMENT || operation == OPERATION_DECREMENT;
    return counts ? key - key % KINDS_PER_KEY : key;
}

static int64_t draw_ttl(struct world *world, uint8_t operation)
{
    if (operation == OPERATION_FLUSH)
        return one_in(world, 2) ? 0 : 2 + below(world, 2);
    if (!world->plan.expiries || !one_in(world, 3))
        return 0;
    return one_in(world, 10) ? -1 : 1 + (int64_t)below(world, TTL_MAX_SECONDS);
}

static uint32_t draw_value_length(struct world *world, const struct request *request)
{
    uint8_t operation = request->command.operation;

    if (operation < OPERATION_SET || operation > OPERATION_PREPEND)
        return 0;
    if (request->key % KINDS_PER_KEY == 0)
        return 1;
    return below(world, operation >= OPERATION_APPEND ? 10 : world->plan.value_length + 1);
}

uint32_t workload_add_request(struct node *node)
{
    struct world *world = node->world;
    struct kind kind = draw_kind(node);
    uint32_t number = (uint32_t)(buffer_length(&world->requests) / sizeof(struct request));
    struct request request = {
        .command = {.operation = kind.operation, .options = kind.options, .flags = number},
        .key = kind.operation == OPERATION_FLUSH ? KEY_FLUSH : draw_key(world, kind.operation),
        .issued_ms = world->now_ms,
        .origin = node,
    };
    struct command *command = &request.command;

    command->expiry = request.ttl = draw_ttl(world, kind.operation);
    if (request.key != KEY_FLUSH) {
        /* A step of the wall clock would change what a waiting command means. */
        if (request.ttl > 0 && world->plan.skew_ms == 0 && one_in(world, 4))
            command->expiry += (int64_t)(node_clock(node).wall_ms / 1000);
        command->cas = world->tokens[request.key];
        command->key_length = (uint8_t)world->plan.key_length;
    }
    command->create_expiry = command->expiry;
    command->recache_expiry = TTL_MAX_SECONDS / 2;
    command->new_cas = command->initial = number;
    command->delta = 1 + below(world, 3);
    command->value_length = draw_value_length(world, &request);
    buffer_append(&world->requests, &request, sizeof request);
    return number;
}

struct command workload_command(const struct world *world, uint32_t number, char *value)
{
    const struct request *request = request_at(world, number);
    struct command command = request->command;

    memset(value, (int)(command.value_length == 1 ? '1' + number % 9 : 'a' + number % 26),
           command.value_length);
    if (command.value_length > sizeof number)
        memcpy(value + 1, &number, sizeof number);
    command.value = value;
    command.key = request->key == KEY_FLUSH ? NULL : world->keys[request->key];
    return command;
}
