/* Names that begin with memcached_ are those of Prometheus's memcached exporter, so that its
 * dashboards keep working. */
#include "stats/metrics_page.h"

#include <event2/buffer.h>
#include <inttypes.h>
#include <string.h>

#include "base/memory.h"
#include "replication/witness.h"
#include "stats/ages.h"
#include "stats/snapshot.h"

/* A name that ends in _total is a counter, and any other a gauge. */
struct metric {
    const char *name;
    size_t offset; /* of a uint64_t */
    unsigned parts_per_unit;
    const char *help;
};

struct command_metric {
    const char *command;
    const char *status;
    size_t offset;
};

/* What the page says of one class. */
struct class_row {
    unsigned number;
    struct class_stats stats;
    struct class_counts counts;
    uint64_t chunk_size;
    uint64_t chunks_per_page;
    uint64_t chunks;
    uint64_t age;
    uint64_t sets; /* without cas */
};

#define FIELD(name) offsetof(struct snapshot, name)
#define LINK(name) FIELD(replication.name)
#define CLASS(name) offsetof(struct class_row, stats.name)
#define ROW(name) offsetof(struct class_row, name)

static const struct metric node_metrics[] = {
    {"memcached_uptime_seconds", FIELD(uptime), 1, "Time since the start."},
    {"memcached_time_seconds", FIELD(time), 1, "The node's Unix time."},
    {"memcached_process_user_cpu_seconds_total", FIELD(rusage_user_us), 1000000, "User CPU time."},
    {"memcached_process_system_cpu_seconds_total", FIELD(rusage_system_us), 1000000,
     "System CPU time."},
    {"memcached_accepting_connections", FIELD(accepting_conns), 1, "1 while clients can connect."},
    {"memcached_current_connections", FIELD(curr_connections), 1, "Open client connections."},
    {"memcached_max_connections", FIELD(max_connections), 1, "The limit that -c sets."},
    {"memcached_connections_total", FIELD(counts.total_connections), 1, "Clients accepted."},
    {"memcached_connections_rejected_total", FIELD(counts.rejected_connections), 1,
     "Clients turned away at the limit."},
    {"memcached_connections_yielded_total", FIELD(counts.conn_yields), 1,
     "Times a busy client made way for others."},
    {"memcached_connections_listener_disabled_total", FIELD(counts.listen_disabled_num), 1,
     "Times the node paused accepting clients."},
    {"memcached_read_bytes_total", FIELD(counts.bytes_read), 1, "Bytes read from clients."},
    {"memcached_written_bytes_total", FIELD(counts.bytes_written), 1, "Bytes sent to clients."},
    {"memcached_limit_bytes", FIELD(store.memory_limit), 1, "The limit that -m sets."},
    {"memcached_malloced_bytes", FIELD(store.allocated_bytes), 1, "Memory set aside for items."},
    {"memcached_current_bytes", FIELD(store.total.requested_bytes), 1, "Size of the items held."},
    {"memcached_current_items", FIELD(store.total.items), 1, "Items held."},
    {"memcached_items_total", FIELD(store.total.stored), 1, "Items stored."},
    {"memcached_items_evicted_total", FIELD(store.total.evicted), 1,
     "Live items dropped to make room."},
    {"memcached_items_reclaimed_total", FIELD(store.total.reclaimed), 1,
     "Expired items whose memory was taken back."},
    {"memcached_item_too_large_total", FIELD(counts.store_too_large), 1, "Writes above -I."},
    {"memcached_item_no_memory_total", FIELD(counts.store_no_memory), 1,
     "Writes refused for lack of memory."},

    {"twincached_peer_connected", LINK(connected), 1, "1 while there is a link to the peer."},
    {"twincached_term", LINK(term), 1, "Raised by each promotion."},
    {"twincached_sync_configured", LINK(sync), 1, "1 with --sync."},
    {"twincached_sync_active", LINK(sync_active), 1, "1 while replies wait for the peer."},
    {"twincached_witness_configured", LINK(witness), 1, "1 with --witness."},
    {"twincached_witness_active", LINK(witness_active), 1, "1 while the witness is in force."},
    {"twincached_witness_connected", LINK(witness_connected), 1, "1 while the witness answers."},
    {"twincached_witness_recorded", LINK(witness_recorded), 1,
     "1 if the witness last named this node, and its peer if paired."},
    {"twincached_witness_epoch", LINK(witness_epoch), 1, "Raised by each change of the record."},
    {"twincached_lag_seconds", LINK(lag_ms), 1000, "How far the peer is behind."},
    {"twincached_buffer_bytes", LINK(buffer_bytes), 1, "Changes kept for the peer."},
    {"twincached_removal_bytes", LINK(removal_bytes), 1, "Removals remembered for the peer."},
    {"twincached_copy_progress_ratio", LINK(copy_percent), 100, "Progress of a copy, 0 to 1."},
    {"twincached_copy_items_sent_total", LINK(copy_items_sent), 1, "Items sent in copies."},
    {"twincached_copy_items_received_total", LINK(copy_items_received), 1,
     "Items received in copies."},
    {"twincached_promotions_total", LINK(promotions), 1, "Times this node took over as master."},
    {"twincached_merges_total", LINK(merges), 1, "Merges after the nodes were apart."},
    {"twincached_catch_ups_total", LINK(catch_ups), 1, "Scans for changes that the peer missed."},
    {"twincached_overflows_total", LINK(overflows), 1, "Times the replication buffer was full."},
    {"twincached_links_total", LINK(links), 1, "Links made with a peer."},
    {"twincached_peers_rejected_total", LINK(rejected), 1,
     "Connections turned away from the replication port."},
    {"twincached_forwarded_total", LINK(forwarded), 1, "Writes forwarded to the master."},
    {"twincached_hints_sent_total", LINK(hints_sent), 1, "Read hints sent."},
    {"twincached_hints_received_total", LINK(hints_received), 1, "Read hints received."},
    {"twincached_peer_sent_bytes_total", LINK(bytes_sent), 1, "Bytes sent to the peer."},
    {"twincached_peer_received_bytes_total", LINK(bytes_received), 1, "Bytes read from the peer."},
};

