#include "store/policy.h"

#include <stdlib.h>

#include "store/cursor.h"
#include "store/ghosts.h"
#include "store/sample.h"

#define EPOCHS_PER_FILL 16
/* An item that has not been used for this long goes first, before its epoch comes round again. */
#define AGE_MAX (USAGE_EPOCHS * 3 / 4)
/* A key that is written again this soon after its eviction skips probation. */
#define GHOST_EPOCHS 24
/* Misses on ghosts this young would be hits if probation were a little longer. */
#define RECENT_GHOST_EPOCHS 4

/* Of the memory. Probation also holds its victims until the hand comes. */
#define SHARE_MIN 0.10
#define SHARE_MAX 0.75
#define SHARE_STEP 0.012
/* The least share rises quickly while items are lost, and sinks slowly. */
#define LEAST_SHARE_MAX 0.5
#define LEAST_SHARE_RISE 0.03
#define LEAST_SHARE_FALL 0.001
#define VICTIM_SHARE 0.10
/* Of the protected segment. */
#define TAIL_SHARE 0.3
/* The tail is idle if less than this part of it is read in an epoch. */
#define IDLE_RATE 0.005
/* While it is, heat does not count for these first epochs of an item's age. Items that were hot
 * must not outlive a login that has been read only once. */
#define IDLE_GRACE_EPOCHS 10

#define BONUS_START 2.0
#define BONUS_MAX 6.0
#define BONUS_STEP 0.5
#define FULL_WEIGHT 1000

void policy_init(struct policy *policy)
{
    policy->share = policy->least_share = SHARE_MIN;
    policy->bonus = BONUS_START;
}

/* ---- Keeping each item's usage ---- */

static uint32_t current_epoch(const struct policy *policy)
{
    return atomic_load_explicit(&policy->epoch, memory_order_relaxed);
}

static uint32_t used_now(const struct store *store)
{
    return usage_at(timeline_now(store), current_epoch(&store->policy));
}

static uint32_t age_of(uint32_t usage, uint32_t epoch)
{
    return usage & USAGE_LONG_IDLE ? AGE_MAX : (epoch - usage_epoch(usage)) % USAGE_EPOCHS;
}

static enum segment segment_of(uint32_t usage)
{
    return usage & USAGE_HEAT ? PROTECTED : PROBATION;
}

static void count_growth(struct store *store, uint64_t bytes)
{
    struct policy *policy = &store->policy;
    uint64_t length = store->slabs.target / EPOCHS_PER_FILL + 1;
    uint64_t sum = atomic_fetch_add(&policy->epoch_bytes, bytes) + bytes;

    if (sum >= length && atomic_compare_exchange_strong(&policy->epoch_bytes, &sum, sum % length))
        policy->epoch += (uint32_t)(sum / length);
}

uint32_t policy_admit(struct cursor *cursor, uint8_t heat, uint32_t size)
{
    struct store *store = cursor->store;
    uint32_t absence = ghost_take(cursor->shard, cursor->hash, current_epoch(&store->policy));

    if (absence < RECENT_GHOST_EPOCHS)
        store->policy.ghost_returns++;
    count_growth(store, size);
    return used_now(store) | LARGER(heat, absence <= GHOST_EPOCHS ? 1U : 0U);
}

uint32_t policy_rewrite(struct cursor *cursor, uint8_t heat, uint32_t size)
{
    uint32_t old = item_usage(cursor->item);
    uint32_t old_size = item_size(cursor->item);

    if (size > old_size)
        count_growth(cursor->store, size - old_size);
    return used_now(cursor->store) | LARGER(old & USAGE_HEAT, heat) | (old & USAGE_FETCHED);
}

uint32_t policy_hit(struct cursor *cursor, uint32_t usage)
{
    struct policy *policy = &cursor->store->policy;
    uint32_t epoch = current_epoch(policy);
    uint32_t heat = usage & USAGE_HEAT;
    uint32_t age = age_of(usage, epoch);

    if (heat > 0 && age > 0 && age >= epoch - policy->tail_epoch[heat])
        policy->tail_hit_bytes[heat] += item_size(cursor->item);
    /* A burst of reads says no more about the future than one. */
    if (heat == 0 || age > 0)
        heat = SMALLER(heat + 1, USAGE_HEAT);
    return used_now(cursor->store) | (usage & USAGE_FETCHED) | heat;
}

void policy_miss(struct cursor *cursor)
{
    struct policy *policy = &cursor->store->policy;

    if (ghost_find(cursor->shard, cursor->hash, current_epoch(policy)) < RECENT_GHOST_EPOCHS)
        policy->ghost_hits++;
}

