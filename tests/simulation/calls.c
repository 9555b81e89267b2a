/* The commands of the scenarios that have no model, and what their clients were told. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "world.h"

#define NUMBER_SIZE 24

static uint32_t add_call(struct world *world, struct call call)
{
    call.number = (uint32_t)(buffer_length(&world->calls) / sizeof call);
    call.sent = ++world->instant;
    call.answered = NEVER;
    buffer_append(&world->calls, &call, sizeof call);
    return call.number;
}

uint32_t calls_add(struct node *node, uint32_t pipeline)
{
    struct world *world = node->world;
    uint8_t operation = (uint8_t)PICK(world, OPERATION_GET, OPERATION_GET, OPERATION_GET,
                                      OPERATION_GET, OPERATION_SET, OPERATION_ADD, OPERATION_ADD,
                                      OPERATION_DELETE, OPERATION_INCREMENT, OPERATION_INCREMENT);

    /* Low keys are hot and high ones lie still. */
    return add_call(world,
                    (struct call){.origin = node,
                                  .pipeline = pipeline,
                                  .key = below(world, 1 + below(world, world->plan.keys)),
                                  .operation = node->has_writers ? operation : OPERATION_GET});
}

struct command calls_command(const struct world *world, uint32_t number, char *value)
{
    const struct call *call = call_at(world, number);
    struct command command = {.key = world->keys[call->key],
                              .key_length = (uint8_t)world->plan.key_length,
                              .operation = call->operation,
                              .value = value,
                              .delta = 1};

    /* Without --sync, only a read that the master runs is sure to be current. */
    if (call->operation == OPERATION_GET)
        command.options = world->plan.sync ? WITH_VALUE : WITH_VALUE | WITH_TOUCH;
    if (call_stores(call))
        command.value_length = (uint32_t)snprintf(value, NUMBER_SIZE, "%" PRIu64, call_value(call));
    return command;
}

void calls_take_result(void *context, const struct result *result)
{
    struct call *call = context;
    char text[NUMBER_SIZE] = "";

    call->succeeded = result->status == STATUS_OK;
    CHECK(call->succeeded ||
              (call->operation != OPERATION_SET &&
               result->status ==
                   (call->operation == OPERATION_ADD ? STATUS_NOT_STORED : STATUS_NOT_FOUND)),
          call->origin, "no error", "request %" PRIu32 " has status %d", call->number,
          result->status);
    if (call->succeeded && call->operation == OPERATION_GET) {
        memcpy(text, result->value, SMALLER(result->value_length, sizeof text - 1));
        call->shown = strtoull(text, NULL, 10);
    } else if (call->succeeded && call->operation == OPERATION_INCREMENT) {
        call->shown = result->number;
    }
}

void calls_release(struct world *world, uint32_t number)
{
    struct call *call = call_at(world, number);

    if (!call->taken)
        return;
    call->answered = ++world->instant;
    call->answered_ms = world->now_ms;
    world->paths->calls_answered++;
}

void calls_allow_loss(struct node *node)
{
    for (unsigned key = 0; key < node->world->plan.keys; key++)
        add_call(node->world,
                 (struct call){
                     .origin = node, .key = key, .operation = OPERATION_DELETE, .taken = true});
}

void calls_read_store(struct node *node)
{
    struct world *world = node->world;

    node_tick(node);
    for (unsigned key = 0; key < world->plan.keys; key++) {
        uint32_t number = add_call(world, (struct call){.origin = node, .key = key, .taken = true});
        struct command command = calls_command(world, number, NULL);

        command.options = WITH_VALUE;
        store_prepare(node->store, &command);
        store_execute(node->store, &command, calls_take_result, call_at(world, number));
        calls_release(world, number);
    }
}
