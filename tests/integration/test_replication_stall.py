"""A node is stopped for a while, as in a paused virtual machine, and comes back."""

import time

import pytest

from support import SANITIZER, wait_for
from support.links import (NOTICE_SILENCE, SHORT_TIMEOUT, NetworkLink, ProxiedLink, drop_flag,
                           each_side, from_side, start_pair, wait_alone, wait_roles)
from support.workloads import assert_converge, assert_holds, delete_many, fill

pytestmark = pytest.mark.concurrent

BUFFER = 4 << 20


def assert_idle(node):
    before = node.cpu_seconds()
    time.sleep(1)
    assert node.cpu_seconds() - before < 0.2


@pytest.mark.parametrize("declared_gone", [False, True], ids=["still linked", "declared gone"])
def test_a_stopped_slave_costs_bounded_memory_and_catches_up(cluster, declared_gone):
    flags = NOTICE_SILENCE if declared_gone else ()
    pair = master, slave = cluster.pair("--replication-buffer", BUFFER, *flags)
    items = fill(master, "key", 1000, 2000) | fill(master, "doomed", 500)
    pair.wait_equal()
    resident, room = master.resident_bytes(), master.stats()["repcached_qi_free"]

    slave.freeze()
    for size in range(2001, 2002 + 10 * BUFFER // 2_000_000):
        items |= fill(master, "key", 1000, size)
        # One value, or one shard of the scan that follows an overflow, may go beyond the buffer.
        assert master.replication()["buffer_bytes"] <= BUFFER + (1 << 20)
    doomed = [key for key in items if key.startswith("doomed")]
    delete_many(master, doomed)
    if declared_gone:
        wait_alone(master)
    else:
        stats = master.replication()
        assert stats["overflows"] > 0 and stats["lag_ms"] > 0
        assert master.stats()["repcached_qi_free"] < room
    assert_idle(master)
    if not SANITIZER:
        assert master.resident_bytes(peak=True) - resident < 3 * BUFFER

    slave.resume()
    assert_converge(pair, items | dict.fromkeys(doomed))
    wait_roles(master, slave)
    wait_for(lambda: master.stats()["repcached_qi_free"] == room, "an empty queue")
    master.wait_replication(lag_ms=0, removal_bytes=0)


@each_side
def test_a_node_that_was_stopped_past_the_timeout_never_serves_the_old_value(cluster, side):
    pair = cluster.pair(*NOTICE_SILENCE)
    stopped, other = from_side(pair, side)
    old = fill(pair.slave, "key", 2000)
    readers = [stopped.connect() for _ in range(8)]
    for reader in readers:
        assert reader.get("key:0") == old["key:0"]

    stopped.freeze()
    wait_alone(other)
    new = fill(other, "key", 2000, 50) | {"key:1": None}
    delete_many(other, ["key:1"])
    readers.append(stopped.connect())  # this one waits in the listen queue
    for reader in readers:
        reader.send("get key:0 key:1\r\n")
    stopped.resume()
    for reader in readers:
        assert {key: item.value for key, item in reader.read_items().items()} == {
            b"key:0": new["key:0"]}
    assert_holds(stopped, new)
    wait_roles(other, stopped)


@each_side
def test_what_a_client_left_behind_on_a_stopped_node_does_not_overwrite_its_later_writes(
        cluster, side):
    pair = cluster.pair(*NOTICE_SILENCE)
    stopped, other = from_side(pair, side)
    impatient, patient = stopped.connect(), stopped.connect()
    assert impatient.set("count", "0") == patient.set("key", "first") == b"STORED"
    wait_for(lambda: other.connect().get("key") == b"first", "the write on the peer")

    stopped.freeze()
    for client in (impatient, stopped.connect()):  # the second waits in the listen queue
        client.send("set key 0 0 3\r\nold\r\nincr count 1\r\n")
        client.close()
    patient.send("incr count 10\r\n")
    wait_alone(other)
    assert other.connect().set("key", "new") == b"STORED"
    assert other.connect().command("incr", "count", 1) == b"1"

    stopped.resume()
    assert patient.read_line() == b"11"
    assert patient.get("key") == b"new"
    assert_converge(pair, {"key": b"new", "count": b"11"})


@pytest.mark.root
def test_a_stopped_host_that_cannot_dial_is_found_before_it_serves_again(cluster):
    link = NetworkLink(cluster)
    master, slave = link.pair
    drop_flag(master, "-x", 1)
    start_pair(link.pair)
    reader = master.connect()
    fill(slave, "key", 10)

    link.cut()
    master.freeze()
    wait_alone(slave)
    new = fill(slave, "key", 10, 50)
    link.heal()
    master.resume()
    assert reader.get("key:0") == new["key:0"]


def test_a_master_with_a_full_buffer_notices_at_once_that_its_slave_has_died(cluster):
    master, slave = cluster.pair("--replication-buffer", "1m", "--peer-timeout", 600)
    slave.freeze()
    fill(master, "key", 100, 300_000)
    assert master.replication()["overflows"] > 0
    slave.kill()
    wait_alone(master)


def test_a_node_that_was_stopped_serves_again_when_its_peer_is_out_of_reach(cluster):
    link = ProxiedLink(cluster, *NOTICE_SILENCE)
    master, slave = start_pair(link.pair)
    items = fill(slave, "key", 100)
    master.freeze()
    wait_alone(slave)
    link.cut()
    master.resume()
    assert_holds(master, items)
    items |= fill(master, "one", 10) | fill(slave, "other", 10)
    link.heal()
    assert_converge(link.pair, items)


def test_an_idle_pair_stays_paired_and_uses_no_processor(cluster):
    pair = cluster.pair(*NOTICE_SILENCE)
    assert_idle(pair.master)
    assert_idle(pair.slave)
    time.sleep(SHORT_TIMEOUT)
    for node in pair:
        assert node.replication()["links"] == 1
    wait_roles(*pair)
