#include <string.h>

#include "replication/core/quorum.h"
#include "replication/core/witness.h"
#include "tests/unit/suites.h"

enum {
    ONE = 11,
    OTHER = 13,
    LINK = 7
};

static struct vote ask_at(struct witness_state *state, uint64_t uptime_ms,
                          struct vote_request request)
{
    struct vote vote;
    state->record = witness_decide(state, &request, uptime_ms, &vote);
    return vote;
}

/* As a node that knows the present epoch. */
static struct vote ask(struct witness_state *state, uint64_t node, enum claim claim)
{
    return ask_at(state, WITNESS_LISTEN_MS,
                  (struct vote_request){1, node, state->record.epoch, LINK, claim, true});
}

START_TEST(only_one_of_a_pair_may_go_on)
{
    struct witness_state state = {.record = {5, {ONE, OTHER}}};

    ck_assert(ask(&state, OTHER, CLAIM_ALONE).granted);
    ck_assert_uint_eq(state.record.epoch, 6);
    struct vote vote = ask(&state, ONE, CLAIM_ALONE);
    ck_assert(!vote.granted && !vote.named && !vote.early && vote.epoch == 6);
    ck_assert(ask(&state, ONE, CLAIM_FORCED).granted);
    ck_assert(!ask(&state, OTHER, CLAIM_ALONE).granted);
}
END_TEST

START_TEST(a_pair_is_recorded_once_both_nodes_of_one_link_have_said_so)
{
    struct witness_state state = {.record = {5, {ONE, 0}}};

    ask_at(&state, 0, (struct vote_request){1, ONE, 5, LINK + 2, CLAIM_PAIRED, true});
    ck_assert(!ask(&state, OTHER, CLAIM_PAIRED).granted);
    ck_assert(!ask(&state, OTHER, CLAIM_PAIRED).granted);
    ck_assert(ask(&state, ONE, CLAIM_PAIRED).granted);
    ck_assert(ask(&state, OTHER, CLAIM_PAIRED).granted);
    ck_assert(ask(&state, ONE, CLAIM_PAIRED).granted);
    ck_assert_uint_eq(state.record.epoch, 6);
}
END_TEST

START_TEST(a_grant_voids_the_claims_made_before_it)
{
    struct witness_state state = {.record = {5, {ONE, 0}}};

    ask(&state, ONE, CLAIM_PAIRED);
    ck_assert(ask(&state, ONE, CLAIM_ALONE).granted);
    ck_assert(!ask(&state, OTHER, CLAIM_PAIRED).named);
    ask_at(&state, 0, (struct vote_request){1, ONE, 5, LINK, CLAIM_PAIRED, true});
    ask_at(&state, 0, (struct vote_request){1, OTHER, 5, 0, CLAIM_FORCED, true});
    ck_assert(!ask(&state, OTHER, CLAIM_ALONE).granted);
    ck_assert_uint_eq(state.record.epoch, 6);
}
END_TEST

START_TEST(a_blank_record_is_granted_only_to_a_new_pair)
{
    const struct vote_request first = {.node = ONE, .claim = CLAIM_ALONE};
    const struct vote_request veterans[] = {{.node = OTHER, .epoch = 9},
                                            {.node = OTHER, .has_history = true}};
    struct witness_state state = {0};

    struct vote vote = ask_at(&state, WITNESS_LISTEN_MS - 1, first);
    ck_assert(vote.early && !vote.granted);
    ck_assert(ask_at(&state, WITNESS_LISTEN_MS, first).granted);
    ck_assert(ask_at(&state, WITNESS_LISTEN_MS, first).granted);
    ck_assert_uint_eq(state.record.epoch, 1);

    state = (struct witness_state){0};
    ask_at(&state, 0, veterans[_i]);
    vote = ask_at(&state, WITNESS_LISTEN_MS, first);
    ck_assert(!vote.early && !vote.granted);
}
END_TEST

