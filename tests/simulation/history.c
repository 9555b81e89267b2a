#include <inttypes.h>
#include <stdlib.h>
#include <xxhash.h>

#include "world.h"

#define COUNTER_DIGITS_MAX 19

struct deed *deed_at(const struct world *world, deed_id id)
{
    return (struct deed *)(void *)world->history.deeds.bytes + id;
}

static uint64_t version_of(const struct world *world, deed_id id)
{
    return id == 0 ? 0 : deed_at(world, id)->version;
}

/* Nodes with skewed clocks that have never met can order two changes either way. */
static bool precedes(const struct world *world, deed_id one, deed_id other)
{
    return one < other && version_of(world, one) < version_of(world, other);
}

/* ---- Recording ---- */

uint64_t history_hash_value(const char *value, struct blob *blob, uint32_t length)
{
    char whole[2 * VALUE_MAX];

    if (blob == NULL)
        return XXH3_64bits(value, length);
    blob_copy(blob, whole);
    return XXH3_64bits(whole, length);
}

static void describe_item(struct deed *deed, const struct entry *entry)
{
    uint32_t digits = 0;

    deed->value_hash = history_hash_value(entry->value, entry->blob, entry->value_length);
    deed->cas = entry->cas;
    deed->flags = entry->flags;
    deed->stale = entry->stale;
    deed->won = entry->won;
    if (entry->blob != NULL)
        return;
    for (;
         digits < entry->value_length && entry->value[digits] >= '0' && entry->value[digits] <= '9';
         digits++)
        deed->number = deed->number * 10 + (uint64_t)(entry->value[digits] - '0');
    deed->is_counter = digits > 0 && digits == entry->value_length && digits <= COUNTER_DIGITS_MAX;
}

static void check_rank(struct node *node, const struct deed *deed, uint64_t age_ms)
{
    const struct world *world = node->world;
    uint64_t clock_ms = store_clock_ms(node->store) - age_ms;
    deed_id known = node->part.knows.of[deed->key];

    CHECK(deed->version > version_of(world, known) &&
              deed->version > version_of(world, node->part.knows.of[KEY_FLOOR]),
          node, "later change wins", "key %u: a new change ranks below one that it knows",
          deed->key);
    if (deed->previous != 0 && deed_at(world, deed->previous)->latest_clock_ms < clock_ms)
        CHECK(deed->version > version_of(world, deed->previous), node, "later change wins",
              "key %u: a new change ranks below change %u", deed->key, deed->previous);
}

deed_id history_add(struct node *node, const struct request *request, const struct change *change,
                    struct deadline end)
{
    struct world *world = node->world;
    struct history *history = &world->history;
    unsigned key = request->key;
    bool is_flush = change->kind == CHANGE_FLUSH;
    struct deed deed = {
        .author = node,
        .key = key,
        .origin = request->origin,
        .previous = history->last[key],
        .basis = node->part.knows.of[key],
        .kind = change->kind,
        .version = is_flush ? change->flush.version : change->entry.version,
        .made_ms = world->now_ms,
        .latest_clock_ms = EPOCH_MS + world->now_ms + (uint64_t)node->part.clock_lead_ms,
        .end = end,
        .flush_due = is_flush ? change->flush.due : 0,
    };

    if (change->kind == CHANGE_PUT)
        describe_item(&deed, &change->entry);
    else if (!is_flush)
        node->part.has_removed[key] = true;
    /* A forwarded write that comes back to run here ranks by the time when it was sent. */
    check_rank(node, &deed,
               has_come_back(request, node) ? world->now_ms - request->forwarded_ms : 0);

    if (buffer_length(&history->deeds) == 0)
        buffer_append(&history->deeds, &(struct deed){0}, sizeof deed);
    deed_id id = history->last[key] = (deed_id)(buffer_length(&history->deeds) / sizeof deed);
    buffer_append(&history->deeds, &deed, sizeof deed);
    history_learn(node, key, id);
    TRACE(node, "change %u: key %u %s, version %" PRIx64, id, key,
          change->kind == CHANGE_PUT ? "put" : "gone", deed.version);
    return id;
}

void history_learn(struct node *node, unsigned key, deed_id id)
{
    deed_id *known = &node->part.knows.of[key];
    if (id == 0)
        return;

    struct deed *deed = deed_at(node->world, id);
    deed->travelled |= deed->author != node;
    if (deed->author != node && deed->first_copy == NULL)
        deed->first_copy = node;
    if (deed->version > version_of(node->world, *known))
        *known = id;
    if (*known == id && (deed->author == node || node->record.paired))
        node->part.vouches.of[key] = id;
    if (key == KEY_FLUSH && deed->flush_due == 0 &&
        deed->version > version_of(node->world, node->part.knows.of[KEY_FLOOR]))
        node->part.knows.of[KEY_FLOOR] = id;
}

void history_learn_all(struct node *node, const struct knowledge *knowledge)
{
    for (unsigned key = 0; key < COUNT_OF(knowledge->of); key++)
        history_learn(node, key, knowledge->of[key]);
}

