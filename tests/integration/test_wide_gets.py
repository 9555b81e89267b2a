"""A multi-get whose line is too long to hold: its keys are answered as they arrive."""

import pytest

from support import SANITIZER, in_parallel
from support.certificates import connect_tls, tls_flags

MEGABYTE = 1 << 20
KEY = b"k" * 250
VALUE = b"v" * 1000
HIT = b"VALUE %b 0 1000\r\n%b\r\n" % (KEY, VALUE)


def keys_of(megabytes, key=KEY):
    return (b" " + key) * (megabytes * MEGABYTE // 251)


def read_hits(client, count):
    for _ in range(count):
        assert client.read(len(HIT)) == HIT
    assert client.read_line() == b"END"


@pytest.mark.parametrize("verb", [b"get", b"gets", b"gat 500", b"gats 500"])
def test_a_line_of_14_megabytes_is_answered_as_memcached_answers_it(node, memcached, verb):
    def ask(server):
        client = server.connect()
        client.set_many({"first": "1", "last": "2"}, 7)
        client.send(verb + b" first" + keys_of(14) + b" last \r\n")
        return {key: item[:2] for key, item in client.read_items().items()}, client.command("mn")

    ours = ask(node)
    assert ours == ({b"first": (b"1", 7), b"last": (b"2", 7)}, b"MN")
    if not verb.startswith(b"gat"):
        assert ours == ask(memcached)


def test_keys_are_answered_before_the_line_ends_and_are_not_held(node):
    client = node.connect()
    client.set(KEY, VALUE)
    before = node.resident_bytes(peak=True)
    misses = keys_of(1, b"m" * 250)
    client.send(b"get")
    for _ in range(10 if SANITIZER else 100):
        client.send(misses + b" " + KEY + b" ")
        assert client.read(len(HIT)) == HIT
    client.send(b"\r\n")
    assert client.read_line() == b"END"
    assert SANITIZER or node.resident_bytes(peak=True) - before < 4 * MEGABYTE


@pytest.mark.concurrent
@pytest.mark.parametrize("tls", [False, True], ids=["plain", "TLS"])
def test_a_client_may_send_everything_before_it_reads(cluster, keys, tls):
    node = cluster.node(*tls_flags(keys) * tls)
    line = keys_of(14)
    with connect_tls(node, keys) if tls else node.connect() as client:
        client.set(KEY, VALUE)
        client.send(b"get" + line + b"\r\nset after 0 0 100000\r\n" + b"a" * 100000 + b"\r\n")
        read_hits(client, len(line) // 251)
        assert client.read_line() == b"STORED"
        assert client.get("after") == b"a" * 100000


@pytest.mark.concurrent
def test_a_slave_forwards_a_wide_gat(pair):
    client, line = pair.slave.connect(), keys_of(1)
    client.set(KEY, VALUE)
    in_parallel(lambda: client.send(b"gat 500" + line + b"\r\n"),
                lambda: read_hits(client, len(line) // 251))
    assert 0 < int(pair.master.connect().meta("mg", KEY, "t").flags["t"]) <= 500


@pytest.mark.plain_only
def test_a_client_that_never_reads_is_closed_and_makes_room_for_the_next(node):
    client, line = node.connect(), keys_of(20)
    client.set(KEY, VALUE)
    before = node.resident_bytes(peak=True)
    client.send(b"get")
    with pytest.raises(ConnectionError):
        for _ in range(10):
            client.send(line)
    assert "does not read the replies to a wide get" in node.log()
    assert node.resident_bytes(peak=True) - before < 80 * MEGABYTE
    client = node.connect()
    client.send(b"get" + line + b"\r\n")
    read_hits(client, len(line) // 251)