void policy_evict(struct cursor *cursor)
{
    struct policy *policy = &cursor->store->policy;
    enum segment segment = segment_of(item_usage(cursor->item));

    cursor_evict(cursor);
    if (segment == PROBATION) {
        ghost_leave(cursor->slot, cursor->hash, current_epoch(policy));
        policy->ghosts_made++;
    } else {
        ghost_erase(cursor->slot);
    }
}

/* ---- Adapting ---- */

static double rate(uint64_t hits, uint64_t out_of, uint32_t epochs)
{
    return (double)hits / (double)(out_of + 1) / epochs;
}

/* Moves a setting by up to one step, up if the first rate is the higher. */
static double nudge(double setting, double step, double up, double down)
{
    return setting + step * (up - down) / (up + down + IDLE_RATE);
}

/* A miss on a ghost that no write follows has lost something that cannot be made again, such as a
 * login. That outweighs any hit ratio. The margin is for writes that are still on their way. */
static void adapt_to_losses(struct policy *policy, uint64_t misses)
{
    uint64_t returns = atomic_exchange(&policy->ghost_returns, 0);
    uint64_t margin = returns / 2 + policy->ghosts_made / 100;

    if (misses > returns + margin)
        policy->least_share = SMALLER(policy->least_share + LEAST_SHARE_RISE, LEAST_SHARE_MAX);
    else
        policy->least_share = LARGER(policy->least_share - LEAST_SHARE_FALL, SHARE_MIN);
}

/* Gives memory to whatever is read more at its margin: probation or the protected segment, and
 * within that the highest heat or the lower ones. */
static void adapt(struct policy *policy, uint32_t epochs)
{
    uint64_t hits[2] = {0};
    uint64_t bytes[2] = {0};

    for (unsigned heat = 1; heat < HEAT_LEVELS; heat++) {
        hits[heat == USAGE_HEAT] += atomic_exchange(&policy->tail_hit_bytes[heat], 0);
        bytes[heat == USAGE_HEAT] += policy->tail_bytes[heat];
    }
    double tail = rate(hits[0] + hits[1], bytes[0] + bytes[1], epochs);
    uint64_t misses = atomic_exchange(&policy->ghost_hits, 0);
    double ghosts = rate(misses, policy->ghosts_made, RECENT_GHOST_EPOCHS);
    adapt_to_losses(policy, misses);
    policy->ghosts_made = 0;
    policy->tail_is_idle = bytes[0] + bytes[1] == 0 || tail < IDLE_RATE;

    double share = nudge(policy->share, SHARE_STEP, ghosts, tail);
    policy->share = SMALLER(LARGER(share, SHARE_MIN), SHARE_MAX);
    if (bytes[0] > 0 && bytes[1] > 0) {
        double bonus = nudge(policy->bonus, BONUS_STEP, rate(hits[1], bytes[1], epochs),
                             rate(hits[0], bytes[0], epochs));
        policy->bonus = SMALLER(LARGER(bonus, 0), BONUS_MAX);
    }
    for (unsigned heat = 1; heat < HEAT_LEVELS; heat++)
        policy->weights[heat] =
            (uint32_t)(FULL_WEIGHT / (1 + policy->bonus * (heat - 1) / (USAGE_HEAT - 1)));
}

/* ---- The order of eviction ---- */

static struct rank rank_of(const struct policy *policy, uint32_t usage, uint32_t age,
                           uint64_t version)
{
    uint32_t heat = usage & USAGE_HEAT;
    uint32_t grace = policy->tail_is_idle ? SMALLER(age, IDLE_GRACE_EPOCHS) : 0;
    uint32_t idleness = grace * FULL_WEIGHT + (age - grace) * policy->weights[heat];
    return (struct rank){heat > 0 ? idleness : 0, version};
}

static bool goes_before(struct rank one, struct rank other)
{
    return one.idleness != other.idleness ? one.idleness > other.idleness
                                          : one.version < other.version;
}

bool policy_condemns(const struct policy *policy, const struct cutoff *cutoff,
                     const struct item *item, uint32_t usage)
{
    uint32_t age = age_of(usage, current_epoch(policy));
    return age >= AGE_MAX || !goes_before(cutoff->last[segment_of(usage)],
                                          rank_of(policy, usage, age, item_version(item)));
}

/* ---- The survey ---- */

struct candidate {
    struct rank rank;
    uint64_t bytes;
    uint32_t page;
    uint8_t age;
    uint8_t heat;
};

/* The sample of a segment, sorted in the order of eviction. */
struct queue {
    struct candidate candidates[2 * SAMPLE_SIZE];
    unsigned first;
    unsigned count;
    uint64_t bytes; /* from the first on */
};