void history_forget_hearsay(struct node *node)
{
    struct entry entry;

    for (unsigned key = 0; key < node->world->plan.keys; key++) {
        if (!probe_key(node, key, &entry))
            node->part.knows.of[key] = node->part.vouches.of[key];
    }
}

/* Strangers can issue the same version, so an item is known by its contents too. */
static deed_id find(const struct world *world, unsigned key, uint64_t version,
                    const struct entry *item)
{
    uint64_t value_hash =
        item ? history_hash_value(item->value, item->blob, item->value_length) : 0;

    for (deed_id id = world->history.last[key]; id != 0; id = deed_at(world, id)->previous) {
        const struct deed *deed = deed_at(world, id);
        if (deed->version == version &&
            (item == NULL || (deed->kind == CHANGE_PUT && deed->value_hash == value_hash &&
                              deed->flags == item->flags && deed->cas == item->cas &&
                              deed->stale == item->stale && deed->won == item->won)))
            return id;
    }
    return 0;
}

/* A removal that is no change of its own stands for whatever left the peer without the key. */
static void note_summary(const struct node *node, unsigned key, uint64_t version)
{
    const struct world *world = node->world;

    for (deed_id id = world->history.last[key]; id != 0; id = deed_at(world, id)->previous) {
        struct deed *deed = deed_at(world, id);
        if (deed->author == node->record.peer && deed->version <= version) {
            deed->travelled = true;
            return;
        }
    }
}

/* A slice of a scan can run ahead of the log, which then brings the key's earlier changes and the
 * same one again. If the node has lost the item in between, it goes through those. */
static bool is_replayed(const struct node *node, unsigned key, deed_id id)
{
    deed_id known = node->part.knows.of[key];
    const struct deed *deed = deed_at(node->world, known);

    return inspect(node).receives_scan && id < known && deed->kind == CHANGE_PUT &&
           deed->author == node->record.peer &&
           deed->made_ms == deed_at(node->world, id)->made_ms &&
           (deed->evicted || history_may_have_expired(node->world, deed));
}

/* A tombstone with an old version can join the horizon without moving it. */
static void note_tombstone(struct node *node, unsigned key)
{
    uint64_t *horizon = &node->world->history.horizons[key];

    node->part.has_removed[key] = true;
    *horizon = LARGER(*horizon, node->part.lost.of_its_keys);
}

void history_note_arrival(struct node *node, const struct change *change, enum arrival arrival)
{
    struct world *world = node->world;
    const struct entry *entry = &change->entry;

    if (change->kind == CHANGE_FLUSH) {
        TRACE(node, "arrives: flush below %" PRIx64 ", due %" PRIu32, change->flush.floor,
              change->flush.due);
        history_learn(node, KEY_FLUSH, find(world, KEY_FLUSH, change->flush.version, NULL));
        history_learn(node, KEY_FLUSH, find(world, KEY_FLUSH, change->flush.floor, NULL));
        return;
    }
    bool put = change->kind == CHANGE_PUT;
    unsigned key = workload_key_number(entry->key);
    /* A large value that the node has no room for arrives without its bytes. */
    bool has_value = put && (entry->value != NULL || entry->blob != NULL);
    deed_id id = find(world, key, entry->version, has_value ? entry : NULL);

    TRACE(node, "arrives: key %u %s, change %u, version %" PRIx64 "%s", key, put ? "put" : "gone",
          id, entry->version, arrival == ARRIVAL_APPLIED ? "" : ", not applied");
    CHECK(id != 0 || !put, node, "same item", "key %u: an item arrived that nobody wrote", key);
    world->paths->outdated_arrivals += arrival == ARRIVAL_OUTDATED;
    if (!put && arrival == ARRIVAL_APPLIED && inspect_is_in_first_merge(node))
        note_tombstone(node, key);
    if (arrival == ARRIVAL_TOO_LARGE || arrival == ARRIVAL_NO_MEMORY) {
        note_tombstone(node, key);
        deed_at(world, id)->evicted = true;
        world->paths->unfit_arrivals++;
    }
    if (put && is_replayed(node, key, id))
        node->part.knows.of[key] = id;
    if (put)
        node->part.last_arrival[key] = LARGER(node->part.last_arrival[key], id);
    if (put || (id != 0 && deed_at(world, id)->kind == CHANGE_REMOVE))
        history_learn(node, key, id);
    else
        note_summary(node, key, entry->version);
}

void history_note_departure(struct node *node, const struct entry *entry, bool was_dead)
{
    unsigned key = workload_key_number(entry->key);
    deed_id id = find(node->world, key, entry->version, entry);

    TRACE(node, "%s key %u, change %u", was_dead ? "reclaims" : "evicts", key, id);
    note_tombstone(node, key);
    if (!was_dead) {
        deed_at(node->world, id)->evicted = true;
        node->world->paths->evictions++;
    }
}

