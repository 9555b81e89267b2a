"""`watch`: its lines beside memcached's, what each node of a pair shows, and its limits."""

import socket
import struct
from urllib.parse import unquote_to_bytes

import pytest

from support import Opcode, binary_request, wait_for
from support.workloads import fill

WATCHER_LIMIT = 16


class Watcher:
    def __init__(self, node, *topics, client=None):
        self.client = client or node.connect()
        assert self.client.command("watch", *topics) == b"OK"

    def next(self):
        words = self.client.read_until(b"\n").decode("ascii").split()
        return dict(word.split("=") for word in words)

    def until(self, **expected):
        """The lines before the first that has those fields."""
        lines = []
        while not expected.items() <= (line := self.next()).items():
            lines.append(line)
        return lines


def pick(lines, *names):
    return [tuple(line.get(name) for name in names) for line in lines]


def test_lines_are_those_of_memcached(node, memcached):
    def lines_of(server):
        watcher, client = Watcher(server, "fetchers", "mutations"), server.connect()
        for request in ["set a,b/~_-.%= 0 100 2\r\nhi", "set n 0 0 1\r\n1", "get x",
                        "add n 0 0 1\r\n1", "replace x 0 0 1\r\n1", "append n 0 0 1\r\n1",
                        "prepend n 0 0 1\r\n1", "cas n 0 0 1 999\r\n1", "cas x 0 0 1 9\r\n1",
                        "incr n 1", "touch n 10", "ms m 1 T5\r\nx", "mg m", "md m", "delete n",
                        "get end"]:
            client.command(request)
        return [[(name, name in ("ts", "gid", "cfd", "clsid") or value)
                 for name, value in line.items()] for line in watcher.until(key="end")]

    ours = lines_of(node)
    assert len(ours) == 24
    assert ours == lines_of(memcached)


@pytest.mark.parametrize("flags, command", [
    ([], "watch"), ([], "watch nosuch"), ([], "watch fetchers nosuch"), ([], "watch proxyreqs"),
    (["-W"], "watch fetchers")])
def test_replies_are_those_of_memcached(cluster, flags, command):
    ours, theirs = cluster.node(*flags).connect(), cluster.memcached(*flags).connect()
    assert ours.command(command) == theirs.command(command)


def test_disable_dumping_refuses_it(cluster):
    client = cluster.node("--disable-dumping").connect()
    assert client.command("watch") == b"CLIENT_ERROR watch commands not allowed"


def test_each_watcher_gets_its_own_topics(node):
    deletions, mutations = Watcher(node, "deletions"), Watcher(node, "mutations")
    client = node.connect()
    client.set("kept", "1")
    client.set("gone", "12345")
    client.delete("missing")
    client.command("md kept I")
    client.delete("gone")
    client.set("large", "x" * (2 << 20))
    client.set("end", "")
    client.delete("end")
    assert pick(deletions.until(key="end"), "type", "key", "cmd", "size") == [
        ("deleted", "gone", "delete", "5")]
    assert pick(mutations.until(key="end"), "key", "status") == [
        ("kept", "stored"), ("gone", "stored"), ("large", "too_large")]


def test_any_key_stays_one_word(node):
    watcher = Watcher(node)
    keys = [b"a b\r\nts=1 type=forged\0", b"\xff" * 250]
    for key in keys:
        node.connect().send(binary_request(Opcode.GET, key=key))
        line = watcher.next()
        assert (unquote_to_bytes(line["key"]), line["size"]) == (key, "0")


def test_every_eviction_is_a_line_or_counted_as_lost(cluster):
    node = cluster.node("-m", 8)
    watcher = Watcher(node, "evictions")
    fill(node, "key", 3000, size=4000)
    left = node.stats()["evictions"]
    assert left > 500
    while left > 0:
        line = watcher.next()
        if line["type"] != "skipped":
            assert pick([line], "type", "fetch", "ttl", "size") == [
                ("eviction", "no", "-1", "4000")]
        left -= int(line.get("count", 1))
    assert left == 0


def test_connections_are_named_with_the_reason_for_closing(cluster):
    node = cluster.node("-o", "idle_timeout=2")
    watcher = Watcher(node, "connevents")
    for reason in "normal", "idle_timeout":
        client = node.connect()
        port = str(client.socket.getsockname()[1])
        if reason == "normal":
            client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            client.close()
        watcher.until(type="conn_new", rip="127.0.0.1", rport=port, transport="tcp")
        watcher.until(type="conn_close", rip="127.0.0.1", rport=port, reason=reason)
    node.connect()
    watcher.until(type="conn_new")