START_TEST(the_record_has_these_bytes_and_no_others_pass)
{
    static const char pinned[] = "twincached-witness 1 0000000000000005 fedcba9876543211 "
                                 "000000000000000d 8796b617080ddc4d\n";
    const struct witness_record record = {5, {0xfedcba9876543211, OTHER}};
    struct witness_record parsed;
    char text[WITNESS_RECORD_SIZE];
    size_t length = witness_record_format(&record, text);

    ck_assert_str_eq(text, pinned);
    ck_assert(witness_record_parse(text, length, &parsed));
    ck_assert_mem_eq(&parsed, &record, sizeof record);
    for (size_t at = 0; at < length; at++) {
        ck_assert(!witness_record_parse(text, at, &parsed));
        text[at] ^= 1;
        ck_assert(!witness_record_parse(text, length, &parsed));
        text[at] ^= 1;
    }
}
END_TEST

/* ---- A node's side ---- */

static struct quorum paired_quorum(void)
{
    struct quorum quorum;

    quorum_init(&quorum, true, ONE);
    quorum_link(&quorum, true);
    quorum_pair(&quorum, LINK, 1000);
    quorum_take_status(&quorum, &(struct link_status){.asked_ms = 5, .echoed_ms = 900}, 1000);
    return quorum;
}

static struct vote grant_for(struct quorum *quorum)
{
    const struct vote_request *request = quorum_next_request(quorum, true, 1000);
    ck_assert(request != NULL && request->claim == CLAIM_ALONE);
    return (struct vote){.nonce = request->nonce, .epoch = 6, .granted = true, .named = true};
}

START_TEST(a_lease_counts_from_the_asking_and_is_waited_out)
{
    struct quorum quorum = paired_quorum();

    ck_assert_uint_eq(quorum_lease_ms(&quorum), 900 + QUORUM_LEASE_MS);
    quorum_unlink(&quorum);
    ck_assert(!quorum_go_alone(&quorum, 1000));
    struct vote grant = grant_for(&quorum);
    quorum_take_vote(&quorum, &grant, 1000);
    ck_assert(!quorum_go_alone(&quorum, 1000 + QUORUM_LEASE_MS * 11 / 10 - 1));
    ck_assert(quorum_go_alone(&quorum, 1000 + QUORUM_LEASE_MS * 11 / 10));
    ck_assert_uint_eq(quorum_lease_ms(&quorum), UINT64_MAX);
}
END_TEST

START_TEST(a_grant_from_before_the_last_link_does_not_count)
{
    struct quorum quorum = paired_quorum();

    quorum_unlink(&quorum);
    quorum_go_alone(&quorum, 1000);
    struct vote grant = grant_for(&quorum);
    quorum_link(&quorum, true);
    quorum_unlink(&quorum);
    quorum_go_alone(&quorum, 1000);
    quorum_take_vote(&quorum, &grant, 1000);
    ck_assert(!quorum_go_alone(&quorum, 9000));
    grant_for(&quorum);
    quorum_take_vote(&quorum, &grant, 1000);
    ck_assert(!quorum_go_alone(&quorum, 9000));
}
END_TEST

Suite *witness_suite(void)
{
    Suite *suite = suite_create("witness");
    TCase *tests = tcase_create("witness");

    tcase_add_test(tests, only_one_of_a_pair_may_go_on);
    tcase_add_test(tests, a_pair_is_recorded_once_both_nodes_of_one_link_have_said_so);
    tcase_add_test(tests, a_grant_voids_the_claims_made_before_it);
    tcase_add_loop_test(tests, a_blank_record_is_granted_only_to_a_new_pair, 0, 2);
    tcase_add_test(tests, the_record_has_these_bytes_and_no_others_pass);
    tcase_add_test(tests, a_lease_counts_from_the_asking_and_is_waited_out);
    tcase_add_test(tests, a_grant_from_before_the_last_link_does_not_count);
    suite_add_tcase(suite, tests);
    return suite;
}
