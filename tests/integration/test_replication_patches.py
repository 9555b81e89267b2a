"""A change that keeps an item's value crosses the link without it."""
import random

import pytest
from support import wait_for

pytestmark = pytest.mark.concurrent


def link_bytes(pair):
    pair.wait_equal()
    stats = pair.master.replication()
    return stats["bytes_sent"] + stats["bytes_received"]


@pytest.mark.parametrize("size", [2000, 15_990, 1_000_000])
@pytest.mark.parametrize("role", ["master", "slave"])
def test_touches_and_appends_do_not_send_the_value(pair, role, size):
    value, client = random.Random(size).randbytes(size), getattr(pair, role).connect()
    assert client.set("login", value, 7, 600) == b"STORED"
    before = link_bytes(pair)
    for turn in range(20):
        assert client.touch("login", 700 + turn) == b"TOUCHED"
        assert client.store("append", "login", b"tail %d" % turn) == b"STORED"
        assert client.store("prepend", "login", b"head %d" % turn) == b"STORED"
        value = b"head %d%stail %d" % (turn, value, turn)
        client.send(b"gat 800 login\r\n")
        assert client.read_items()[b"login"].value == value
    # Heartbeats count too, so the bound is one that only whole values would pass.
    assert link_bytes(pair) - before < 80 * min(size, 20_000) / 2
    assert [node.connect().get("login") for node in pair] == [value, value]


def test_a_slave_that_lacks_the_item_still_answers_a_gat(cluster):
    pair = master, slave = cluster.pair(start=False)
    master.start()
    slave.command += ["-I", "4k"]
    slave.start()
    value, client = b"v" * 10_000, slave.connect()
    assert master.connect().set("login", value) == b"STORED"
    assert master.connect().touch("login", 600) == b"TOUCHED"
    client.send(b"gat 800 login\r\n")
    assert client.read_items()[b"login"].value == value
    wait_for(lambda: pair.master.replication()["lag_ms"] == 0, "the slave to catch up")
    assert client.get("login") is None
