#!/bin/bash
# Installs missing build packages, builds under .build/, and runs a pair on loopback until Ctrl-C.
#
# Usage: deploy/quickstart.sh [PORT]
# The master serves on PORT (default 11311), the slave on the next, and the link takes the third.
set -euo pipefail

# shellcheck source=deploy/build-tree.sh
source "$(dirname "$0")/build-tree.sh"
build_dir=$build_root/quickstart
declare -A port_of=() # by process id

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

stop_nodes() {
    [ ${#port_of[@]} -eq 0 ] || kill "${!port_of[@]}" 2>/dev/null || true
    wait
}

explain() {
    cat <<END

A pair is running.
  master  127.0.0.1:$master_port  process $master
  slave   127.0.0.1:$slave_port  process $slave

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
            echo "The node on port ${port_of[$pid]} has ended. To bring it back, in another terminal:"
            echo " $(printf ' %q' "${node_command[@]}") -p ${port_of[$pid]}"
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
master_port=${1:-11311}
if [ $# -gt 1 ] || [[ ! $master_port =~ ^[1-9][0-9]{3,4}$ ]] ||
    ((master_port < 1024 || master_port > 65533)); then
    fail "the only argument is a port from 1024 to 65533, not '$*'"
fi
slave_port=$((master_port + 1))
link_port=$((master_port + 2))
for port in "$master_port" "$slave_port" "$link_port"; do
    ! is_open "$port" || fail "port $port is taken; name the first of three free ports: $0 PORT"
done

node_command=("$build_dir/twincached" -v -l 127.0.0.1 -x 127.0.0.1 -X "$link_port")
[ "$(id -u)" -ne 0 ] || node_command+=(-u nobody)

build
trap stop_nodes EXIT
trap 'exit 0' INT TERM HUP
start_node "$master_port"
master=$node
start_node "$slave_port"
slave=$node
explain
watch_nodes