#define WITNESS(name) offsetof(struct witness_stats, name)

static const struct metric witness_metrics[] = {
    {"twincached_witness_epoch", WITNESS(epoch), 1, "Raised by each change of the record."},
    {"twincached_witness_recorded_nodes", WITNESS(recorded_nodes), 1,
     "Nodes that have every acknowledged write."},
    {"twincached_witness_connected_nodes", WITNESS(connected_nodes), 1, "Nodes in touch."},
    {"twincached_witness_refusals_total", WITNESS(refusals), 1,
     "Requests to serve alone that were refused."},
    {"twincached_witness_rejected_total", WITNESS(rejected), 1,
     "Connections that ended without a request."},
    {"twincached_witness_write_errors_total", WITNESS(write_errors), 1,
     "Times the record could not be written."},
};

static const struct metric class_metrics[] = {
    {"memcached_slab_chunk_size_bytes", ROW(chunk_size), 1, "Size of the chunks of the class."},
    {"memcached_slab_chunks_per_page", ROW(chunks_per_page), 1, "Chunks in a page of the class."},
    {"memcached_slab_current_chunks", ROW(chunks), 1, "Chunks of the class, used or not."},
    {"memcached_slab_items_age_seconds", ROW(age), 1, "Idle time of the item idle longest."},
    {"memcached_slab_items_evicted_time_seconds", CLASS(evicted_time), 1,
     "Idle time of the item evicted last."},
    {"memcached_slab_current_pages", CLASS(pages), 1, "Pages of the class."},
    {"memcached_slab_current_items", CLASS(items), 1, "Items of the class."},
    {"memcached_slab_chunks_used", CLASS(used_chunks), 1, "Chunks that hold an item."},
    {"memcached_slab_chunks_free", CLASS(free_chunks), 1, "Chunks ready for reuse."},
    {"memcached_slab_chunks_free_end", CLASS(free_chunks_end), 1, "Chunks never used yet."},
    {"memcached_slab_mem_requested_bytes", CLASS(requested_bytes), 1, "Size of the items."},
    {"memcached_slab_items_evicted_total", CLASS(evicted), 1, "Live items dropped to make room."},
    {"memcached_slab_items_evicted_nonzero_total", CLASS(evicted_nonzero), 1,
     "Evicted items that had an expiry."},
    {"memcached_slab_items_evicted_unfetched_total", CLASS(evicted_unfetched), 1,
     "Evicted items that were never read."},
    {"memcached_slab_items_expired_unfetched_total", CLASS(expired_unfetched), 1,
     "Expired items that were never read."},
    {"memcached_slab_items_reclaimed_total", CLASS(reclaimed), 1,
     "Expired items whose memory was taken back."},
    {"memcached_slab_items_outofmemory_total", CLASS(out_of_memory), 1,
     "Times the class could find no room."},
};

