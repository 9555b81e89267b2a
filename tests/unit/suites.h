/* The list of Check suites. SUITE(name) stands for `Suite *name_suite(void)`, which one file in
 * this directory defines. CK_RUN_SUITE=name runs one suite, and CK_INCLUDE_TAGS=concurrent the
 * test cases that start threads. */
#ifndef TESTS_UNIT_SUITES_H
#define TESTS_UNIT_SUITES_H

#include <check.h>

#define UNIT_SUITES(SUITE)                                                                         \
    SUITE(buffer)                                                                                  \
    SUITE(spool)                                                                                   \
    SUITE(store_commands)                                                                          \
    SUITE(store_memory)                                                                            \
    SUITE(store_model)                                                                             \
    SUITE(store_policy)                                                                            \
    SUITE(store_threads)                                                                           \
    SUITE(protocol)                                                                                \
    SUITE(address)                                                                                 \
    SUITE(options)                                                                                 \
    SUITE(config)                                                                                  \
    SUITE(wire)                                                                                    \
    SUITE(tombstones)                                                                              \
    SUITE(agreement)                                                                               \
    SUITE(state)                                                                                   \
    SUITE(witness)                                                                                 \
    /* Each line above ends with a backslash. */

#define DECLARE_SUITE(name) Suite *name##_suite(void);
UNIT_SUITES(DECLARE_SUITE)

#endif
