/* A restarted node serves short-lived keys alone, and then meets its full peer. Its record of those
 * expiries must not cost the peer more than a few items. The scale is that of 3 million expiries on
 * the default --removal-buffer. The keys of the churn are beyond the history, which ignores them.
 */
#include "world.h"

#define EXPIRIES 187500
/* Of KEYS_MAX. At the promised 1%, chance takes more once in 20,000 rounds. */
#define LOST_ITEMS_MAX 6

static void ignore(void *context, const struct result *result)
{
    (void)context, (void)result;
}

static void run_on_each_key(struct node *node, uint8_t operation)
{
    char key[1 + sizeof(uint32_t)] = {(char)KEY_CHURN};

    node_tick(node);
    for (uint32_t number = 0; number < EXPIRIES; number++) {
        struct command command = {
            .operation = operation, .key = key, .key_length = sizeof key, .value = "", .expiry = 1};
        memcpy(key + 1, &number, sizeof number);
        store_prepare(node->store, &command);
        store_execute(node->store, &command, ignore, NULL);
    }
}

static unsigned count_items(const struct node *node)
{
    struct entry entry;
    unsigned count = 0;

    for (unsigned key = 0; key < node->world->plan.keys; key++)
        count += probe_key(node, key, &entry);
    return count;
}

void churn_play_round(struct world *world)
{
    struct node *full = world->nodes[0];

    world->clients_rest = false;
    for (world->keys_to_fill = world->plan.keys; world->keys_to_fill > 0;)
        scenario_run_for(world, world->plan.think_ms);
    scenario_settle(world);

    unsigned before = count_items(full);
    uint64_t heal_ms = world->now_ms + world->plan.timeout_ms + 20 * SECOND_MS;
    faults_restart_cut_off(world->nodes[1], heal_ms);
    scenario_run_for(world, heal_ms - 3 * SECOND_MS - world->now_ms);
    CHECK(world->nodes[1]->ports_open, world->nodes[1], "both keep serving", "it never started");
    run_on_each_key(world->nodes[1], OPERATION_SET);
    scenario_run_for(world, 2 * SECOND_MS);
    run_on_each_key(world->nodes[1], OPERATION_GET);
    scenario_settle(world);

    CHECK(count_items(full) + LOST_ITEMS_MAX >= before, full, "churn empties no peer",
          "expiries of other keys on its peer left it %u items of %u", count_items(full), before);
    world->paths->churns++;
}
