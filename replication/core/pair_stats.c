/* What `stats replication` says of a pair. */
#include <stdio.h>

#include "replication/core/pair.h"
#include "replication/core/sender.h"

static const char *state_of(const struct pair *pair)
{
    const struct session *session = &pair->session;
    bool refuses = pair->replica.gate.mode == GATE_REFUSE;

    if (pair->said_spare && (pair->ready || !pair_is_linked(pair)))
        return "spare";
    if (refuses && !pair_is_linked(pair))
        return "no_quorum";
    if ((pair->holding && !refuses) || (pair->reconnecting && pair->replica.quorum.in_force))
        return "holding";
    if (!pair_is_linked(pair))
        return pair->ready ? "alone" : "starting";
    if (session->kind == LINK_REPCACHED)
        return session->paired ? "repcached" : "copying";
    if (!session->paired || (session->agreement.is_master && !session->receiving.status.paired))
        return session->agreement.is_copy ? "copying" : "merging";
    return sender_is_current(&pair->session) && !session->receiving.in_scan ? "paired"
                                                                            : "catching_up";
}

void pair_stats(struct pair *pair, struct replication_stats *stats)
{
    struct replica *replica = &pair->replica;
    const struct session *session = &pair->session;
    struct backlog_size size = backlog_size(&replica->backlog);
    bool linked = pair_is_linked(pair);

    *stats = replica->stats;
    if (!linked)
        (void)snprintf(stats->peer, sizeof stats->peer, "none");
    stats->role = (linked ? session->agreement.is_master : !pair->is_slave) ? "master" : "slave";
    stats->state = state_of(pair);
    stats->serving = pair_is_serving(pair);
    stats->connected = linked;
    stats->term = pair->term;
    stats->sync = replica->options.sync || session->agreement.sync;
    stats->sync_active =
        replica->gate.mode == GATE_SYNC || (session->agreement.sync && session->paired);
    stats->witness = replica->quorum.enabled;
    stats->witness_active = replica->quorum.in_force;
    stats->witness_connected = replica->quorum.connected;
    stats->witness_recorded = replica->quorum.in_force && replica->quorum.recorded;
    stats->witness_epoch = replica->quorum.epoch;
    stats->lag_ms = session->sending.lag_version != 0
                        ? replica->now.steady_ms - session->sending.lag_since_ms
                        : 0;
    stats->buffer_bytes = size.frame_bytes + spool_length(&session->output);
    stats->removal_bytes = size.removal_bytes;
    stats->queue_free =
        (replica->options.log_bytes - SMALLER(replica->options.log_bytes, stats->buffer_bytes)) /
        REPLICATION_WRITE_BYTES;
    if (session->kind == LINK_TWIN)
        stats->copy_percent =
            SMALLER(sender_percent(&pair->session), session->receiving.status.percent);
    else
        stats->copy_percent = session->paired ? 100 : 0;
}
