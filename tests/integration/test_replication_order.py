"""While two nodes are paired, their writes have one order and their data is the same."""

import threading

import pytest

from support import in_parallel, wait_for
from support.links import ProxiedLink, each_side, from_side, start_pair
from support.workloads import (Churn, assert_converge, assert_holds, assert_identical,
                               assert_unanswered, fill, make_items)

pytestmark = pytest.mark.concurrent


def on_both(pair, work):
    """Runs work(client, side, meet) on both nodes at once. meet() waits for the other side."""
    barrier = threading.Barrier(2)

    def run(side):
        try:
            return work(pair[side].connect(), side, barrier.wait)
        except Exception:
            barrier.abort()
            raise

    return in_parallel(lambda: run(0), lambda: run(1))


def test_increments_on_both_nodes_add_up(pair):
    def count(client, _, meet):
        numbers = []
        for _ in range(500):
            meet()
            client.send("incr counter 1\r\n" * 10)
            numbers += [int(client.read_line()) for _ in range(10)]
        return numbers

    assert pair.master.connect().set("counter", 0) == b"STORED"
    one, other = on_both(pair, count)
    assert sorted(one + other) == list(range(1, 10001))
    assert_converge(pair, {"counter": b"10000"})


def test_each_race_to_add_has_one_winner(pair):
    keys = [f"lock:{number}" for number in range(1000)]

    def race(client, side, meet):
        replies = []
        for key in keys:
            meet()
            replies.append(client.add(key, side))
        return replies

    races = list(zip(*on_both(pair, race)))
    assert all(sorted(replies) == [b"NOT_STORED", b"STORED"] for replies in races)
    assert_converge(pair, {key: b"%d" % replies.index(b"STORED")
                           for key, replies in zip(keys, races)})


def test_a_token_from_either_node_lets_one_cas_through(pair):
    def race(client, side, meet):
        wins = 0
        for turn in range(200):
            item = wait_for(lambda: (item := client.gets("turn")).value == b"%d" % turn and item)
            meet()
            wins += client.cas("turn", turn + 1, item.cas) == b"STORED"
        return wins

    assert pair.slave.connect().set("turn", 0) == b"STORED"
    assert sum(on_both(pair, race)) == 200
    assert_converge(pair, {"turn": b"200"})


def test_crossing_writes_leave_both_nodes_equal(pair):
    keys = list(make_items("key", 200))
    with Churn(pair.master, keys, 1, pause=0) as one, Churn(pair.slave, keys, 2, pause=0) as other:
        one.wait_progress(100)
        other.wait_progress(100)
    assert_identical(*pair, keys)
    assert pair.master.digest()["items"] > 0


def test_a_write_that_the_slave_acknowledged_is_on_both_nodes(pair):
    on_master, on_slave = (node.connect() for node in pair)
    for number in range(300):
        assert on_slave.set("key", number) == b"STORED"
        assert on_master.get("key") == on_slave.get("key") == b"%d" % number


@pytest.mark.parametrize("write, answer", [
    ("set key 0 0 3\r\nnew", b"STORED\r\nVALUE key 0 3\r\nnew\r\n"),
    ("set key 0 0 3 noreply\r\nnew", b"VALUE key 0 3\r\nnew\r\n"),
    ("ms key 3 q\r\nnew", b"VALUE key 0 3\r\nnew\r\n"),
    ("incr key 1 noreply", b"VALUE key 0 1\r\n2\r\n"),
    ("delete key noreply", b""),
    ("touch key -1 noreply", b""),
    ("flush_all noreply", b""),
], ids=["set", "set noreply", "ms q", "incr", "delete", "touch", "flush_all"])
def test_a_pipelined_read_waits_for_the_forwarded_write_before_it(cluster, write, answer):
    link = ProxiedLink(cluster, "-t", 1)
    slave = start_pair(link.pair).slave
    client = slave.connect()
    assert client.set("key", 1) == b"STORED"
    link.from_master.stall()
    client.send(f"{write}\r\nget key\r\n")
    assert_unanswered(client)
    assert slave.connect().get("key") == b"1", "the worker's other clients carry on"
    link.release()
    assert client.read_until(b"END\r\n") == answer + b"END\r\n"


def test_reads_and_writes_in_a_long_pipeline_to_the_slave_keep_their_order(pair):
    client = pair.slave.connect()
    numbers = range(1000, 3000)
    client.send("".join(f"set key 0 0 4 noreply\r\n{number}\r\nget key\r\nincr key 1\r\n"
                        for number in numbers))
    for number in numbers:
        assert client.read_items()[b"key"].value == b"%d" % number
        assert client.read_line() == b"%d" % (number + 1)


def test_writes_of_a_client_that_hangs_up_on_the_slave_take_effect(pair):
    with pair.slave.connect() as client:
        assert client.set("counter", 0) == b"STORED"
        client.send("incr counter 1 noreply\r\n" * 2000)
    for node in pair:
        reader = node.connect()
        wait_for(lambda: reader.get("counter") == b"2000", "all of the increments")


@each_side
def test_a_set_that_is_too_large_removes_the_key_on_both_nodes(pair, side):
    node, _ = from_side(pair, side)
    [key] = fill(pair.slave, "key", 1)
    client = node.connect()
    assert client.set(key, b"x" * (2 << 20)) == b"SERVER_ERROR object too large for cache"
    assert_holds(node, {key: None})
    assert_converge(pair, {key: None})