static const struct command_metric command_metrics[] = {
    {"get", "hit", FIELD(total.get_hits)},       {"get", "miss", FIELD(counts.get_misses)},
    {"delete", "hit", FIELD(total.delete_hits)}, {"delete", "miss", FIELD(counts.delete_misses)},
    {"incr", "hit", FIELD(total.incr_hits)},     {"incr", "miss", FIELD(counts.incr_misses)},
    {"decr", "hit", FIELD(total.decr_hits)},     {"decr", "miss", FIELD(counts.decr_misses)},
    {"touch", "hit", FIELD(total.touch_hits)},   {"touch", "miss", FIELD(counts.touch_misses)},
    {"cas", "hit", FIELD(total.cas_hits)},       {"cas", "miss", FIELD(counts.cas_misses)},
    {"cas", "badval", FIELD(total.cas_badval)},  {"flush", "hit", FIELD(counts.cmd_flush)},
};

static const struct command_metric class_command_metrics[] = {
    {"get", "hit", ROW(counts.get_hits)},      {"delete", "hit", ROW(counts.delete_hits)},
    {"incr", "hit", ROW(counts.incr_hits)},    {"decr", "hit", ROW(counts.decr_hits)},
    {"touch", "hit", ROW(counts.touch_hits)},  {"cas", "hit", ROW(counts.cas_hits)},
    {"cas", "badval", ROW(counts.cas_badval)}, {"set", "hit", ROW(sets)},
};

static const char *const roles[] = {"master", "slave"};
static const char *const states[] = {"off",     "starting",  "spare",    "alone",
                                     "holding", "copying",   "merging",  "catching_up",
                                     "paired",  "repcached", "no_quorum"};

static uint64_t field_at(const void *record, size_t offset)
{
    uint64_t value = 0;
    memcpy(&value, (const char *)record + offset, sizeof value);
    return value;
}

static void write_heading(struct evbuffer *page, const char *name, const char *help)
{
    bool counter = strcmp(strrchr(name, '_'), "_total") == 0;
    evbuffer_add_printf(page, "# HELP %s %s\n# TYPE %s %s\n", name, help, name,
                        counter ? "counter" : "gauge");
}

static void write_node_metric(struct evbuffer *page, const struct metric *metric, uint64_t value)
{
    write_heading(page, metric->name, metric->help);
    if (metric->parts_per_unit == 1)
        evbuffer_add_printf(page, "%s %" PRIu64 "\n", metric->name, value);
    else
        evbuffer_add_printf(page, "%s %.6f\n", metric->name,
                            (double)value / metric->parts_per_unit);
}

static void write_flag(struct evbuffer *page, const char *name, const char *help, bool value)
{
    write_node_metric(page, &(struct metric){.name = name, .parts_per_unit = 1, .help = help},
                      value);
}

/* Writes one series for each possible value, 1 for the current one and 0 for the others, so that a
 * query never meets a gap when the value changes. */
static void write_choices(struct evbuffer *page, const char *label, const char *const *choices,
                          size_t count, const char *chosen)
{
    for (size_t i = 0; i < count; i++)
        evbuffer_add_printf(page, "twincached_%s{%s=\"%s\"} %d\n", label, label, choices[i],
                            strcmp(choices[i], chosen) == 0);
}

static void write_command(struct evbuffer *page, const char *command, const char *status,
                          uint64_t count)
{
    evbuffer_add_printf(page,
                        "memcached_commands_total{command=\"%s\",status=\"%s\"} %" PRIu64 "\n",
                        command, status, count);
}

