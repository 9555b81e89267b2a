/* What a long run must come across, or else the checks that guard it prove nothing. */
#ifndef TESTS_SIMULATION_PATHS_H
#define TESTS_SIMULATION_PATHS_H

#define PATHS(PATH)                                                                                \
    PATH(commands_executed)                                                                        \
    PATH(commands_in_mid_turn)                                                                     \
    PATH(commands_put_off)                                                                         \
    PATH(answers_to_forwards)                                                                      \
    PATH(answers_from_receipts)                                                                    \
    PATH(forwards_run_at_promotion)                                                                \
    PATH(connections_closed)                                                                       \
    PATH(commands_refused)                                                                         \
    PATH(writes_checked_after_resets)                                                              \
    PATH(forwards_run_on_both)                                                                     \
    PATH(tokens_used_across_nodes)                                                                 \
    PATH(sync_writes_checked)                                                                      \
    PATH(sync_reads_checked)                                                                       \
    PATH(links)                                                                                    \
    PATH(links_lost)                                                                               \
    PATH(links_lost_before_pairing)                                                                \
    PATH(rejected_connections)                                                                     \
    PATH(merges)                                                                                   \
    PATH(merges_of_skewed_clocks)                                                                  \
    PATH(promotions)                                                                               \
    PATH(log_overflows)                                                                            \
    PATH(catch_up_scans)                                                                           \
    PATH(hints)                                                                                    \
    PATH(outdated_arrivals)                                                                        \
    PATH(unfit_arrivals)                                                                           \
    PATH(horizon_moves)                                                                            \
    PATH(horizon_passes)                                                                           \
    PATH(evictions)                                                                                \
    PATH(churns)                                                                                   \
    PATH(replacements)                                                                             \
    PATH(kills)                                                                                    \
    PATH(drained_stops)                                                                            \
    PATH(holds_after_freezes)                                                                      \
    PATH(thaws_checked)                                                                            \
    PATH(joins_checked)                                                                            \
    PATH(returns_as_slave)                                                                         \
    PATH(delayed_flushes_checked)                                                                  \
    PATH(misses_by_removal)                                                                        \
    PATH(misses_by_flush)                                                                          \
    PATH(misses_by_expiry)                                                                         \
    PATH(misses_by_eviction)                                                                       \
    PATH(misses_by_horizon)                                                                        \
    PATH(convergences)                                                                             \
    PATH(equal_digests)                                                                            \
    PATH(dials)                                                                                    \
    PATH(calls_answered)                                                                           \
    PATH(calls_in_doubt)                                                                           \
    PATH(calls_refused)                                                                            \
    PATH(partitions)                                                                               \
    PATH(takeovers_checked)                                                                        \
    PATH(records_written)                                                                          \
    PATH(records_lost)                                                                             \
    PATH(power_cuts_in_mid_record)                                                                 \
    PATH(losses_allowed)                                                                           \
    PATH(stops_of_both)                                                                            \
    PATH(stops_at_one_instant)                                                                     \
    PATH(states_loaded)                                                                            \
    PATH(loads_that_wait)                                                                          \
    PATH(crashes_after_loads)                                                                      \
    PATH(promotes_granted)                                                                         \
    /* Each line above ends with a backslash. */

#define DECLARE_PATH(name) uint64_t name;
struct paths {
    PATHS(DECLARE_PATH)
};

#endif
