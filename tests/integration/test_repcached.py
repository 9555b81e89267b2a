"""Migration from repcached, against a mock that speaks the stream recorded from repcached 2.3.1."""

import contextlib
import socket
import threading
import time

import pytest

from support import PATIENCE, SANITIZER, Connection, Item, wait_for

ITEMS = 10000 if SANITIZER else 100000
END_OF_COPY = b"marugoto_end\r\n"


def record(key, value, flags=0, expires_at=0, token=1):
    return b"rep %b %d %d %d %d\r\n%b\r\n" % (key.encode(), flags, expires_at, len(value), token,
                                              value)


class Repcached:
    """A master. It sends its copy to the first node that dials, and notes what that node sends."""

    def __init__(self, port, copy):
        self.port = port
        self.endpoint = f"127.0.0.1:{port}"
        self.items = {}  # key: (value, flags, Unix expiry)
        self.lines = []
        self._listener = socket.create_server(("127.0.0.1", port))
        self._listener.settimeout(PATIENCE)
        self._link = None
        self._copy_sent = threading.Event()
        self._thread = threading.Thread(target=self._serve, args=(copy,))
        self._thread.start()

    def _serve(self, copy):
        with contextlib.suppress(OSError):
            with self._listener:
                self._link = Connection(self._listener.accept()[0])
            self._link.send(copy)
            self._copy_sent.set()
            while True:
                self._take(self._link.read_until(b"\n").split())

    def _take(self, words):
        if words[:1] == [b"rep"]:
            _, key, flags, expires_at, length, _ = words
            self.items[key] = self._link.read_value(int(length)), int(flags), int(expires_at)
        elif words[:1] == [b"delete"]:
            self.items.pop(words[1], None)
        self.lines.append(words)

    def send(self, data):
        assert self._copy_sent.wait(PATIENCE)
        self._link.send(data)

    def stop(self):
        with contextlib.suppress(OSError):
            (self._link.socket if self._link else self._listener).shutdown(socket.SHUT_RDWR)
        self._thread.join()
        if self._link:
            self._link.close()


@pytest.fixture
def join(cluster):
    """Starts a mock with this copy, and a node that points at it."""

    def start(copy, *flags, **options):
        old = Repcached(cluster.port(), copy)
        cluster.defer(old.stop)
        return old, cluster.node("-x", old.endpoint, *flags, peer_port=cluster.port(), **options)

    return start


def test_every_item_outlives_repcached_and_reaches_the_next_node(cluster, join):
    items = {f"key{number}": Item(b"value\r\n%d" % number, number, number + 1)
             for number in range(ITEMS)}
    old, node = join(b"".join(record(key, item.value, item.flags, token=item.cas)
                              for key, item in items.items()) + END_OF_COPY)
    assert node.stats()["curr_items"] == ITEMS
    assert node.replication()["state"] == "repcached"
    old.stop()
    node.wait_replication(role="master", state="alone", promotions=1)
    assert cluster.node(peer=node).connect().gets_many(items) == items


@pytest.mark.concurrent
def test_the_recorded_stream(join):
    now = int(time.time())
    old, node = join(b"rep b 0 %d 2 2\r\nhi\r\nrep a 7 0 3 1\r\nabc\r\n" % (now + 500)
                     + record("expired", b"x", expires_at=now - 5) + END_OF_COPY)
    client = node.connect()
    assert client.gets_many(["a", "b", "expired"]) == {"a": (b"abc", 7, 1), "b": (b"hi", 0, 2)}
    assert 400 < int(client.meta("mg b t").flags["t"]) <= 501

    old.send(b"delete b\r\n" + record("a", b"changed", token=3))
    wait_for(lambda: client.get_many("ab") == {"a": b"changed"})
    old.send(b"flush_all %d\r\n" % (now + 500) + record("c", b"seen"))
    wait_for(lambda: client.get("c"))
    assert client.get("a") == b"changed"
    old.send(b"flush_all \r\n" + record("d", b"after"))
    wait_for(lambda: client.get_many("acd") == {"d": b"after"})
    assert [words[0] for words in old.lines] == [b"twincached"], "nothing may be echoed"


@pytest.mark.concurrent
def test_changes_made_here_reach_repcached(join):
    old, node = join(record("counter", b"41") + record("doomed", b"x") + END_OF_COPY)
    client = node.connect()
    client.set("doomed", "y")
    client.delete("doomed")
    client.set("new", "value", 9)
    client.set("large", "v" * 100000)
    client.incr("counter")
    client.touch("new", 500)
    wait_for(lambda: old.items.get(b"new", (0, 0, 0))[2])
    assert abs(old.items[b"new"][2] - 500 - time.time()) < 100
    assert {key: item[:2] for key, item in old.items.items()} == {
        b"new": (b"value", 9), b"large": (b"v" * 100000, 0), b"counter": (b"42", 0)}
    client.command("flush_all")
    wait_for(lambda: old.lines[-1] == [b"flush_all"])


def test_an_empty_and_quiet_repcached_is_not_taken_for_dead(join):
    old, node = join(END_OF_COPY, "--peer-timeout", 1)
    started = node.stats()["uptime"]
    wait_for(lambda: node.stats()["uptime"] >= started + 3)
    old.send(record("late", b"value"))
    client = node.connect()
    wait_for(lambda: client.get("late") == b"value")


