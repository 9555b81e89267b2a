#!/bin/bash
# The slow tests: the package under systemd, the container image, and the i386 and musl builds.
# Needs root. Installs missing packages, and keeps a small Debian system under .build/ for next time.
#
# Usage: tests/slow.sh [PYTEST ARGUMENT...]
set -euo pipefail
# shellcheck source=tests/common.sh
source "$(dirname "$0")/common.sh"

case ${1:-} in
-h | --help)
    sed -n '2,/^set /s/^# \?//p' "$0"
    exit 0
    ;;
esac
if [ "$(id -u)" -ne 0 ]; then
    echo "slow.sh: needs root, to boot systemd and to run containers" >&2
    exit 1
fi

install_build_packages plain
"$source_dir/deploy/install-packages.sh" "$source_dir"/{deploy/deb-,tests/,tests/slow-}packages.txt
generate_configure
configure_build plain
make_in plain twincached
TWINCACHED=$build_root/plain/twincached PYTHONDONTWRITEBYTECODE=1 \
    env --chdir "$source_dir/tests/integration" /usr/bin/python3 -m pytest \
    --quiet --tb=short ${CI:+--durations=10} slow "$@"
