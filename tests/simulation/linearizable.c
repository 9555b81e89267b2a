/* Searches for an order of one key's calls in which a single memcached gives the same replies, and
 * which keeps to real time and to each pipeline. A call that is in doubt is run only just before an
 * answered one that needs it. That loses no order, and keeps the search small. */
#include <inttypes.h>
#include <stdio.h>
#include <xxhash.h>

#include "world.h"

#define WORD_BITS 64
#define SEEN_SIZE (1U << 16)

struct position {
    uint64_t value;
    uint64_t done[CALLS_MAX / WORD_BITS];
};

struct search {
    const struct call *answered[CALLS_MAX]; /* both as they were sent */
    const struct call *doubtful[CALLS_MAX];
    unsigned answered_count;
    unsigned doubtful_count;
    bool may_miss;
    uint64_t salt;
    struct buffer stack; /* of positions */
    uint64_t deadline;   /* a call that was sent later cannot be the next */
    unsigned furthest;   /* no order got past this answered call */
};

static bool is_done(const struct position *position, unsigned place)
{
    return position->done[place / WORD_BITS] >> place % WORD_BITS & 1;
}

static void mark_done(struct position *position, unsigned place)
{
    position->done[place / WORD_BITS] |= UINT64_C(1) << place % WORD_BITS;
}

/* ---- Calls in doubt. Their places follow those of the answered ones. ---- */

static bool use(const struct search *search, struct position *position, unsigned index)
{
    if (is_done(position, search->answered_count + index) ||
        search->doubtful[index]->sent > search->deadline)
        return false;
    mark_done(position, search->answered_count + index);
    return true;
}

static bool use_any(const struct search *search, struct position *position, uint8_t operation)
{
    for (unsigned index = 0; index < search->doubtful_count; index++) {
        if (search->doubtful[index]->operation == operation && use(search, position, index))
            return true;
    }
    return false;
}

static bool reach_miss(const struct search *search, struct position *position)
{
    if (position->value == 0 || search->may_miss)
        return true;
    position->value = 0;
    return use_any(search, position, OPERATION_DELETE);
}

static bool use_store(const struct search *search, struct position *position, unsigned index)
{
    const struct call *call = search->doubtful[index];

    if (!call_stores(call) || (call->operation == OPERATION_ADD && !reach_miss(search, position)))
        return false;
    position->value = call_value(call);
    return use(search, position, index);
}

static bool reach_value(const struct search *search, struct position *position, uint64_t value)
{
    uint64_t stored = value - value % VALUE_STEP;

    if (position->value < stored || position->value > value) {
        unsigned index = 0;
        while (index < search->doubtful_count && call_value(search->doubtful[index]) != stored)
            index++;
        if (index == search->doubtful_count || !use_store(search, position, index))
            return false;
    }
    while (position->value < value && use_any(search, position, OPERATION_INCREMENT))
        position->value++;
    return position->value == value && stored != 0;
}

/* ---- Answered calls ---- */

static bool found_item(const struct call *call)
{
    return call->operation != OPERATION_SET &&
           call->succeeded != (call->operation == OPERATION_ADD);
}

/* False if it cannot have had its reply here. */
static bool run(const struct search *search, struct position *position, const struct call *call)
{
    bool fits = true;

    if (!found_item(call))
        fits = call->operation == OPERATION_SET || reach_miss(search, position);
    else if (call->operation == OPERATION_GET)
        fits = reach_value(search, position, call->shown);
    else if (call->operation == OPERATION_INCREMENT)
        fits = reach_value(search, position, call->shown - 1);
    else
        fits = position->value != 0;

    if (call->operation == OPERATION_DELETE)
        position->value = 0;
    else if (call->succeeded && call->operation != OPERATION_GET)
        position->value = call_stores(call) ? call_value(call) : call->shown;
    return fits;
}

/* The table only saves work, so it may forget. */
static void push(struct search *search, const struct position *position)
{
    static uint64_t seen[SEEN_SIZE];
    uint64_t hash = XXH3_64bits_withSeed(position, sizeof *position, search->salt);

    if (seen[hash % SEEN_SIZE] != hash)
        buffer_append(&search->stack, position, sizeof *position);
    seen[hash % SEEN_SIZE] = hash;
}

