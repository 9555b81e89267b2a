/* Fills a link's output: with the backlog, with scans of the store that make up for what the
 * backlog lacks, with forwarded commands, and with statuses. The link's thread only. */
#ifndef REPLICATION_CORE_SENDER_H
#define REPLICATION_CORE_SENDER_H

#include "replication/core/session.h"

/* Below this much unsent output, the sender adds more. */
#define OUTPUT_LOW_WATER (32U << 10)

/* Opens a new link, with a scan. */
void sender_start(struct session *session);
/* Writes the backlog and a status now, however full the output is. */
void sender_put_mark(struct session *session);
/* The peer has confirmed this version. */
void sender_confirm(struct session *session, uint64_t version);
/* Returns in how many milliseconds it has more to do. */
uint32_t sender_step(struct session *session);
/* Whether the peer has acknowledged the last scan, and the stream has had no gap since. */
bool sender_is_current(const struct session *session);
uint8_t sender_percent(const struct session *session);
/* Half of the buffer fills while the other half is being sent, behind the rest of the last. */
uint64_t sender_backlog_limit(const struct session *session);

#endif
