"""--metrics-listen: its figures, its readiness route and its limits."""

import contextlib
import os
import socket

import pytest

from support import Connection, require_program, wait_for
from support.deployment import http_get

CONNECTION_LIMIT = 32


class Monitored:
    def __init__(self, cluster, *flags, **options):
        self.address = ("127.0.0.1", cluster.port())
        self.node = cluster.node("--metrics-listen", "{}:{}".format(*self.address), *flags,
                                 **options)

    def get(self, path):
        return http_get(self.address, path)

    def figures(self):
        status, text = self.get("/metrics")
        assert status == 200
        rows = (line.split() for line in text.splitlines() if not line.startswith("#"))
        return {name: float(value) for name, value in rows}

    def exchange(self, request):
        with Connection(self.address) as connection:
            with contextlib.suppress(ConnectionError):
                connection.send(request)
            return connection.read_to_end()


@pytest.fixture
def monitored(cluster):
    return Monitored(cluster)


def test_figures_are_those_of_the_node(monitored):
    client = monitored.node.connect()
    client.set_many({"a": "1", "b": "2", "c": "3"})
    client.get_many(["a", "b", "missing"])
    client.cas("a", "x", 1 << 62)
    client.delete("c")
    figures, stats = monitored.figures(), client.stats()
    counted = {name: value for name, value in figures.items()
               if name.startswith("memcached_commands") and value}
    assert counted == {
        f'memcached_commands_total{{command="{command}",status="{status}"}}': count
        for command, status, count in [("set", "hit", 3), ("get", "hit", 2), ("get", "miss", 1),
                                       ("cas", "badval", 1), ("delete", "hit", 1)]}
    assert figures["memcached_current_items"] == 2
    assert sum(value for name, value in figures.items() if "slab_current_items" in name) == 2
    assert figures["memcached_current_bytes"] == stats["bytes"]
    assert figures["memcached_limit_bytes"] == stats["limit_maxbytes"]
    assert figures['twincached_state{state="off"}'] == 1


def test_class_series_are_those_that_the_exporter_makes_from_the_stats(monitored):
    client = monitored.node.connect()
    client.set_many(dict.fromkeys("abcdefghi", "5"))
    expected = {("set", "hit"): 9}
    for count, (command, status, request) in enumerate([
            ("delete", "hit", "delete a"), ("incr", "hit", "incr b 1"), ("decr", "hit", "decr b 1"),
            ("touch", "hit", "touch b 0"), ("get", "hit", "mg b"),
            ("cas", "badval", "cas b 0 0 1 1\r\n5")], start=1):
        expected[command, status] = count
        for _ in range(count):
            client.command(request)
    slabs = client.stats("slabs")
    slab = next(name.split(":")[0] for name in slabs if ":" in name)
    figures = monitored.figures()
    assert {name: value for name, value in figures.items() if "slab_commands" in name} == {
        f'memcached_slab_commands_total{{command="{command}",slab="{slab}",status="{status}"}}': n
        for (command, status), n in {**expected, ("cas", "hit"): 0}.items()}
    for series, stat in {"chunks_per_page": "chunks_per_page", "current_chunks": "total_chunks",
                         "chunk_size_bytes": "chunk_size"}.items():
        assert figures[f'memcached_slab_{series}{{slab="{slab}"}}'] == slabs[f"{slab}:{stat}"]
    assert figures[f'memcached_slab_items_evicted_time_seconds{{slab="{slab}"}}'] == 0
    assert figures['memcached_version{version="1.6.18"}'] == 1


@pytest.mark.concurrent
@pytest.mark.parametrize("items", [1, 120000], ids=["walked at once", "in the background"])
def test_the_age_of_the_items_grows(monitored, items):
    client = monitored.node.connect()
    client.send("".join(f"ms {number:06} 1 q\r\nv\r\n" for number in range(items)))
    assert client.command("mn") == b"MN"

    def age():
        return sum(value for name, value in monitored.figures().items() if "items_age" in name)

    wait_for(lambda: age() >= 1)
    assert age() <= client.stats()["uptime"] + 2


