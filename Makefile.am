AM_CPPFLAGS = -D_GNU_SOURCE -I$(top_srcdir)/src -I$(top_srcdir) $(DEPENDENCY_CFLAGS)
PORTABLE_CFLAGS = -std=c11 -Wall -Wextra -pthread
AM_CFLAGS = $(PORTABLE_CFLAGS) $(STRING_CFLAGS)
ARFLAGS = cr
LDADD = libtwincached.a $(DEPENDENCY_LIBS) -lm

bin_PROGRAMS = twincached
twincached_SOURCES = src/main.c

# Everything but main, so that the tests and the benchmark link the same code.
noinst_LIBRARIES = libtwincached.a
libtwincached_a_SOURCES =

EXTRA_DIST = LICENSE
CLEANFILES =
EXTRA_PROGRAMS =
check_PROGRAMS =
TESTS =

include src/base/sources.am
include src/store/sources.am
include src/protocol/sources.am
include replication/sources.am
include src/process/sources.am
include src/options/sources.am
include src/stats/sources.am
include src/server/sources.am
include src/import/sources.am
include src/control/sources.am
include docs/docs.am
include deploy/deploy.am
include tests/tests.am
include tests/simulation/simulation.am
include tests/bench/bench.am
