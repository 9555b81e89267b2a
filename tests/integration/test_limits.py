"""No client can cost unbounded memory or starve another. Each daemon here has one worker, so that
the well-behaved client shares it with the others, and a cap on its address space."""

import contextlib
import os
import resource
import socket
import time

import pytest

from support import SANITIZER, require, wait_for

MEGABYTE = 1 << 20
LARGE = b"x" * 1_000_000
TOO_MANY = b"ERROR Too many open connections\r\n"


@contextlib.contextmanager
def growth_below(node, megabytes):
    """Sanitizers reserve terabytes and hold on to freed memory, so there only behaviour counts."""
    if SANITIZER:
        yield
        return
    with open(f"/proc/{node.pid}/statm") as statm:
        size = int(statm.read().split()[0]) * resource.getpagesize()
    resource.prlimit(node.pid, resource.RLIMIT_AS, (size + 256 * MEGABYTE,) * 2)
    before = node.resident_bytes(peak=True)
    yield
    assert node.resident_bytes(peak=True) - before < megabytes * MEGABYTE


@pytest.fixture
def node(cluster):
    return cluster.node("-t", 1)


def assert_serves(node):
    with node.connect() as client:
        assert client.set("bystander", "served") == b"STORED"
        assert client.get("bystander") == b"served"


def wait_until_blocked(node, count=1):
    wait_for(lambda: list(node.stats("conns").values()).count("conn_mwrite") == count)