static void write_commands(struct evbuffer *page, const struct snapshot *snapshot)
{
    write_heading(page, "memcached_commands_total", "Client commands by their outcome.");
    for (size_t i = 0; i < COUNT_OF(command_metrics); i++) {
        const struct command_metric *metric = &command_metrics[i];
        write_command(page, metric->command, metric->status, field_at(snapshot, metric->offset));
    }
    /* The counters are not read at one instant, so the cas counts can be ahead of cmd_set. */
    uint64_t stores = snapshot->total.cmd_set;
    uint64_t swaps =
        snapshot->total.cas_hits + snapshot->total.cas_badval + snapshot->counts.cas_misses;
    write_command(page, "set", "hit", stores - SMALLER(swaps, stores));
}

/* Fills a row for each class that has been used, and returns how many those are. */
static size_t fill_rows(struct class_row *rows, const struct snapshot *snapshot,
                        const struct ages *ages)
{
    size_t count = 0;

    for (unsigned number = 1; number <= snapshot->class_count; number++) {
        const struct class_stats *stats = &snapshot->classes[number];
        const struct class_counts *counts = &snapshot->counts.classes[number];
        if (stats->pages == 0 && stats->items == 0 && stats->stored == 0 && counts->cmd_set == 0)
            continue;
        uint64_t swaps = counts->cas_hits + counts->cas_badval;
        rows[count++] = (struct class_row){
            .number = number,
            .stats = *stats,
            .counts = *counts,
            .chunk_size = stats->chunk_size,
            .chunks_per_page = stats->chunks_per_page,
            .chunks = stats->used_chunks + stats->free_chunks + stats->free_chunks_end,
            .age = ages_seconds(ages, number, snapshot->time),
            .sets = counts->cmd_set - SMALLER(swaps, counts->cmd_set),
        };
    }
    return count;
}

static void write_classes(struct evbuffer *page, const struct snapshot *snapshot,
                          const struct ages *ages)
{
    struct class_row rows[STORE_CLASS_LIMIT];
    const struct class_row *end = rows + fill_rows(rows, snapshot, ages);

    for (size_t i = 0; i < COUNT_OF(class_metrics); i++) {
        const struct metric *metric = &class_metrics[i];
        write_heading(page, metric->name, metric->help);
        for (const struct class_row *row = rows; row < end; row++)
            evbuffer_add_printf(page, "%s{slab=\"%u\"} %" PRIu64 "\n", metric->name, row->number,
                                field_at(row, metric->offset));
    }
    write_heading(page, "memcached_slab_commands_total", "Client commands that met the class.");
    for (size_t i = 0; i < COUNT_OF(class_command_metrics); i++) {
        const struct command_metric *metric = &class_command_metrics[i];
        for (const struct class_row *row = rows; row < end; row++)
            evbuffer_add_printf(
                page,
                "memcached_slab_commands_total{command=\"%s\",slab=\"%u\",status=\"%s\"} %" PRIu64
                "\n",
                metric->command, row->number, metric->status, field_at(row, metric->offset));
    }
}

static void write_build_info(struct evbuffer *page)
{
    write_heading(page, "twincached_build_info", "The version of the daemon.");
    evbuffer_add_printf(page, "twincached_build_info{version=\"%s\"} 1\n", PACKAGE_VERSION);
}

void metrics_page_write_witness(struct evbuffer *page, const struct witness_stats *stats)
{
    write_build_info(page);
    for (size_t i = 0; i < COUNT_OF(witness_metrics); i++)
        write_node_metric(page, &witness_metrics[i], field_at(stats, witness_metrics[i].offset));
}

void metrics_page_write(struct evbuffer *page, const struct snapshot *snapshot,
                        const struct ages *ages, bool ready)
{
    write_flag(page, "memcached_up", "1 while the client ports are open.", ready);
    write_heading(page, "memcached_version", "What the version command answers.");
    evbuffer_add_printf(page, "memcached_version{version=\"%s\"} 1\n", PROTOCOL_VERSION);
    write_build_info(page);
    write_heading(page, "twincached_role", "1 for the role that the node has.");
    write_choices(page, "role", roles, COUNT_OF(roles), snapshot->replication.role);
    write_heading(page, "twincached_state", "1 for the state that replication is in.");
    write_choices(page, "state", states, COUNT_OF(states), snapshot->replication.state);

    for (size_t i = 0; i < COUNT_OF(node_metrics); i++)
        write_node_metric(page, &node_metrics[i], field_at(snapshot, node_metrics[i].offset));
    write_commands(page, snapshot);
    write_classes(page, snapshot, ages);
}