/* Pushes each way to run that call next. True if it is a read that fits as things are, since then
 * no other call need be tried first. */
static bool try_next(struct search *search, const struct position *from, unsigned place)
{
    const struct call *call = search->answered[place];
    struct position before = *from;

    mark_done(&before, place);
    struct position after = before;
    if (run(search, &after, call)) {
        push(search, &after);
        return (call->operation == OPERATION_GET || !call->succeeded) &&
               memcmp(&before, &after, sizeof after) == 0;
    }
    if (!found_item(call) || call->shown != 0)
        return false;
    for (unsigned index = 0; index < search->doubtful_count; index++) {
        after = before;
        if (use_store(search, &after, index) && run(search, &after, call))
            push(search, &after);
    }
    return false;
}

/* True if no call is left. */
static bool expand(struct search *search, const struct position *position)
{
    unsigned ready[CALLS_MAX];
    unsigned count = 0;
    uint32_t pipeline = 0;

    search->deadline = NEVER;
    for (unsigned place = 0;
         place < search->answered_count && search->answered[place]->sent < search->deadline;
         place++) {
        const struct call *call = search->answered[place];
        if (is_done(position, place))
            continue;
        search->deadline = SMALLER(search->deadline, call->answered);
        if (call->pipeline == 0 || call->pipeline != pipeline)
            ready[count++] = place;
        pipeline = call->pipeline;
    }
    if (count == 0)
        return true;
    search->furthest = LARGER(search->furthest, ready[0]);
    /* The earliest comes off the stack first. */
    while (count > 0 && !try_next(search, position, ready[--count]))
        continue;
    return false;
}

static void print_call(const struct call *call, bool is_marked)
{
    static const char *const names[OPERATION_COUNT] = {[OPERATION_GET] = "get",
                                                       [OPERATION_SET] = "set",
                                                       [OPERATION_ADD] = "add",
                                                       [OPERATION_DELETE] = "delete",
                                                       [OPERATION_INCREMENT] = "incr"};

    (void)fprintf(stderr, "%c request %" PRIu32 " at %s: %s %" PRIu64 ", from %" PRIu64,
                  is_marked ? '>' : ' ', call->number, call->origin->name, names[call->operation],
                  call_stores(call) ? call_value(call) : call->shown, call->sent);
    if (call->answered == NEVER)
        (void)fprintf(stderr, ", in doubt\n");
    else
        (void)fprintf(stderr, " to %" PRIu64 " (%" PRIu64 " ms): %s\n", call->answered,
                      call->answered_ms, call->succeeded ? "yes" : "no");
}

uint64_t linearizable_check(struct world *world, unsigned key, uint32_t first, uint64_t value,
                            bool may_miss)
{
    static uint64_t searches;
    struct search search = {.may_miss = may_miss, .salt = ++searches};
    struct position position = {.value = value};
    const struct call *end = call_at(world, calls_count(world));

    for (const struct call *call = call_at(world, first); call < end; call++) {
        if (call->key != key || !call->taken)
            continue;
        CHECK(search.answered_count + search.doubtful_count < CALLS_MAX, call->origin, "set-up",
              "a round has too many calls");
        if (call->answered != NEVER)
            search.answered[search.answered_count++] = call;
        else if (call->operation != OPERATION_GET)
            search.doubtful[search.doubtful_count++] = call;
    }
    world->paths->calls_in_doubt += search.doubtful_count;
    while (!expand(&search, &position)) {
        if (buffer_length(&search.stack) == 0) {
            const struct call *stuck = search.answered[search.furthest];
            for (const struct call *call = call_at(world, first); call < end; call++) {
                if (world->traced && call->key == key && call->taken)
                    print_call(call, call == stuck);
            }
            fail(stuck->origin, "linearizable",
                 "no order of key %u's calls gets past request %" PRIu32, key, stuck->number);
        }
        search.stack.end -= sizeof position;
        memcpy(&position, search.stack.bytes + search.stack.end, sizeof position);
    }
    buffer_free(&search.stack);
    return search.answered[search.answered_count - 1]->shown;
}