@pytest.mark.plain_only
def test_promtool_accepts_the_page(cluster, monitored):
    monitored.node.connect().set("key", "value")
    done = cluster.run(require_program("promtool"), "check", "metrics",
                       input=monitored.get("/metrics")[1])
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.concurrent
def test_role_and_link_through_a_failover(cluster):
    master = cluster.node(peer_port=cluster.port())
    slave = Monitored(cluster, peer=master)
    wait_for(lambda: slave.get("/ready") == (200, "ready: slave, paired\n"))
    assert slave.figures().items() >= {
        'twincached_role{role="slave"}': 1, 'twincached_role{role="master"}': 0,
        'twincached_state{state="paired"}': 1, "twincached_peer_connected": 1}.items()
    master.kill()
    wait_for(lambda: slave.get("/ready") == (200, "ready: master, alone\n"))
    assert slave.figures().items() >= {
        "twincached_promotions_total": 1, "twincached_peer_connected": 0}.items()


@pytest.mark.concurrent
def test_answers_not_ready_during_an_import(cluster, memcached):
    memcached.freeze()
    importing = Monitored(cluster, "--import", memcached.endpoint, wait=False)
    wait_for(lambda: importing.get("/ready")[0] == 503)
    assert importing.figures()["memcached_up"] == 0
    assert not importing.node.accepts()
    memcached.resume()
    wait_for(lambda: importing.get("/ready")[0] == 200)
    assert importing.node.accepts()


@pytest.mark.concurrent
def test_answers_not_ready_during_the_full_copy(cluster):
    master = cluster.node(peer_port=cluster.port())
    master.connect().set_many({f"key{number}": "v" * 1000 for number in range(3000)})
    with socket.create_server(("127.0.0.1", cluster.port())) as relay:
        joiner = Monitored(cluster, "-x", "{}:{}".format(*relay.getsockname()),
                           peer_port=cluster.port(), wait=False)
        relay.settimeout(60)
        with relay.accept()[0] as near, \
                socket.create_connection(("127.0.0.1", master.peer_port)) as far:

            def trickle():
                for source, target in ((near, far), (far, near)):
                    with contextlib.suppress(BlockingIOError):
                        target.sendall(source.recv(65536, socket.MSG_DONTWAIT))
                return joiner.figures()

            wait_for(lambda: trickle()["twincached_copy_items_received_total"] > 0)
            assert joiner.get("/ready") == (503, "not ready: slave, copying\n")
            assert joiner.figures()["twincached_copy_progress_ratio"] < 1
            assert not joiner.node.accepts()
            wait_for(lambda: trickle()["memcached_up"] == 1)
            assert joiner.figures()["memcached_current_items"] == 3000


@pytest.mark.parametrize("request_bytes, status", [
    (b"GET /other HTTP/1.1\r\n\r\n", b"404"),
    (b"DELETE /metrics HTTP/1.1\r\n\r\n", b"501"),
    (b"GET /ready HTTP/1.1\r\nContent-Length: 1\r\n\r\n", b"413"),
    (b"GET /ready HTTP/1.1\r\nPadding: " + b"x" * 9000 + b"\r\n\r\n", b"400"),
    (b"stats\r\n", b"400"),
], ids=["path", "method", "body", "header", "not-http"])
def test_bad_requests_are_refused(monitored, request_bytes, status):
    assert monitored.exchange(request_bytes).split()[1] == status
    assert monitored.get("/ready")[0] == 200


def test_head_has_no_body(monitored):
    reply = monitored.exchange(b"HEAD /metrics HTTP/1.1\r\n\r\n")
    assert reply.startswith(b"HTTP/1.1 200") and reply.endswith(b"\r\n\r\n")


def test_an_endless_chunk_header_is_cut_off(monitored):
    with Connection(monitored.address) as connection, pytest.raises(ConnectionError):
        connection.send(b"GET /ready HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n")
        connection.send(b"0" * (32 << 20))
    assert monitored.get("/ready")[0] == 200


def test_idle_connections_are_bounded_and_lock_nobody_out(monitored):
    def descriptors():
        return len(os.listdir(f"/proc/{monitored.node.pid}/fd"))

    before = descriptors()
    with contextlib.ExitStack() as stack:
        for _ in range(3 * CONNECTION_LIMIT):
            last = stack.enter_context(Connection(monitored.address))
            last.send("GET /rea")
            assert monitored.get("/ready")[0] == 200
        wait_for(lambda: descriptors() <= before + CONNECTION_LIMIT, timeout=3)
        assert last.read_to_end() == b""
        wait_for(lambda: descriptors() <= before)


def test_a_taken_port_is_an_error(cluster, node):
    second = cluster.node("--metrics-listen", node.endpoint, wait=False)
    assert second.wait() != 0
    assert f"cannot serve metrics on {node.endpoint}: Address already in use" in second.log()
