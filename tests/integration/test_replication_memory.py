"""Memory is full, and the two nodes may have different limits."""

import pytest

from support import wait_for
from support.links import drop_flag, each_side, from_side, start_pair, wait_alone, wait_roles
from support.workloads import fill, present, read, wait_delivered


@each_side
@pytest.mark.concurrent
def test_keys_that_are_read_on_one_node_stay_cached_on_the_other(cluster, side):
    pair = cluster.pair("-m", 8)
    read_node, other = from_side(pair, side)
    hot, unread = fill(pair.slave, "hot", 1000, 1000), fill(pair.slave, "unread", 1000, 1000)
    for turn in range(50):
        read(read_node, hot)
        fill(pair.master, f"cold-{turn}", 500, 1000)
        wait_delivered(*pair)
    read_node.kill()
    wait_alone(other)
    assert len(read(other, hot)) >= 0.95 * len(hot)
    assert len(read(other, unread)) <= 0.5 * len(unread), "the churn evicts what nobody reads"


def test_a_slave_with_more_memory_drops_what_the_master_evicts(cluster):
    pair = cluster.pair(master_flags=("-m", 4), slave_flags=("-m", 64))
    items = fill(pair.master, "key", 12_000, 1000)
    wait_delivered(*pair)
    kept = present(pair.master, items)
    assert 0 < len(kept) < len(items)
    assert present(pair.slave, items) == kept


def unequal_pair(cluster, side, *flags):
    """Without -v, so that the log has only warnings."""
    pair = cluster.pair(start=False, **{f"{('master', 'slave')[side]}_flags": flags})
    for node in pair:
        drop_flag(node, "-v")
    return start_pair(pair)


def assert_warned_and_linked(pair, side, flag):
    wait_for(lambda: f" {flag}" in pair[1 - side].log(), f"a warning that names {flag}")
    wait_roles(*pair)
    assert [node.replication()["links"] for node in pair] == [1, 1]


@each_side
@pytest.mark.parametrize("flags", [("-m", 4), ("-m", 4, "-M")], ids=["-m", "-M"])
def test_a_peer_with_less_memory_holds_no_stale_value(cluster, side, flags):
    pair = unequal_pair(cluster, side, *flags)
    old = fill(pair.master, "key", 6000, 100)
    client = pair.master.connect()
    value = b"new".ljust(2000)
    client.send(b"".join(b"set %b 0 0 2000 noreply\r\n%b\r\n" % (key.encode(), value)
                         for key in old))
    assert client.meta("mn").status == "MN"
    wait_for(lambda: set(read(pair.slave, old).values()) == {value}, "every old value to go")
    assert set(read(pair.master, old).values()) == {value}
    assert len(read(pair[side], old)) < len(old)
    assert_warned_and_linked(pair, side, "-M" if "-M" in flags else "-m")


@each_side
def test_a_peer_with_a_smaller_item_limit_holds_no_stale_value(cluster, side):
    pair = unequal_pair(cluster, side, "-I", "64k")
    small, large = from_side(pair, side)
    fill(pair.slave, "key", 2)
    client = large.connect()
    replies = client.set("key:0", b"x" * 100_000), client.store("append", "key:1", b"x" * 100_000)
    wait_delivered(*pair)
    assert read(small, ["key:0"]) == {}
    assert read(large, ["key:0"]) == ({"key:0": b"x" * 100_000} if replies[0] == b"STORED" else {})
    assert read(small, ["key:1"]) in ({}, read(large, ["key:1"]))
    assert_warned_and_linked(pair, side, "-I")


def test_equal_nodes_on_loopback_warn_of_nothing(cluster):
    pair = unequal_pair(cluster, 0)
    wait_delivered(*pair)
    assert [node.log() for node in pair] == ["", ""]


def test_a_node_that_never_had_a_peer_spends_little_on_remembering_evictions(cluster):
    node = cluster.node("-m", 2, peer_port=cluster.port())
    fill(node, "a-key-of-some-length", 80_000, 50)
    assert node.stats()["evictions"] > 50_000
    assert 0 < node.replication()["removal_bytes"] < 1.1 * (1 << 20)
