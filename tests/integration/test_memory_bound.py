"""Resident memory stays within the sizing rule of docs/operations.md, whatever the sizes, order
and pace of the values, and slow clients cannot push the items out."""

import os
import random
import resource
import socket
import threading
import time
from pathlib import Path

import pytest

from support import in_parallel, require, wait_for

MEBIBYTE = 1 << 20
LIMIT = 64
PAIR_FLAGS = ("-m", LIMIT, "-I", "5m")
NO_MEMORY = b"SERVER_ERROR out of memory storing object"
NO_MEMORY_TO_READ = b"SERVER_ERROR out of memory writing get response"
NOISE = random.Random(0).randbytes(6 * MEBIBYTE)


def allowed(limit=LIMIT, replication=True):
    """The sizing rule, without what it allows for the index and for clients."""
    return (limit + (64 if replication else 16)) * MEBIBYTE


def assert_within_rule(*nodes, **rule):
    assert max(node.resident_bytes(peak=True) for node in nodes) <= allowed(**rule)


def value_of(size):
    """A size has one value, so that any reply can be checked."""
    return NOISE[size % 1000:][:size]


def fill(client, prefix, size, mebibytes):
    keys = [f"{prefix}{index}" for index in range(mebibytes * MEBIBYTE // size)]
    client.set_many(dict.fromkeys(keys, value_of(size)))
    return keys


def count_states(node, state):
    return list(node.stats("conns").values()).count(state)


def slow_reader(node):
    """A client whose socket takes little, so that its replies stay in the daemon."""
    client = node.connect()
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
    return client


# ---- Workloads for a pair with PAIR_FLAGS ----

def churn(node, pick):
    """Four phases that each write twice -m, while 4% of the values stay in use."""
    chance, clients, hot = random.Random(1), [node.connect() for _ in range(4)], []
    for phase in range(4):
        written = 0
        while written < 2 * LIMIT * MEBIBYTE:
            number, size = pick(chance, phase)
            written += size
            assert clients[number].set(f"{phase}:{written}", NOISE[:size]) == b"STORED"
            if chance.random() < 0.04:
                hot.append(f"{phase}:{written}")
                clients[number].send("".join(f"mg {key}\r\n" for key in hot) + "mn\r\n")
                clients[number].read_until(b"MN\r\n")


def connections_in_turn(pair):
    churn(pair.master, lambda chance, phase: (phase, chance.randrange(16_000, 400_000)))


def growing_values(pair):
    sizes = 20_000, 80_000, 300_000, 1_000_000
    churn(pair.master,
          lambda chance, phase: (chance.randrange(4), int(sizes[phase] * chance.uniform(1, 1.3))))


def uploads_at_once(pair):
    """A hundred clients begin a value of 4 MB before any finishes."""
    value, begun = memoryview(NOISE)[:4_000_000], threading.Barrier(100)

    def upload(number):
        client = pair[number % 2].connect()
        client.send(b"set %d 0 0 %d\r\n%b" % (number, len(value), value[:20_000]))
        begun.wait()
        client.socket.sendall(value[20_000:])
        return client.command("")

    replies = in_parallel(*(lambda number=number: upload(number) for number in range(100)))
    assert set(replies) <= {b"STORED", NO_MEMORY} and replies.count(b"STORED") >= 20


def random_sizes(pair):
    """Both nodes take writes from 10 B to -I, while some clients read slowly."""
    largest = 5 * MEBIBYTE - 100

    def work(seed):
        chance, is_slow, hits = random.Random(seed), seed % 4 < 2, 0
        client = slow_reader(pair[seed % 2]) if is_slow else pair[seed % 2].connect()
        for _ in range(60):
            key, size = chance.randrange(400), int(10 * (largest / 10) ** chance.random())
            assert client.set(key, value_of(size)) in (b"STORED", NO_MEMORY)
            reply = client.command("mg", chance.randrange(400), "v")
            if reply not in (b"EN", NO_MEMORY_TO_READ):
                size = int(reply.split()[1])
                hits += 1
                time.sleep(is_slow * size / largest / 2)
                assert client.read_value(size) == value_of(size)
        return hits

    assert all(in_parallel(*(lambda seed=seed: work(seed) for seed in range(32))))


WORKLOADS = connections_in_turn, growing_values, uploads_at_once, random_sizes


@pytest.mark.plain_only
@pytest.mark.parametrize("workload", WORKLOADS)
def test_both_nodes_stay_within_the_rule(cluster, workload):
    pair = cluster.pair(*PAIR_FLAGS)
    workload(pair)
    assert_within_rule(*pair)
    assert pair.master.stats()["bytes"] > LIMIT * MEBIBYTE / 2


def memory_cgroup(cluster, name, limit):
    """A new cgroup below this process's own. Returns the file that takes its processes."""
    lines = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    paths = {controllers: path for _, controllers, path in lines}
    if "memory" in paths:
        parent, setting = Path(f"/sys/fs/cgroup/memory{paths['memory']}"), "memory.limit_in_bytes"
    else:
        parent, setting = Path(f"/sys/fs/cgroup{paths['']}"), "memory.max"
    require(os.access(parent, os.W_OK), "needs a writable cgroup")
    group = parent / f"{cluster.directory.name}-{name}"
    group.mkdir()
    cluster.defer(group.rmdir)
    require((group / setting).exists(), "needs the cgroup memory controller")
    (group / setting).write_text(str(limit))
    return group / "cgroup.procs"


@pytest.mark.root
@pytest.mark.plain_only
def test_a_pair_survives_in_cgroups_that_are_sized_by_the_rule(cluster):
    pair = cluster.pair(*PAIR_FLAGS, start=False)
    for name, node in zip(pair._fields, pair):
        members = memory_cgroup(cluster, name, allowed())
        node.command[:0] = "sh", "-c", 'echo $$ >"$0" && exec "$@"', members
        node.start()
        assert members.read_text().split() == [str(node.pid)]
    pair.wait_paired()
    for workload in WORKLOADS:
        workload(pair)
    pair.wait_paired()


# ---- Flags and limits ----

def small_then_large(node):
    client = node.connect()
    fill(client, "small", 1000, LIMIT)
    fill(client, "large", 50_000, 2 * LIMIT)
    assert client.stats()["bytes"] > 0.9 * LIMIT * MEBIBYTE
    assert_within_rule(node, replication=False)


@pytest.mark.plain_only
@pytest.mark.parametrize("flag", ["-L", pytest.param("-k", marks=pytest.mark.root)])
def test_preallocated_or_locked_memory_serves_any_size(cluster, flag):
    small_then_large(cluster.node("-m", LIMIT, flag))


def limited(kind, mebibytes):
    def lower_limits():
        resource.setrlimit(resource.RLIMIT_STACK, (8 * MEBIBYTE,) * 2)
        resource.setrlimit(kind, (mebibytes * MEBIBYTE,) * 2)
    return {"preexec_fn": lower_limits}


@pytest.mark.plain_only
@pytest.mark.parametrize("kind, mebibytes", [
    (resource.RLIMIT_DATA, 170), (resource.RLIMIT_AS, 490), (resource.RLIMIT_AS, 16384 + 60)])
def test_under_a_ulimit_the_cache_fills_and_evicts(cluster, kind, mebibytes):
    node = cluster.node("-m", LIMIT, **limited(kind, mebibytes))
    assert node.connect().command("cache_memlimit", mebibytes - 20) != b"OK"
    small_then_large(node)


@pytest.mark.plain_only
@pytest.mark.parametrize("kind, name", [(resource.RLIMIT_DATA, "ulimit -d"),
                                        (resource.RLIMIT_AS, "ulimit -v")])
def test_a_ulimit_that_is_too_low_is_named(cluster, kind, name):
    node = cluster.node("-m", LIMIT, wait=False, **limited(kind, 100))
    assert node.wait() == 1
    assert f"({name}) allows 100" in node.log()


# ---- Slow clients ----

@pytest.mark.concurrent
def test_stalled_uploads_leave_most_items_and_give_way(cluster):
    node = cluster.node("-m", 16)
    client = node.connect()
    keys = fill(client, "item", 1000, 14)
    value, stalled = value_of(1_000_000), [node.connect() for _ in range(24)]

    def upload(number):
        stalled[number].send(b"set %d 0 0 %d\r\n%b" % (number, len(value), value[:-1]))

    in_parallel(*(lambda number=number: upload(number) for number in range(len(stalled))))
    wait_for(lambda: client.set("bystander", value) == b"STORED")
    wait_for(lambda: client.stats()["store_no_memory"] > 0)
    assert len(client.get_many(keys)) > len(keys) / 2
    for number, other in enumerate(stalled):
        reply = other.command(value[-1:])
        assert (reply, other.get(number)) in ((b"STORED", value), (NO_MEMORY, None))


@pytest.mark.concurrent
def test_clients_that_do_not_read_leave_room_for_items_and_give_way(cluster):
    node = cluster.node("-m", 32, "-I", "6m")
    client, value = node.connect(), value_of(5_000_000)
    readers = [slow_reader(node) for _ in range(8)]
    for number, reader in enumerate(readers):
        assert client.set(number, value) == b"STORED"
        reader.send(f"get {number} {number}\r\n")
        wait_for(lambda: count_states(node, "conn_mwrite") >= min(number + 1, 2))
    for number in range(len(readers)):
        client.delete(number)
    keys = fill(client, "item", 1000, 40)
    assert len(client.get_many(keys)) > 16_000
    assert client.set("large", value) == b"STORED"
    assert wait_for(lambda: client.command("mg large v") == b"VA 5000000")
    assert client.read_value(len(value)) == value


def test_slow_readers_of_one_value_count_once(cluster):
    node = cluster.node("-m", 16, "-I", "6m")
    value, readers = value_of(5_000_000), [slow_reader(node) for _ in range(8)]
    assert node.connect().set("key", value) == b"STORED"
    for reader in readers:
        reader.send("get key key\r\n")
    wait_for(lambda: count_states(node, "conn_mwrite") == len(readers))
    assert all(reader.read_items()[b"key"].value == value for reader in readers)


@pytest.mark.plain_only
def test_the_buffers_of_clients_are_bounded_and_given_back(node):
    assert node.connect().set("key", value_of(15_000)) == b"STORED"
    before = node.resident_bytes()
    readers = [slow_reader(node) for _ in range(100)]
    for reader in readers:
        reader.send("get key\r\n" * 3000)
    wait_for(lambda: count_states(node, "conn_mwrite") == len(readers))
    assert 8 * MEBIBYTE < node.resident_bytes() - before < len(readers) * 300 * 1024
    for reader in readers[:-4]:
        reader.close()
    wait_for(lambda: node.resident_bytes() - before < 3 * MEBIBYTE)


@pytest.mark.concurrent
def test_appends_to_a_large_value_from_several_workers_all_count(node):
    assert node.connect().set("key", b"." * 15_900) == b"STORED"

    def append(letter):
        client = node.connect()
        for turn in range(200):
            assert client.store(("append", "prepend")[turn % 2], "key", letter * 10) == b"STORED"

    in_parallel(*(lambda letter=letter: append(letter) for letter in "abcd"))
    assert sorted(node.connect().get("key")) == sorted(b"." * 15_900 + b"abcd" * 2000)


@pytest.mark.plain_only
def test_huge_values_keep_the_link_up_and_let_small_writes_pass(cluster):
    pair = cluster.pair("-m", 256, "-I", "128m", "--peer-timeout", 5)
    small, written = [node.connect() for node in pair], 0
    for turn, mebibytes in enumerate((20, 100, 60, 100)):
        value = NOISE[turn:][:MEBIBYTE] * mebibytes
        assert [*pair][turn // 2].connect().set(turn % 2, value) == b"STORED"
        for client in small:
            written += 1
            assert client.set(f"small{written}", "v") == b"STORED"
        pair.wait_equal()
        assert all(client.get(turn % 2) == value for client in small)
    for node in pair:
        assert node.replication()["links"] == 1
        assert_within_rule(node, limit=256)


@pytest.mark.plain_only
def test_huge_values_need_nothing_beyond_m(cluster):
    client = (node := cluster.node("-m", 256, "-I", "128m")).connect()
    for turn, mebibytes in enumerate((20, 100, 60, 100)):
        value = NOISE[turn:][:MEBIBYTE] * mebibytes
        assert client.set(turn % 2, value) == b"STORED"
        assert client.get(turn % 2) == value
    assert_within_rule(node, limit=256, replication=False)
