"""--import, from a real memcached and from stand-ins for one that is old, busy or broken."""

import base64
import contextlib
import re
import socket
import socketserver
import threading

import pytest

from support import SANITIZER, MetaClient, wait_for
from support.clients import batches

ITEMS = 10000 if SANITIZER else 100000
YEAR = 365 * 86400
STATS = b"STAT time 1000\r\nEND\r\n"
LISTING = b"key=a exp=-1 la=1\nEND\r\n"


def describe(client, keys):
    """{key: (value, flags, ttl)}"""
    items = {}
    for batch in batches(keys):
        client.send("".join(f"mg {key} v f t\r\n" for key in batch))
        for key in batch:
            reply = client.read_meta()
            if reply.value is not None:
                items[key] = reply.value, int(reply.flags["f"]), int(reply.flags["t"])
    return items


def assert_same(source, target, keys):
    expected, found = describe(source.connect(), keys), describe(target.connect(), keys)
    assert len(expected) == len(found) == len(keys)
    for key, (value, flags, ttl) in expected.items():
        assert found[key][:2] == (value, flags)
        assert found[key][2] == -1 if ttl == -1 else abs(found[key][2] - ttl) < 60


def fill(source, count):
    client = source.connect()
    keys = [f"key{number}" for number in range(count)]
    ttls = (0, 900, 86400, client.stats()["time"] + YEAR)
    for kind, (flags, ttl) in enumerate(zip((0, 7, 65536, 2**32 - 1), ttls)):
        client.set_many({key: key * kind for key in keys[kind::4]}, flags, ttl)
    return keys


@pytest.fixture
def stand_in(cluster):
    """Serves answer(line) for each line of a request, and hangs up when that is None."""

    def start(answer):
        class Handler(socketserver.StreamRequestHandler):
            def handle(self):
                with contextlib.suppress(ConnectionError):
                    for line in self.rfile:
                        if (reply := answer(line)) is None:
                            return
                        self.wfile.write(reply)

        server = socketserver.TCPServer(("127.0.0.1", 0), Handler)
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        cluster.defer(server.server_close)
        cluster.defer(server.shutdown)
        return "{}:{}".format(*server.server_address)

    return start


def scripted(stand_in, *replies):
    remaining = iter(replies)
    return stand_in(lambda _: next(remaining, None))


def failure(cluster, endpoint):
    node = cluster.node("--import", endpoint, wait=False)
    assert node.wait() != 0
    return node.log().splitlines()[-1].partition(f"cannot import from {endpoint}: ")[2]


def test_every_item_of_a_busy_source_reaches_both_nodes(cluster, memcached):
    keys = fill(memcached, ITEMS)
    first = cluster.node("--import", memcached.endpoint, peer_port=cluster.port(), wait=False)
    # Reads move items between memcached's LRU lists, where a walk of those lists misses them.
    reader = memcached.connect()
    wait_for(lambda: reader.get_many(keys[::20]) and (first.accepts() or not first.running))
    assert first.stats()["curr_items"] == ITEMS
    assert f"import: copied {ITEMS} items" in first.log()
    assert_same(memcached, cluster.node(peer=first), keys)


def test_odd_keys_and_values(cluster, memcached):
    values = {"100%+a=b&c": b"", "ключ": b"END\r\nEN\r\n", "k" * 250: b"long key",
              "\x01\x7f\t": bytes(range(256)), "large": bytes(range(250)) * 4000}
    binary_key = base64.b64encode(b"\0 \r\n")
    source = memcached.connect()
    source.set_many(values)
    source.meta_set(binary_key, "binary", "b")
    source.set("stale", "old")
    source.meta("md stale I")
    memcached.connect_binary().set(b" " * 200, "out of reach")
    node = cluster.node("--import", memcached.endpoint)
    client = node.connect()
    assert client.get_many([*values, "stale"]) == values
    assert client.meta("mg", binary_key, "b v").value == b"binary"
    assert "1 items are marked stale" in node.log()
    assert "1 items have binary keys" in node.log()


def test_a_write_on_the_peer_beats_an_imported_item(cluster, memcached):
    running = cluster.node(peer_port=cluster.port())
    running.connect().set("both", "new")
    memcached.connect().set_many({"both": "old", "imported": "old"})
    importer = cluster.node("--import", memcached.endpoint, peer=running)
    for client in (running.connect(), importer.connect()):
        wait_for(lambda: client.get_many(["both", "imported"]) == {"both": b"new",
                                                                   "imported": b"old"})


def test_a_pair_keeps_its_data_through_a_change_of_secret(cluster, pair):
    """The steps of docs/security.md."""
    keys = fill(pair.master, 1000)
    secret = cluster.directory / "secret"
    secret.write_text("a secret of sufficient length")
    pair.slave.terminate()
    pair.slave.command += ["--peer-secret-file", secret, "--import", pair.master.endpoint]
    pair.slave.start()
    pair.master.terminate()
    pair.master.command += ["--peer-secret-file", secret]
    pair.master.start()
    pair.wait_paired()
    assert_same(pair.slave, pair.master, keys)