def send_until_blocked(client, data):
    """Stops once the kernel's buffers have stayed full for a moment."""
    client.socket.settimeout(0.2)
    with pytest.raises(socket.timeout):
        for _ in range(256 * MEGABYTE // len(data)):
            client.send(data)


@pytest.mark.parametrize("start", [b"", b"set "])
def test_an_endless_line_is_cut_off(node, start):
    client = node.connect()
    with growth_below(node, 8), pytest.raises(ConnectionError):
        client.send(start)
        for _ in range(256):
            client.send(b"a " * (MEGABYTE // 2))
    assert client.read_to_end().startswith(b"CLIENT_ERROR ")
    assert_serves(node)


def test_an_endless_get_is_cut_off_at_a_gigabyte(node):
    client = node.connect()
    with growth_below(node, 8), pytest.raises(ConnectionError):
        client.send(b"get ")
        for _ in range(1024 + 256):
            client.send(b"k" * MEGABYTE)
    assert client.read_to_end() == b"CLIENT_ERROR line too long\r\n"
    assert node.stats()["bytes_read"] >= 1024 * MEGABYTE


def test_a_huge_declared_length_is_not_stored_anywhere(node):
    client = node.connect()
    with growth_below(node, 4):
        assert client.command("set a 0 0 2000000000") == b"SERVER_ERROR object too large for cache"
        for _ in range(64):
            client.send(LARGE)
        assert_serves(node)


@pytest.mark.parametrize("command", [b"get small\r\n", b"get large\r\n", b"stats\r\n",
                                     b"lru_crawler metadump all\r\n"])
def test_a_client_that_never_reads_is_no_longer_read(node, command):
    client = node.connect()
    client.set_many({"small": b"x" * 10000, "large": LARGE, **dict.fromkeys(range(20000), "x")})
    with growth_below(node, 4):
        send_until_blocked(client, command * 1000)
        wait_until_blocked(node)
        assert_serves(node)
    client.close()


def test_a_blocked_client_costs_no_processor_time(node):
    client = node.connect()
    client.set("large", LARGE)
    send_until_blocked(client, b"get large\r\n" * 1000)
    wait_until_blocked(node)
    before = node.cpu_seconds()
    time.sleep(0.5)
    assert node.cpu_seconds() - before < 0.2
    client.close()


@pytest.mark.parametrize("size", [15_000, 100_000])
def test_a_multi_get_of_thousands_of_large_values_is_streamed(node, size):
    client = node.connect()
    client.set("a", b"x" * size)
    reply = b"VALUE a 0 %d\r\n%b\r\n" % (size, b"x" * size)
    with growth_below(node, 4):
        client.send("get" + " a" * 4000 + "\r\n")
        wait_until_blocked(node)
        assert_serves(node)
        assert all(client.read(len(reply)) == reply for _ in range(4000))
        assert client.read_line() == b"END"


def test_a_long_pipeline_lets_others_in(node):
    """Both clients' requests are waiting when the frozen daemon resumes."""
    greedy, modest = node.connect(), node.connect()
    greedy.set("n", 0)
    assert modest.get("n") == b"0"
    node.freeze()
    greedy.send("incr n 1\r\n" * 2000)
    modest.send("get n\r\n")
    node.resume()
    assert int(modest.read_items()[b"n"].value) <= 256
    assert greedy.read_until(b"2000\r\n").count(b"\n") == 2000
    assert modest.stats()["conn_yields"] > 0


def test_beyond_c_a_client_gets_an_error(cluster):
    node = cluster.node("-c", 20)
    first = node.connect()
    wait_for(lambda: first.stats()["curr_connections"] == 1)
    others = [node.connect() for _ in range(19)]
    assert node.connect().read_to_end() == TOO_MANY
    stats = first.stats()
    assert (stats["curr_connections"], stats["rejected_connections"]) == (20, 1)
    others[0].close()
    wait_for(lambda: first.stats()["curr_connections"] == 19)
    assert_serves(node)


def test_without_descriptors_accepting_pauses_and_resumes(node):
    first = node.connect()
    wait_for(lambda: first.stats()["curr_connections"] == 1)
    limits = resource.prlimit(node.pid, resource.RLIMIT_NOFILE)
    highest = max(map(int, os.listdir(f"/proc/{node.pid}/fd")))
    resource.prlimit(node.pid, resource.RLIMIT_NOFILE, (highest + 1, limits[1]))
    waiting = [node.connect() for _ in range(10)]
    wait_for(lambda: first.stats()["listen_disabled_num"] >= 3)
    stats = first.stats()
    # Each pause ends at a tick, of which there are ten a second.
    assert stats["listen_disabled_num"] <= 10 * (stats["uptime"] + 2)
    resource.prlimit(node.pid, resource.RLIMIT_NOFILE, limits)
    assert [client.get("a") for client in waiting] == [None] * 10


def test_idle_timeout_closes_only_the_idle(cluster):
    node = cluster.node("-o", "idle_timeout=2")
    idle, partial, busy = (node.connect() for _ in range(3))
    partial.send("get unfini")
    wait_for(lambda: busy.stats()["idle_kicks"] == 2)
    assert idle.read_to_end() == partial.read_to_end() == b""


@pytest.mark.concurrent
def test_ten_thousand_connections(cluster):
    count = 10000
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    require(limits[1] > count + 1000, "needs 11,000 descriptors")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], count + 1000), limits[1]))
    cluster.defer(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
    node = cluster.node("-c", count + 10, "-t", 2)

    with growth_below(node, 16), contextlib.ExitStack() as stack:
        clients = []
        for _ in range(count // 500):  # in groups that fit the listening socket's backlog
            clients += [stack.enter_context(node.open_socket()) for _ in range(500)]
            node.stats()
        for number, client in enumerate(clients):
            client.sendall(b"set %05d 0 0 5\r\n%05d\r\nget %05d\r\n" % ((number,) * 3))
        for number, client in enumerate(clients):
            expected = b"STORED\r\nVALUE %05d 0 5\r\n%05d\r\nEND\r\n" % (number, number)
            with client.makefile("rb") as reader:
                assert reader.read(len(expected)) == expected
        assert list(node.stats("conns").values()).count(f"tcp:{node.endpoint}") > count
    wait_for(lambda: node.stats()["curr_connections"] == 1)
