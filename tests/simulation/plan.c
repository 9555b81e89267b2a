/* The settings of the hosts, the network and the workload, which hold for a whole seed. */
#include "world.h"

#define HOUR_MS 3600000
#define CHURN_ONE_IN 200

void plan_draw_host(struct world *world, struct host_plan *host)
{
    const struct plan *plan = &world->plan;

    host->store = (struct store_options){.chunk_min = 48, .growth_factor = 4};
    host->store.seed = below(world, UINT32_MAX);
    host->store.memory_limit =
        (uint64_t)(plan->cramped ? PICK(world, 2, 3, 5, 7, 1024) : 1024) * STORE_PAGE_SIZE;
    host->store.refuse_when_full = plan->cramped && one_in(world, 8);
    host->store.item_size_max = plan->item_size - (one_in(world, 8) ? plan->value_length / 4 : 0);

    host->replication.enabled = true;
    host->replication.sync = plan->sync;
    host->replication.timeout_ms = plan->timeout_ms;
    /* Below the daemon's least, so that a few commands overflow them. */
    host->replication.log_bytes = PICK(world, 2 << 10, 16 << 10, 16 << 10, 1 << 20);
    host->replication.removal_bytes = PICK(world, 512, 2 << 10, 64 << 10, 64 << 10);
    if (plan->churns)
        host->replication.removal_bytes = CHURN_REMOVAL_BYTES;
    host->replication.listen = &host->address;
    host->replication.listen_count = 1;
}

/* Each host dials all the others that listen. One of two may only dial, or only listen. */
static void draw_addresses(struct world *world, struct host_plan *odd)
{
    struct plan *plan = &world->plan;
    bool odd_dials = plan->host_count > 2 || !one_in(world, 3);
    unsigned listeners = 0;

    odd->replication.listen_count = plan->host_count > 2 || !odd_dials || !one_in(world, 4);
    for (unsigned number = 0; number < plan->host_count; number++) {
        system_name_host(number, &plan->hosts[number].address);
        listeners |= (unsigned)plan->hosts[number].replication.listen_count << number;
        world->network.hosts[number].has_proxy = one_in(world, 4);
    }
    for (unsigned number = 0; number < plan->host_count; number++) {
        struct host_plan *host = &plan->hosts[number];
        unsigned others = listeners & ~(1U << number);
        if (others == 0 || (host == odd && !odd_dials))
            continue;
        host->dials = one_in(world, 4) ? listeners : others;
        host->replication.peer = (struct endpoint){PEER_NAME, REPLICATION_PORT};
        if (__builtin_popcount(host->dials) == 1 && one_in(world, 2))
            system_name_host((unsigned)__builtin_ctz(others), &host->replication.peer);
    }
}

/* Nothing else may cost an item, and the filter of lost removals must cross the link in time. */
static void make_room_for_churn(struct world *world)
{
    struct plan *plan = &world->plan;

    plan->churns = true;
    plan->host_count = 2;
    plan->keys = KEYS_MAX;
    plan->value_length = SMALLER(plan->value_length, LARGE_VALUE);
    plan->flushes = plan->expiries = false;
    world->network.buffer_size = CHURN_REMOVAL_BYTES;
}

void plan_draw(struct world *world)
{
    struct plan *plan = &world->plan;

    plan->host_count = PICK(world, 2, 2, 2, 3);
    plan->timeout_ms = PICK(world, 200, 400, 400, 2000);
    plan->keys = PICK(world, 4, 16, 48, KEYS_MAX);
    plan->key_length = PICK(world, 1, 20, 20, KEY_MAX_LENGTH);
    plan->value_length = PICK(world, 16, 16, 300, 300, 6000, VALUE_MAX);
    plan->item_size = plan->value_length + plan->key_length + 64;
    plan->think_ms = plan->timeout_ms * PICK(world, 1, 2, 4);
    plan->skew_ms = PICK(world, 0, 0, 0, 30, 5000, HOUR_MS);
    plan->delete_percent = PICK(world, 3, 10, 30);
    plan->flushes = one_in(world, 3);
    plan->expiries = one_in(world, 2);
    plan->sync = one_in(world, 3);
    world->network.delay_ms = PICK(world, 0, 1, 3, 15);
    world->network.buffer_size = LARGER(plan->value_length, 1024) * PICK(world, 1, 1, 4, 16) / 4;

    if (one_in(world, CHURN_ONE_IN))
        make_room_for_churn(world);

    plan->cramped = plan->value_length > LARGE_VALUE && one_in(world, 2);
    for (unsigned host = 0; host < HOSTS; host++)
        plan_draw_host(world, &plan->hosts[host]);

    /* The pair must go by the stricter of the two. */
    struct host_plan *odd = &plan->hosts[below(world, plan->host_count)];
    odd->replication.sync &= one_in(world, 2);
    odd->replication.timeout_ms *= PICK(world, 1, 1, 2);
    draw_addresses(world, odd);
}
