#!/bin/bash
# Installs missing packages, builds under .build/, and runs the tests.
#
# Usage: tests/run.sh [plain | address | thread] [PYTEST ARGUMENT...]
#   address   under AddressSanitizer and UndefinedBehaviorSanitizer
#   thread    the concurrent tests, under ThreadSanitizer
# With pytest arguments, such as `-k replication_crash`, it runs only those integration tests.
set -euo pipefail
# shellcheck source=tests/common.sh
source "$(dirname "$0")/common.sh"

kind=plain
case ${1:-} in
plain | address | thread)
    kind=$1
    shift
    ;;
-h | --help)
    sed -n '2,/^set /s/^# \?//p' "$0"
    exit 0
    ;;
esac

prepare() {
    install_build_packages "$kind"
    generate_configure
    echo "Building in $build_root/$kind"
    build "$kind" &
    "$source_dir/deploy/install-packages.sh" "$source_dir/tests/packages.txt"
    wait $!
}

run_unit_tests() {
    if [ "$kind" = thread ]; then
        CK_INCLUDE_TAGS=concurrent "$build_root/$kind/tests/unit/run"
    else
        # Automake prints a log only on failure. The last lines of the others say what ran.
        make_in "$kind" check VERBOSE=1 &&
            tail --quiet --lines 2 "$build_root/$kind"/tests/*/*.log | grep -v '^PASS '
    fi
}

# Most tests wait more than they compute, hence more workers than cores.
run_integration_tests() {
    local options=(--quiet --tb=short ${CI:+--durations=10} --numprocesses "${TEST_JOBS:-6}")
    [ "$kind" != thread ] || options+=(-m concurrent)
    # Debian's Python packages belong to this interpreter, which may not be first on PATH.
    TWINCACHED=$build_root/$kind/twincached PYTHONDONTWRITEBYTECODE=1 \
        env --chdir "$source_dir/tests/integration" /usr/bin/python3 -m pytest "${options[@]}" "$@"
}

prepare
failed=()
[ $# -gt 0 ] || run_unit_tests || failed+=(unit)
run_integration_tests "$@" || failed+=(integration)
if [ ${#failed[@]} -gt 0 ]; then
    echo "FAILED ($kind build): ${failed[*]}"
    exit 1
fi
echo "All tests passed ($kind build)"
