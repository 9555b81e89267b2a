/* One life of the witness. Its thread takes the place of a node's link thread. */
#include <inttypes.h>

#include "replication/witness.h"
#include "world.h"

void witness_host_start(struct node *node)
{
    node->witness = witness_create(
        &(struct witness_options){.listen = node->plan->address, .file = DISK_RECORD});
    CHECK(node->witness != NULL && witness_start(node->witness), node, "the witness starts",
          "it cannot use its own file");
}

void witness_host_end(struct node *node, bool power_cut)
{
    witness_destroy(node->witness);
    node->world->disk.fails_in = 0;
    if (power_cut)
        disk_lose_power(node->world);
}

void witness_host_turn(struct node *node)
{
    struct world *world = node->world;
    uint64_t written = world->paths->records_written;

    threads_run_link(node);
    if (world->traced && world->paths->records_written != written) {
        struct witness_record record = disk_record(&world->disk);
        trace_line(node, "records epoch %" PRIu64 ": %" PRIx64 " %" PRIx64, record.epoch,
                   record.nodes[0], record.nodes[1]);
    }
    if (!world->disk.has_failed)
        return;
    world->paths->power_cuts_in_mid_record++;
    faults_end_node(node, FAULT_POWER_CUT, world->now_ms + faults_draw_duration(world));
}