def test_a_copy_cut_short_leaves_what_arrived(join):
    old, node = join(record("whole", b"value") + record("half", b"value")[:-4], wait=False)
    old.send(b"")
    node.wait_log("repcached")
    old.stop()
    assert node.wait_ready().connect().get_many(["whole", "half"]) == {"whole": b"value"}


def test_an_item_above_the_size_limit_leaves_no_old_value(join):
    _, node = join(record("key", b"old") + record("key", b"v" * 2000000) + record("next", b"value")
                   + END_OF_COPY)
    assert node.connect().get_many(["key", "next"]) == {"next": b"value"}


def test_refused_when_a_secret_is_set(cluster, join):
    secret = cluster.directory / "secret"
    secret.write_text("a secret of sufficient length")
    old, node = join(record("key", b"value") + END_OF_COPY, "--peer-secret-file", secret)
    node.wait_log("it is a repcached, which cannot use --peer-secret-file")
    node.wait_log("serving alone, with 0 items")
    client = node.connect()
    assert client.set("private", "value") == b"STORED"
    assert client.get("key") is None
    assert node.replication()["connected"] == 0
    old.stop()
    assert old.items == {}


def test_a_repcached_that_still_has_its_slave_is_named_as_a_cause(cluster):
    node = cluster.node("-x", f"127.0.0.1:{cluster.port()}", peer_port=cluster.port())
    assert "serving alone, with 0 items" in node.log()
    assert "a repcached does not listen while it has a slave" in node.log()
    assert node.replication()["state"] == "alone"


def test_a_repcached_that_dials_is_told_of_in_the_log(cluster):
    node = cluster.node("--peer-timeout", 1, peer_port=cluster.port())
    node.connect().set("key", "value")
    with Connection(("127.0.0.1", node.peer_port)) as old:
        assert b"key" not in old.read_to_end()
    node.wait_log("migration goes one way")


def test_a_value_that_repcached_might_not_store_travels_as_a_delete(join):
    old, node = join(END_OF_COPY, "-I", "2m")
    client = node.connect()
    values = {"fits": b"v" * 1_000_000, "set": b"\r\nflush_all\r\n".ljust(1_000_001)}
    client.set_many({"set": "old", "grown": values["fits"]} | values)
    assert client.store("append", "grown", "v") == b"STORED"
    assert client.touch("set", 500) == b"TOUCHED"
    client.set("last", "")
    wait_for(lambda: b"last" in old.items)
    assert {key: item[0] for key, item in old.items.items()} == {b"fits": values["fits"],
                                                                 b"last": b""}
    assert client.get_many(values) == values


def records(values, first_token=1):
    return b"".join(record(key, value, token=token)
                    for token, (key, value) in enumerate(values.items(), first_token))


def part(old, node):
    """Ends the link, once the node has seen all that it wrote leave."""
    client = node.connect()
    token = b"%d" % len(old.lines)
    client.set("ping", token)
    wait_for(lambda: old.items.get(b"ping", [None])[0] == token)
    old.send(record("pong", token))
    wait_for(lambda: client.get("pong") == token)
    old.stop()
    node.wait_replication(role="master", state="alone")


def come_back(cluster, old, node, copy):
    again = Repcached(old.port, copy + END_OF_COPY)
    cluster.defer(again.stop)
    node.wait_replication(role="master", state="repcached")
    return again


@pytest.mark.concurrent
def test_a_later_copy_drops_what_repcached_deleted_and_spares_later_writes(cluster, join):
    values = dict.fromkeys(["kept", "changed", "deleted", "ours", "removed_here", "later"], b"old")
    old, node = join(records(values) + END_OF_COPY, "-I", "2m")
    client = node.connect()
    never_there = {"large": b"v" * 1_000_001}
    client.set_many({"sent_then_deleted": "x"} | never_there)
    client.meta_set("ACA=", "binary", "b")
    part(old, node)
    client.set_many({"ours": "new", "alone": "new"})
    client.delete("removed_here")

    copy = record("kept", b"old", token=1) + record("changed", b"new", token=9)
    old = come_back(cluster, old, node, copy + records(dict(list(values.items())[3:]), 4))
    keys = [*values, *never_there, "sent_then_deleted", "alone"]
    expected = {"kept": b"old", "changed": b"new", "ours": b"new", "alone": b"new"} | never_there
    assert client.get_many(keys) == expected | {"later": b"old"}
    assert client.meta("mg ACA= b v").value == b"binary"

    part(old, node)
    come_back(cluster, old, node, copy)
    assert client.get_many(keys) == expected


def test_a_later_copy_with_nothing_but_new_values_drops_the_rest(cluster, join):
    old, node = join(END_OF_COPY + records({"a": b"old", "b": b"old"}), "--peer-timeout", 60)
    part(old, node)
    come_back(cluster, old, node, record("a", b"newer", token=100))
    assert node.connect().get_many("ab") == {"a": b"newer"}


@pytest.mark.parametrize("written", [{}, {"key0": b"old", "new": b"x", "key2": b"fresh"}],
                         ids=["empty", "written to since"])
def test_a_repcached_that_restarts_takes_neither_the_role_nor_the_items(cluster, join, written):
    values = {f"key{number}": b"old" for number in range(20)}
    old, node = join(records(values) + END_OF_COPY)
    part(old, node)
    old = come_back(cluster, old, node, records(written))
    assert "migration goes one way" in node.log()
    assert node.connect().get_many([*values, "new"]) == values | written

    part(old, node)  # a later overflow says nothing of the items that it never had
    come_back(cluster, old, node, records(written))
    assert node.connect().get_many([*values, "new"]) == values | written
