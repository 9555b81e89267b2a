/* The clients that have sent `watch`, and the lines that wait for each. Whichever thread causes an
 * event copies its line into their buffers. A full buffer loses the line, so no thread ever waits
 * for a watcher. Any thread. */
#ifndef STATS_WATCHERS_H
#define STATS_WATCHERS_H

#include "base/lock.h"
#include "base/spool.h"
#include "store/observer.h"

#define WATCHER_LIMIT 16
#define WATCHER_BUFFER_SIZE ((size_t)256 * 1024)

enum watch_topic {
    WATCH_FETCHERS = 1 << 0,
    WATCH_MUTATIONS = 1 << 1,
    WATCH_EVICTIONS = 1 << 2,
    WATCH_DELETIONS = 1 << 3,
    WATCH_CONNECTIONS = 1 << 4,
};

struct watcher;

/* All zeros is an empty set. */
struct watchers {
    _Atomic unsigned topics; /* those that anyone watches */
    _Atomic unsigned count;
    _Atomic uint64_t sent;
    _Atomic uint64_t skipped;
    _Atomic uint64_t last_id;

    struct lock lock; /* guards the rest and every buffer, and nothing is locked inside it */
    struct watcher *all[WATCHER_LIMIT];
    struct store *store;
    const struct store_observer *observer; /* the store has it only while anyone watches */
};

static inline bool watchers_want(const struct watchers *watchers, enum watch_topic topic)
{
    return atomic_load_explicit(&watchers->topics, memory_order_relaxed) & topic;
}

/* NULL if there are WATCHER_LIMIT already. */
struct watcher *watchers_add(struct watchers *watchers, unsigned topics);
void watchers_remove(struct watchers *watchers, struct watcher *watcher);
/* Moves the watcher's lines to `output`, followed by a count of those that it has lost. */
void watchers_take(struct watchers *watchers, struct watcher *watcher, struct spool *output);
/* Gives a line to the watchers of that topic. The format is what follows "type=". */
__attribute__((format(printf, 3, 4))) void
watchers_print(struct watchers *watchers, enum watch_topic topic, const char *format, ...);

#endif
