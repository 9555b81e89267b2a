/* Each host's state file, in memory. As in src/process/state_file.c, an orderly stop writes it and
 * a load removes it. */
#include <inttypes.h>

#include "replication/state.h"
#include "world.h"

static bool write_bytes(void *context, const char *bytes, size_t length)
{
    buffer_append(context, bytes, length);
    return true;
}

static bool read_bytes(void *context, char *bytes, size_t length)
{
    struct buffer *file = context;

    if (buffer_length(file) < length)
        return false;
    memcpy(bytes, buffer_front(file), length);
    buffer_consume(file, length);
    return true;
}

void state_files_save(struct node *node)
{
    struct state_sink sink = {write_bytes, &node->world->state_files[node->host], NULL};

    CHECK(replication_save(node->replication, node_clock(node), &sink), node, "state files",
          "it could not save");
}

void state_files_load(struct node *node)
{
    struct buffer *file = &node->world->state_files[node->host];
    struct state_report report;

    if (buffer_length(file) == 0)
        return;
    enum state_outcome outcome = replication_load(
        node->replication, node_clock(node), &(struct state_source){read_bytes, file}, &report);
    CHECK(outcome == STATE_OK, node, "state files", "its load ended with %d", outcome);
    buffer_free(file);
    TRACE(node, "loads %" PRIu64 " items%s", report.items, report.waits ? ", and waits" : "");
    node->world->paths->states_loaded++;
    node->world->paths->loads_that_wait += report.waits;
}