def test_a_slow_watcher_loses_lines_and_is_told_how_many(node):
    watcher, client = Watcher(node), node.connect()
    keys, asked = ["%" * 240 + str(number) for number in range(500)], 0
    while asked < 20000 or node.stats()["log_watcher_skipped"] == 0:
        assert client.get_many(keys) == {}
        asked += len(keys)
    stats = node.stats()
    assert stats["log_watcher_sent"] + stats["log_watcher_skipped"] == asked
    seen = lost = 0
    while seen + lost < asked:
        line = watcher.next()
        if line["type"] == "skipped":
            lost += int(line["count"])
        else:
            assert unquote_to_bytes(line["key"]).decode() == keys[(seen + lost) % len(keys)]
            seen += 1
    assert (seen, lost) == (stats["log_watcher_sent"], stats["log_watcher_skipped"])
    client.get("after")
    assert watcher.next()["key"] == "after"


def test_a_stalled_watcher_does_not_keep_the_daemon_from_stopping(node):
    Watcher(node)
    client = node.connect()
    wait_for(lambda: client.get_many(["%" * 240] * 500) == {}
             and "conn_mwrite" in client.stats("conns").values(), "the watcher's socket to fill")
    node.terminate()
    assert not node.running


def test_watchers_are_limited_and_leave_nothing_behind(node):
    watchers = [Watcher(node) for _ in range(WATCHER_LIMIT)]
    client = node.connect()
    assert client.command("watch") == b"WATCHER_TOO_MANY log watcher limit reached"
    assert client.stats()["log_watchers"] == WATCHER_LIMIT
    for watcher in watchers:
        watcher.client.close()
    wait_for(lambda: client.stats()["log_watchers"] == 0, "the watchers to go")
    client.get("unseen")
    watcher = Watcher(node)
    client.get("seen")
    assert pick([watcher.next()], "gid", "key") == [("1", "seen")]


def test_a_watcher_runs_no_more_commands(node):
    client = node.connect()
    watcher = Watcher(node, "mutations\r\nset early 0 0 1\r\nx", client=client)
    client.send("set late 0 0 1\r\nx\r\n")
    client.socket.shutdown(socket.SHUT_WR)
    assert watcher.client.read_to_end() == b""
    assert node.stats()["curr_items"] == 0


def test_it_needs_a_login_and_shows_none(cluster):
    users = cluster.directory / "users"
    users.write_text("alice:sesame\n")
    node = cluster.node("-Y", users)
    first, second = node.connect(), node.connect()
    assert first.command("watch") == b"CLIENT_ERROR unauthenticated"
    assert first.set("auth", "alice sesame") == b"STORED"
    watcher = Watcher(node, "fetchers", "mutations", client=first)
    assert second.set("auth", "alice sesame") == b"STORED"
    second.get("end")
    assert watcher.until(key="end") == []


def test_udp_cannot_watch(cluster):
    port = cluster.port()
    cluster.node("-U", port, port=port)
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        client.settimeout(60)
        client.sendto(struct.pack(">4H", 1, 0, 1, 0) + b"watch\r\n", ("127.0.0.1", port))
        assert client.recv(200)[8:] == b"CLIENT_ERROR watch is not served over UDP\r\n"


def test_each_node_of_a_pair_shows_each_change_once(pair):
    on_master, on_slave = (Watcher(node, "mutations", "deletions") for node in pair)
    master, slave = (node.connect() for node in pair)
    master.set("a", "1")
    pair.wait_equal()
    slave.set("b", "22")
    slave.command("add b 0 0 1\r\nx")
    slave.delete("a")
    master.set("end", "")
    lines = on_master.until(key="end")
    assert pick(lines, "type", "key", "cmd", "status") == [
        ("item_store", "a", "set", "stored"), ("item_store", "b", "set", "stored"),
        ("item_store", "b", "add", "not_stored"), ("deleted", "a", "delete", None)]
    assert int(lines[0]["cfd"]) > 0 and lines[1]["cfd"] == "-1"
    assert pick(on_slave.until(key="end"), "type", "key", "cmd", "size") == [
        ("item_store", "a", "replicate", "1"), ("item_store", "b", "replicate", "2"),
        ("deleted", "a", "replicate", "1")]


def test_the_masters_evictions_are_deletions_on_the_slave(cluster):
    master, slave = cluster.pair(master_flags=["-m", 8], slave_flags=["-m", 32])
    evictions, deletions = Watcher(master, "evictions"), Watcher(slave, "deletions")
    client = master.connect()
    while client.stats()["evictions"] == 0:
        client.set(f"key{client.stats()['total_items']}", "x" * 200000)
    deletions.until(key=evictions.next()["key"], cmd="replicate", size="200000")
