#include "base/memory.h"
#include "replication/core/agreement.h"
#include "tests/unit/random.h"
#include "tests/unit/suites.h"

/* The first of each is the master, whatever the lesser criteria say. */
static const struct introduction ranks[][2] = {
    {{.serving = true, .term = 1, .uptime_ms = 1, .id = 1}, {.term = 2, .uptime_ms = 2, .id = 2}},
    {{.term = 2, .uptime_ms = 1, .id = 1}, {.term = 1, .uptime_ms = 2, .id = 2}},
    {{.uptime_ms = 2, .id = 1}, {.uptime_ms = 1, .id = 2}},
    {{.id = 2}, {.id = 1}},
};

START_TEST(serving_outranks_term_then_uptime_then_id)
{
    ck_assert(terms_between(&ranks[_i][0], &ranks[_i][1]).is_master);
    ck_assert(!terms_between(&ranks[_i][1], &ranks[_i][0]).is_master);
}
END_TEST

/* From few values, so that fields are often equal. */
static struct introduction draw_introduction(uint64_t *random, uint64_t id)
{
    struct introduction drawn = {.id = id};
    drawn.bond = random_below(random, 3);
    drawn.family = random_below(random, 2);
    drawn.term = random_below(random, 2);
    drawn.uptime_ms = random_below(random, 2);
    drawn.clock_ms = random_below(random, 4);
    drawn.timeout_ms = 1 + random_below(random, 2);
    drawn.serving = random_below(random, 2);
    drawn.fresh = random_below(random, 2);
    drawn.extended = random_below(random, 2);
    drawn.is_slave = random_below(random, 2);
    drawn.sync = random_below(random, 2);
    return drawn;
}

START_TEST(both_nodes_reach_the_same_terms)
{
    uint64_t random = 1;

    for (unsigned round = 0; round < 2000; round++) {
        struct introduction one = draw_introduction(&random, 1);
        struct introduction other = draw_introduction(&random, 2);
        struct terms here = terms_between(&one, &other);
        struct terms there = terms_between(&other, &one);
        ck_assert(here.is_master != there.is_master && here.acquainted == there.acquainted &&
                  here.link_id == there.link_id && here.is_copy == there.is_copy &&
                  here.sync == there.sync && here.timeout_ms == there.timeout_ms &&
                  here.bond == there.bond && here.bond != 0 && here.family == there.family &&
                  here.term == there.term);
    }
}
END_TEST

START_TEST(the_stricter_setting_and_the_higher_term_hold)
{
    struct introduction master = {.serving = true, .term = 3, .timeout_ms = 2000};
    struct introduction slave = {.term = 5, .timeout_ms = 500, .sync = true};
    struct terms terms = terms_between(&master, &slave);

    ck_assert(terms.sync);
    ck_assert_uint_eq(terms.timeout_ms, 500);
    ck_assert_uint_eq(terms.term, 5);
    slave.sync = false;
    ck_assert(!terms_between(&master, &slave).sync);
}
END_TEST

START_TEST(only_a_shared_bond_keeps_the_marks)
{
    struct introduction one = {.id = 1, .family = 1, .clock_ms = 10};
    struct introduction other = {.id = 2, .family = 2, .clock_ms = 10};
    struct terms first = terms_between(&one, &other);
    ck_assert(!first.acquainted);

    one.bond = other.bond = first.bond;
    one.family = other.family = first.family;
    one.clock_ms++;
    struct terms again = terms_between(&one, &other);
    ck_assert(again.acquainted);
    ck_assert_uint_eq(again.bond, first.bond);

    /* The other has had a third node for its peer since. */
    other.bond += 2;
    struct terms later = terms_between(&one, &other);
    ck_assert(!later.acquainted);
    ck_assert_uint_ne(later.bond, first.bond);
}
END_TEST

START_TEST(a_fresh_node_takes_a_copy_and_the_family_of_the_data)
{
    struct introduction master = {.id = 2, .family = 20};
    struct introduction slave = {.id = 1, .family = 10};
    struct terms merge = terms_between(&master, &slave);
    ck_assert(!merge.is_copy && merge.family == 20);

    master.fresh = true;
    struct terms copy = terms_between(&master, &slave);
    ck_assert(copy.is_master && copy.is_copy && copy.family == 10);
}
END_TEST

#define YEARS(count) ((count)*UINT64_C(31556952000))

START_TEST(a_clock_that_would_harm_the_pair_is_refused_by_both)
{
    static const struct {
        unsigned master_year, slave_year;
        bool refused;
    } cases[] = {{2026, 2027, false}, {2026, 2040, true},  {2026, 2106, true}, {2106, 2026, true},
                 {2040, 2026, false}, {1970, 2026, false}, {2026, 1970, false}};

    for (size_t number = 0; number < COUNT_OF(cases); number++) {
        struct introduction master = {.serving = true,
                                      .clock_ms = YEARS(cases[number].master_year - 1970)};
        struct introduction slave = {.clock_ms = YEARS(cases[number].slave_year - 1970)};
        ck_assert((terms_clock_objection(&master, &slave) != NULL) == cases[number].refused);
        ck_assert((terms_clock_objection(&slave, &master) != NULL) == cases[number].refused);
    }
}
END_TEST

START_TEST(a_stranger_is_doubted_unless_all_its_items_are_younger)
{
    uint64_t forgotten = UINT64_C(7000) << VERSION_CLOCK_SHIFT;
    struct introduction own = {.clock_ms = 10000};
    struct introduction peer = {.uptime_ms = 2000};

    ck_assert_uint_eq(terms_doubt_stranger(&own, &peer, forgotten), 0);
    peer.bond = 1;
    ck_assert_uint_eq(terms_doubt_stranger(&own, &peer, forgotten), forgotten);
    peer = (struct introduction){.uptime_ms = 4000};
    ck_assert_uint_eq(terms_doubt_stranger(&own, &peer, forgotten), forgotten);
}
END_TEST

Suite *terms_suite(void)
{
    Suite *suite = suite_create("terms");
    TCase *tests = tcase_create("terms");
    tcase_add_loop_test(tests, serving_outranks_term_then_uptime_then_id, 0, COUNT_OF(ranks));
    tcase_add_test(tests, both_nodes_reach_the_same_terms);
    tcase_add_test(tests, the_stricter_setting_and_the_higher_term_hold);
    tcase_add_test(tests, a_clock_that_would_harm_the_pair_is_refused_by_both);
    tcase_add_test(tests, a_stranger_is_doubted_unless_all_its_items_are_younger);
    tcase_add_test(tests, only_a_shared_bond_keeps_the_marks);
    tcase_add_test(tests, a_fresh_node_takes_a_copy_and_the_family_of_the_data);
    suite_add_tcase(suite, tests);
    return suite;
}