struct survey {
    const struct policy *policy;
    struct queue queues[SEGMENT_COUNT];
};

static void add_candidate(void *context, const struct sample *sample)
{
    struct survey *survey = context;
    struct queue *queue = &survey->queues[segment_of(sample->usage)];
    uint32_t age = age_of(sample->usage, current_epoch(survey->policy));

    if (queue->count == COUNT_OF(queue->candidates))
        return;
    queue->candidates[queue->count++] =
        (struct candidate){rank_of(survey->policy, sample->usage, age, sample->version),
                           sample->bytes, sample->page, (uint8_t)age, sample->usage & USAGE_HEAT};
    queue->bytes += sample->bytes;
}

static int compare_candidates(const void *one, const void *other)
{
    const struct candidate *first = one;
    const struct candidate *second = other;
    return goes_before(second->rank, first->rank) - goes_before(first->rank, second->rank);
}

/* The tail is whole epochs, so that a hit needs only the item's usage to know if it is in there. */
static void mark_tail(struct policy *policy, const struct queue *queue, uint32_t epoch)
{
    uint32_t ages[HEAT_LEVELS];
    uint32_t idleness = 0;
    uint64_t bytes = 0;

    for (unsigned heat = 0; heat < HEAT_LEVELS; heat++) {
        ages[heat] = USAGE_EPOCHS;
        policy->tail_bytes[heat] = 0;
    }
    for (unsigned number = 0; number < queue->count; number++) {
        const struct candidate *next = &queue->candidates[number];
        bool enough = (double)bytes > (double)queue->bytes * TAIL_SHARE;
        if (next->age == 0 || (enough && next->rank.idleness < idleness))
            break;
        idleness = next->rank.idleness;
        bytes += next->bytes;
        ages[next->heat] = next->age;
        policy->tail_bytes[next->heat] += next->bytes;
    }
    for (unsigned heat = 0; heat < HEAT_LEVELS; heat++)
        policy->tail_epoch[heat] = epoch - ages[heat];
}

/* Beyond its least share, probation grows only at the cost of items that have gone unused for as
 * long as its own oldest, or twice as long while the tail is being read. */
static enum segment next_to_go(const struct policy *policy, const struct queue *probation,
                               const struct queue *protected)
{
    if (protected->bytes == 0)
        return PROBATION;
    double share = (double)probation->bytes / (double)(probation->bytes + protected->bytes);
    unsigned age = protected->candidates[protected->first].age;
    if (share < policy->least_share || age >= AGE_MAX)
        return PROTECTED;

    unsigned rival_age = probation->candidates[probation->first].age;
    bool yields = policy->tail_is_idle ? share < SHARE_MAX && age >= rival_age
                                       : share < policy->share && age >= 2 * rival_age;
    return yields ? PROTECTED : PROBATION;
}

/* Plays the next evictions through on the sample. */
static void condemn(struct survey *survey, struct cutoff *cutoff)
{
    struct queue *queues = survey->queues;
    double wanted = (double)(queues[PROBATION].bytes + queues[PROTECTED].bytes) * VICTIM_SHARE;

    cutoff->last[PROBATION] = cutoff->last[PROTECTED] = (struct rank){UINT32_MAX, 0};
    for (uint64_t bytes = 0; (double)bytes < wanted;) {
        enum segment segment = next_to_go(survey->policy, &queues[PROBATION], &queues[PROTECTED]);
        const struct candidate *victim = &queues[segment].candidates[queues[segment].first++];
        if (bytes == 0)
            cutoff->page = victim->page;
        cutoff->last[segment] = victim->rank;
        queues[segment].bytes -= victim->bytes;
        bytes += victim->bytes;
    }
}

bool policy_survey(struct store *store, unsigned only_class, struct cutoff *cutoff)
{
    struct policy *policy = &store->policy;
    struct survey survey = {.policy = policy};
    uint32_t epoch = current_epoch(policy);
    uint32_t epochs = epoch - policy->adapted_epoch;

    if (epochs > 0)
        adapt(policy, epochs);
    policy->adapted_epoch = cutoff->epoch = epoch;
    sample_items(store, only_class, add_candidate, &survey);
    for (struct queue *queue = survey.queues; queue < survey.queues + SEGMENT_COUNT; queue++)
        qsort(queue->candidates, queue->count, sizeof *queue->candidates, compare_candidates);
    if (epochs > 0)
        mark_tail(policy, &survey.queues[PROTECTED], epoch);
    condemn(&survey, cutoff);
    return survey.queues[PROBATION].count + survey.queues[PROTECTED].count > 0;
}
