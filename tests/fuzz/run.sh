#!/bin/bash
# Runs each libFuzzer target in this directory, or the named one, for SECONDS.
#
# Usage: tests/fuzz/run.sh SECONDS [TARGET]
# TARGET.c may have a dictionary TARGET.dict and seeds in corpus/TARGET/. New inputs, logs and
# the inputs that fail are kept in .build/fuzz/runs/TARGET/.
set -euo pipefail
# shellcheck source=tests/common.sh
source "$(dirname "$0")/../common.sh"
readonly fuzz_dir=$source_dir/tests/fuzz

fuzz() {
    local target=$1 work=$build_root/fuzz/runs/$1
    local arguments=(-max_total_time="$seconds" -timeout=60 -artifact_prefix="$work/")
    [ -z "${CI:-}" ] || arguments+=(-seed=1)
    [ ! -e "$fuzz_dir/$target.dict" ] || arguments+=(-dict="$fuzz_dir/$target.dict")
    arguments+=("$work/corpus")
    [ ! -d "$fuzz_dir/corpus/$target" ] || arguments+=("$fuzz_dir/corpus/$target")
    mkdir -p "$work/corpus"
    if "$build_root/fuzz/tests/fuzz/$target.fuzzer" "${arguments[@]}" >"$work/log" 2>&1; then
        echo "$target: $(grep '^Done ' "$work/log")"
    else
        tail --lines 80 "$work/log"
        echo "$target: FAILED, see $work"
        return 1
    fi
}

# libFuzzer takes 0 to mean for ever.
if [[ $# -gt 2 || ! ${1:-} =~ ^[1-9][0-9]*$ ]]; then
    echo "Usage: $0 SECONDS [TARGET]" >&2
    exit 2
fi
seconds=$1
mapfile -t targets < <(basename --multiple --suffix .c "$fuzz_dir"/*.c)
if [ ! -e "$fuzz_dir/${2:-${targets[0]}}.c" ]; then
    echo "There is no fuzz target '${2:-}'. The targets are: ${targets[*]}" >&2
    exit 2
fi
[ $# -eq 1 ] || targets=("$2")

install_build_packages fuzz
generate_configure
configure_build fuzz
programs=("${targets[@]/#/tests/fuzz/}")
make_in fuzz "${programs[@]/%/.fuzzer}"

status=0
for target in "${targets[@]}"; do
    fuzz "$target" || status=1
done
exit $status
