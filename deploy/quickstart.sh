#!/bin/bash
# Installs missing build packages, builds under .build/, and runs a pair on loopback until Ctrl-C.
#
# Usage: deploy/quickstart.sh [--witness] [PORT]
# The master serves on PORT (default 11311), the slave on the next, and the link takes the third.
# --witness starts a witness too, on the fourth.
set -euo pipefail

# shellcheck source=deploy/build-tree.sh
source "$(dirname "$0")/build-tree.sh"
build_dir=$build_root/quickstart
declare -A port_of=() # by process id
witness=
record_dir=

fail() {
    echo "quickstart.sh: $*" >&2
    exit 1
}

is_open() {
    (: <>"/dev/tcp/127.0.0.1/$1") 2>/dev/null
}

build() {
    "$source_dir/deploy/install-packages.sh" "$source_dir/deploy/build-packages.txt"
    echo "Building in $build_dir"
    mkdir -p "$build_dir"
    {
        generate_configure && configure_in "$build_dir" && make -C "$build_dir" -j"$(nproc)"
    } >"$build_dir/build.log" 2>&1 || {
        tail -n 20 "$build_dir/build.log" >&2
        fail "the build failed; $build_dir/build.log has the rest"
    }
}

# Both nodes have the same command but for -p. The second finds the link's port taken, and dials it.
start_node() {
    "${node_command[@]}" -p "$1" 2> >(sed -u "s/^/[$1] /" >&2) &
    node=$!
    port_of[$node]=$1
    until is_open "$1"; do
        kill -0 "$node" 2>/dev/null || fail "the node on port $1 did not start"
        sleep 0.05
    done
}

start_witness() {
    record_dir=$(mktemp -d)
    [ "$(id -u)" -ne 0 ] || chown nobody "$record_dir"
    "${daemon[@]}" --witness-listen "127.0.0.1:$witness_port" --witness-file "$record_dir/record" \
        2> >(sed -u "s/^/[$witness_port] /" >&2) &
    witness=$!
    node_command+=(--witness "127.0.0.1:$witness_port")
}

stop_nodes() {
    [ ${#port_of[@]} -eq 0 ] || kill "${!port_of[@]}" 2>/dev/null || true
    [ -z "$witness" ] || kill "$witness" 2>/dev/null || true
    wait
    [ -z "$record_dir" ] || rm -r "$record_dir"
}

explain() {
    cat <<END

A pair is running.
  master  127.0.0.1:$master_port  process $master
  slave   127.0.0.1:$slave_port  process $slave${witness:+
  witness 127.0.0.1:$witness_port  process $witness}

In another terminal, write to either node (nc -C does as well as telnet):
  telnet 127.0.0.1 $master_port
  set greeting 0 0 5
  hello
  quit

Kill the master, and read from the survivor:
  kill -9 $master
  telnet 127.0.0.1 $slave_port
  get greeting
  stats replication
  quit

Ctrl-C here stops the pair.
END
}

watch_nodes() {
    local pid
    while [ ${#port_of[@]} -gt 0 ]; do
        wait -n "${!port_of[@]}" 2>/dev/null || true
        for pid in "${!port_of[@]}"; do
            kill -0 "$pid" 2>/dev/null && continue
            # In one write, so that no line of the survivor's log comes between.
            cat <<END
The node on port ${port_of[$pid]} has ended. To bring it back, in another terminal:
 $(printf ' %q' "${node_command[@]}") -p ${port_of[$pid]}
END
            unset "port_of[$pid]"
        done
    done
}

case ${1:-} in
-h | --help)
    sed -n '2,/^set /s/^# \?//p' "$0"
    exit 0
    ;;
esac
port_count=3
if [ "${1:-}" = --witness ]; then
    port_count=4
    shift
fi
master_port=${1:-11311}
if [ $# -gt 1 ] || [[ ! $master_port =~ ^[1-9][0-9]{3,4}$ ]] ||
    ((master_port < 1024 || master_port > 65536 - port_count)); then
    fail "expected [--witness] and a port from 1024 to $((65536 - port_count)), not '$*'"
fi
slave_port=$((master_port + 1))
link_port=$((master_port + 2))
witness_port=$((master_port + 3))
for ((port = master_port; port < master_port + port_count; port++)); do
    ! is_open "$port" || fail "port $port is taken; name the first of $port_count free ports: $0 PORT"
done

daemon=("$build_dir/twincached" -v)
[ "$(id -u)" -ne 0 ] || daemon+=(-u nobody)
node_command=("${daemon[@]}" -l 127.0.0.1 -x 127.0.0.1 -X "$link_port")

build
trap stop_nodes EXIT
trap 'exit 0' INT TERM HUP
[ "$port_count" -eq 3 ] || start_witness
start_node "$master_port"
master=$node
start_node "$slave_port"
slave=$node
explain
watch_nodes