@pytest.mark.parametrize("flags", [(), ("-M",)], ids=["evicting", "refusing"])
def test_items_that_do_not_fit_are_counted(cluster, memcached, flags):
    source = memcached.connect()
    source.set_many({f"key{number}": "v" * 5000 for number in range(4000)})
    source.set("large", "v" * 600000)
    node = cluster.node("--import", memcached.endpoint, "-m", 8, "-I", "512k", *flags)
    held = node.stats()["curr_items"]
    assert 0 < held < 4000
    assert f"copied {held} items" in node.log()
    assert f"{4000 - held} items did not fit: -m is too small" in node.log()
    assert "1 items did not fit: they are larger than -I" in node.log()


def test_an_old_source_is_listed_again_for_keys_that_moved(cluster, memcached, stand_in):
    keys = fill(memcached, 200)
    real = MetaClient(memcached.address)
    cluster.defer(real.close)
    missed = []

    def answer(line):
        if line.startswith(b"lru_crawler metadump hash"):
            return b"BADCLASS invalid class id\r\n"
        if line.startswith(b"lru_crawler metadump all"):
            real.send("lru_crawler metadump hash\r\n")
            listing = real.read_until(b"\r\n")
            if b"key=key1 " in listing and not missed:
                missed.append("key1")
                return re.sub(rb"key=key1 .*\n", b"", listing)
            return listing
        assert line.startswith((b"get ", b"stats"))
        real.send(line)
        return real.read_until(b"END\r\n")

    node = cluster.node("--import", stand_in(answer))
    assert missed and "may be missed" in node.log() and "copied 200 items" in node.log()
    assert_same(memcached, node, keys)


def test_a_busy_crawler_is_asked_again(cluster, stand_in):
    node = cluster.node("--import", scripted(
        stand_in, STATS, b"BUSY currently processing crawler request\r\n",
        b"ERROR locked try again later\r\n", LISTING, b"VA 2 f5 t-1\r\nhi\r\n"))
    assert node.connect().gets("a")[:2] == (b"hi", 5)


@pytest.mark.parametrize("items", [0, 1])
def test_a_list_that_begins_with_OK_as_since_memcached_1_6_43(cluster, stand_in, items):
    line = b"key=a exp=-1 la=1 cas=2 fetch=no cls=1 size=63 flags=5\n"
    node = cluster.node("--import", scripted(
        stand_in, STATS, b"BUSY currently processing crawler request\r\n",
        b"OK\r\n" + line * items + b"END\r\n", b"VA 2 f5 t-1\r\nhi\r\n"))
    assert f"copied {items} items" in node.log()
    assert [item[:2] for item in node.connect().gets_many("a").values()] == [(b"hi", 5)] * items


def test_an_item_that_went_after_the_listing_is_counted(cluster, stand_in):
    node = cluster.node("--import", scripted(stand_in, STATS, LISTING, b"EN\r\n"))
    assert "1 items expired or were removed" in node.log()


def test_an_unreachable_source(cluster):
    assert failure(cluster, f"127.0.0.1:{cluster.port()}") == "Connection refused"


def test_a_source_that_forbids_dumps(cluster):
    assert failure(cluster, cluster.memcached("-X").endpoint) == (
        'it answered "ERROR metadump not allowed" to lru_crawler metadump')


def test_a_source_that_wants_a_password(cluster):
    (cluster.directory / "users").write_text("user:password\n")
    assert failure(cluster, cluster.memcached("-Y", cluster.directory / "users").endpoint) == (
        'it answered "CLIENT_ERROR unauthenticated" to stats')


BROKEN_SOURCES = {
    "closed the connection": [STATS, LISTING[:-5] + b"key=b exp=-1\nEND\r\n", b"VA 9 f0 t-1\r\nab"],
    '"\\x1b[0m" to stats': [b"\x1b[0m\r\n"],
    "stats do not end": [b"STAT a b\r\n" * 2000],
    "more than 2048 bytes": [STATS, b"key=" + b"k" * 5000],
    "to lru_crawler metadump": [STATS, b"key=" + b"k" * 251 + b" exp=-1\n"],
    '"VA -1 f0 t5"': [STATS, LISTING, b"VA -1 f0 t5\r\n"],
    '"VA 99999999999 f0 t5"': [STATS, LISTING, b"VA 99999999999 f0 t5\r\n"],
    '"surplus"': [STATS, LISTING, b"VA 1 f0 t5\r\nxsurplus\r\n"],
}


@pytest.mark.parametrize("cause", BROKEN_SOURCES)
def test_a_broken_source(cluster, stand_in, cause):
    assert cause in failure(cluster, scripted(stand_in, *BROKEN_SOURCES[cause]))


@pytest.mark.plain_only
def test_a_silent_source(cluster, memcached):
    memcached.freeze()
    assert failure(cluster, memcached.endpoint) == "no answer for 10 seconds"


def test_sigterm_ends_an_import(cluster):
    with socket.create_server(("127.0.0.1", 0)) as source:
        source.settimeout(60)
        node = cluster.node("--import", "{}:{}".format(*source.getsockname()), wait=False)
        with source.accept()[0]:
            assert node.terminate() == 0
    assert "import: interrupted" in node.log()