void history_note_horizon(struct node *node)
{
    struct world *world = node->world;
    struct lost_removals lost = inspect_lost_removals(node);

    if (memcmp(&lost, &node->part.lost, sizeof lost) == 0)
        return;
    TRACE(node, "horizon %" PRIx64 ", for any key %" PRIx64, lost.of_its_keys, lost.of_any_key);
    node->part.lost = lost;
    world->paths->horizon_moves++;
    for (unsigned key = 0; key < world->plan.keys; key++) {
        uint64_t horizon =
            LARGER(lost.of_any_key,
                   node->part.has_removed[key] || world->plan.churns ? lost.of_its_keys : 0);
        world->history.horizons[key] = LARGER(world->history.horizons[key], horizon);
    }
}

/* ---- Why a key may be missing ---- */

bool history_may_have_expired(const struct world *world, const struct deed *deed)
{
    return deed->end.from_ms <= world->now_ms + world->history.drift_ms;
}

bool history_may_be_flushed(const struct world *world, const struct deed *deed)
{
    const struct history *history = &world->history;

    for (deed_id id = history->last[KEY_FLUSH]; id != 0; id = deed_at(world, id)->previous) {
        const struct deed *flush = deed_at(world, id);
        uint64_t latest_ms =
            EPOCH_MS + flush->end.by_ms + history->drift_ms + (uint64_t)history->clock_lead_ms;
        if (flush->flush_due == 0 ? deed->version < flush->version
                                  : history_may_have_expired(world, flush) &&
                                        deed->version >> VERSION_CLOCK_SHIFT <= latest_ms)
            return true;
    }
    return false;
}

/* Returns the count of misses with that reason, or NULL. */
static uint64_t *reason_to_be_gone(const struct world *world, const struct deed *deed)
{
    if (!deed->author->alive && !deed->travelled)
        return NULL;
    if (deed->kind == CHANGE_REMOVE)
        return &world->paths->misses_by_removal;
    if (history_may_have_expired(world, deed))
        return &world->paths->misses_by_expiry;
    if (history_may_be_flushed(world, deed))
        return &world->paths->misses_by_flush;
    if (deed->evicted)
        return &world->paths->misses_by_eviction;
    if (deed->version <= world->history.horizons[deed->key])
        return &world->paths->misses_by_horizon;
    return NULL;
}

static void check_miss(const struct node *node, unsigned key, const char *occasion)
{
    const struct world *world = node->world;
    deed_id known = node->part.knows.of[key];

    if (known == 0)
        return;
    for (deed_id id = world->history.last[key]; id != 0; id = deed_at(world, id)->previous) {
        uint64_t *count =
            precedes(world, id, known) ? NULL : reason_to_be_gone(world, deed_at(world, id));
        if (count != NULL) {
            ++*count;
            return;
        }
    }
    fail(node, "no lost write", "%s: key %u is missing, and should hold change %u", occasion, key,
         known);
}

/* ---- What a key may hold ---- */

static bool is_over(const struct node *node, const struct deed *deed)
{
    return deed->end.by_ms != NEVER &&
           node->ticked_ms > deed->end.by_ms + node->world->history.drift_ms;
}

/* The delayed flush that must have fired here, since nothing can have called it off. */
static const struct deed *fired_flush(const struct node *node)
{
    const struct world *world = node->world;
    deed_id known = node->part.knows.of[KEY_FLUSH];

    if (known == 0 || deed_at(world, known)->flush_due == 0 ||
        !is_over(node, deed_at(world, known)))
        return NULL;
    for (deed_id id = world->history.last[KEY_FLUSH]; id != 0; id = deed_at(world, id)->previous) {
        if (id != known && !precedes(world, id, known))
            return NULL;
    }
    world->paths->delayed_flushes_checked++;
    return deed_at(world, known);
}

deed_id history_check_key(struct node *node, unsigned key, const char *occasion)
{
    const struct world *world = node->world;
    const struct knowledge *knows = &node->part.knows;
    struct entry entry;

    if (!probe_key(node, key, &entry)) {
        check_miss(node, key, occasion);
        return 0;
    }
    deed_id held = find(world, key, entry.version, &entry);
    CHECK(held != 0, node, "same item", "%s: key %u holds what nobody wrote", occasion, key);

    const struct deed *deed = deed_at(world, held);
    const struct deed *flush = fired_flush(node);
    if (precedes(world, held, knows->of[key]))
        fail(node,
             deed_at(world, knows->of[key])->kind == CHANGE_PUT ? "no stale value"
                                                                : "no deleted key returns",
             "%s: key %u holds change %u, not %u", occasion, key, held, knows->of[key]);
    CHECK(!precedes(world, held, knows->of[KEY_FLOOR]), node, "no flushed key returns",
          "%s: key %u holds change %u after flush %u", occasion, key, held, knows->of[KEY_FLOOR]);
    CHECK(flush == NULL ||
              deed->version >> VERSION_CLOCK_SHIFT >= flush->flush_due * UINT64_C(1000),
          node, "a delayed flush fires", "%s: key %u still holds change %u", occasion, key, held);
    CHECK(!is_over(node, deed), node, "expiry", "%s: key %u holds change %u beyond its time",
          occasion, key, held);
    return held;
}

void history_check_all(struct node *node, const char *occasion)
{
    for (unsigned key = 0; key < node->world->plan.keys; key++)
        history_check_key(node, key, occasion);
}
