#include "base/memory.h"
#include "replication/core/agreement.h"
#include "tests/unit/random.h"
#include "tests/unit/suites.h"

/* The first of each is the master, whatever the lesser criteria say. */
static const struct node_info ranks[][2] = {
    {{.serving = true, .term = 1, .uptime_ms = 1, .id = 1}, {.term = 2, .uptime_ms = 2, .id = 2}},
    {{.term = 2, .uptime_ms = 1, .id = 1}, {.term = 1, .uptime_ms = 2, .id = 2}},
    {{.uptime_ms = 2, .id = 1}, {.uptime_ms = 1, .id = 2}},
    {{.id = 2}, {.id = 1}},
};

START_TEST(serving_outranks_term_then_uptime_then_id)
{
    ck_assert(agreement_between(&ranks[_i][0], &ranks[_i][1]).is_master);
    ck_assert(!agreement_between(&ranks[_i][1], &ranks[_i][0]).is_master);
}
END_TEST

/* From few values, so that fields are often equal. */
static struct node_info draw_node_info(uint64_t *random, uint64_t id)
{
    struct node_info drawn = {.id = id};
    drawn.pairing_id = random_below(random, 3);
    drawn.lineage = random_below(random, 2);
    drawn.term = random_below(random, 2);
    drawn.uptime_ms = random_below(random, 2);
    drawn.clock_ms = random_below(random, 4) * 3000;
    drawn.timeout_ms = 1 + random_below(random, 2);
    drawn.serving = random_below(random, 2);
    drawn.fresh = random_below(random, 2);
    drawn.extended = random_below(random, 2);
    drawn.is_slave = random_below(random, 2);
    drawn.may_be_old = random_below(random, 2);
    drawn.sync = random_below(random, 2);
    return drawn;
}

START_TEST(both_nodes_reach_the_same_agreement)
{
    uint64_t random = 1;

    for (unsigned round = 0; round < 2000; round++) {
        struct node_info one = draw_node_info(&random, 1);
        struct node_info other = draw_node_info(&random, 2);
        struct agreement here = agreement_between(&one, &other);
        struct agreement there = agreement_between(&other, &one);
        ck_assert(here.is_master != there.is_master && here.resumes == there.resumes &&
                  here.link_id == there.link_id && here.is_copy == there.is_copy &&
                  here.sync == there.sync && here.timeout_ms == there.timeout_ms &&
                  here.pairing_id == there.pairing_id && here.pairing_id != 0 &&
                  here.lineage == there.lineage && here.term == there.term);
    }
}
END_TEST

START_TEST(the_stricter_setting_and_the_higher_term_hold)
{
    struct node_info master = {.serving = true, .term = 3, .timeout_ms = 2000};
    struct node_info slave = {.term = 5, .timeout_ms = 500, .sync = true};
    struct agreement agreement = agreement_between(&master, &slave);

    ck_assert(agreement.sync);
    ck_assert_uint_eq(agreement.timeout_ms, 500);
    ck_assert_uint_eq(agreement.term, 5);
    slave.sync = false;
    ck_assert(!agreement_between(&master, &slave).sync);
}
END_TEST

START_TEST(only_a_shared_bond_keeps_the_marks)
{
    struct node_info one = {.id = 1, .lineage = 1, .clock_ms = 10};
    struct node_info other = {.id = 2, .lineage = 2, .clock_ms = 10};
    struct agreement first = agreement_between(&one, &other);
    ck_assert(!first.resumes);

    one.pairing_id = other.pairing_id = first.pairing_id;
    one.lineage = other.lineage = first.lineage;
    one.clock_ms++;
    struct agreement again = agreement_between(&one, &other);
    ck_assert(again.resumes);
    ck_assert_uint_eq(again.pairing_id, first.pairing_id);

    /* The other has had a third node for its peer since. */
    other.pairing_id += 2;
    struct agreement later = agreement_between(&one, &other);
    ck_assert(!later.resumes);
    ck_assert_uint_ne(later.pairing_id, first.pairing_id);
}
END_TEST

START_TEST(a_fresh_node_takes_a_copy_and_the_lineage_of_the_data)
{
    struct node_info master = {.id = 2, .lineage = 20};
    struct node_info slave = {.id = 1, .lineage = 10};
    struct agreement merge = agreement_between(&master, &slave);
    ck_assert(!merge.is_copy && merge.lineage == 20);

    master.fresh = true;
    struct agreement copy = agreement_between(&master, &slave);
    ck_assert(copy.is_master && copy.is_copy && copy.lineage == 10);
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
        struct node_info master = {.serving = true,
                                   .clock_ms = YEARS(cases[number].master_year - 1970)};
        struct node_info slave = {.clock_ms = YEARS(cases[number].slave_year - 1970)};
        ck_assert((agreement_clock_error(&master, &slave) != NULL) == cases[number].refused);
        ck_assert((agreement_clock_error(&slave, &master) != NULL) == cases[number].refused);
    }
}
END_TEST

START_TEST(a_stranger_is_suspect_unless_all_its_items_are_younger)
{
    uint64_t forgotten = UINT64_C(7000) << VERSION_CLOCK_SHIFT;
    struct node_info own = {.clock_ms = 10000};
    struct node_info peer = {.uptime_ms = 2000};

    ck_assert_uint_eq(agreement_suspect_up_to(&own, &peer, forgotten), 0);
    peer.pairing_id = 1;
    ck_assert_uint_eq(agreement_suspect_up_to(&own, &peer, forgotten), forgotten);
    peer = (struct node_info){.uptime_ms = 4000};
    ck_assert_uint_eq(agreement_suspect_up_to(&own, &peer, forgotten), forgotten);
}
END_TEST

Suite *agreement_suite(void)
{
    Suite *suite = suite_create("agreement");
    TCase *tests = tcase_create("agreement");
    tcase_add_loop_test(tests, serving_outranks_term_then_uptime_then_id, 0, COUNT_OF(ranks));
    tcase_add_test(tests, both_nodes_reach_the_same_agreement);
    tcase_add_test(tests, the_stricter_setting_and_the_higher_term_hold);
    tcase_add_test(tests, a_clock_that_would_harm_the_pair_is_refused_by_both);
    tcase_add_test(tests, a_stranger_is_suspect_unless_all_its_items_are_younger);
    tcase_add_test(tests, only_a_shared_bond_keeps_the_marks);
    tcase_add_test(tests, a_fresh_node_takes_a_copy_and_the_lineage_of_the_data);
    suite_add_tcase(suite, tests);
    return suite;
}
