/* An answer that is too long to make in one go. It is made in short steps, between which the worker
 * serves its other clients and waits for this one to read. For the connection's worker. */
#ifndef STATS_REPORT_H
#define STATS_REPORT_H

#include "server/connection.h"

struct report {
    struct server *server;
    const struct request *request;
    struct spool *output;
    bool (*step)(struct report *report); /* true when the answer is complete */
    uint32_t cursor;
    uint64_t items; /* seen so far */
    uint64_t sum;
    uint64_t classes; /* for a dump: bit N is set if class N is wanted, */
    uint64_t limit;   /* and this many lines are still wanted */
    void *table;      /* for the step's own use, and freed with the scan */
};

/* Makes `step` the answer to the connection's current request. */
struct report *report_start(struct connection *connection, bool (*step)(struct report *report));
/* True when the answer is complete. */
bool report_step(struct report *report);
void report_destroy(struct report *report);

struct listing;

/* For a step: shows the visitor the next few of the store's items. True after the last. */
bool report_list(struct report *report,
                 void (*visitor)(struct report *report, const struct listing *item));
/* For a step: adds the next few items to `sum` and `items`. True after the last. */
bool report_digest(struct report *report);

#endif
