"""The full copy that a joining node takes: under writes, slow, and broken off."""

import re
import time

import pytest

from support import SANITIZER, wait_for
from support.links import (NOTICE_SILENCE, SHORT_TIMEOUT, ProxiedLink, each_link, wait_alone,
                           wait_roles)
from support.workloads import (Churn, assert_converge, assert_holds, assert_identical, fill,
                               make_items, read)

pytestmark = pytest.mark.concurrent

MEGABYTE = 1 << 20


def test_a_node_joins_a_million_items_under_writes_and_ends_identical(cluster):
    count = 50_000 if SANITIZER else 1_000_000
    master, slave = cluster.pair("-m", 1024, start=False)
    keys = [f"key:{number}" for number in range(count)]
    client = master.start().connect()
    for start in range(0, count, 10_000):
        ttl = start % 30_000  # a third of the items never expire
        client.send("".join(f"set {key} {flags} {ttl} {len(key)} noreply\r\n{key}\r\n"
                            for flags, key in enumerate(keys[start:start + 10_000], start)))
    assert client.stats()["curr_items"] == count

    changing = keys[::10] + list(make_items("new", count // 10))
    with Churn(master, changing, pause=0.001) as churn:
        churn.wait_progress()
        assert_holds(slave.start(), {key: key.encode() for key in keys[1::100]})
        churn.wait_progress()
    wait_roles(master, slave)
    assert_identical(master, slave, keys + changing[count // 10:])
    assert_holds(slave, churn.items)
    assert slave.replication()["copy_items_received"] >= count * 0.9
    assert master.stats()["evictions"] == 0


def test_a_copy_that_outlasts_several_timeouts_shows_its_progress_and_ends(cluster):
    link = ProxiedLink(cluster, *NOTICE_SILENCE)
    master, slave = link.pair
    items = fill(master.start(), "key", 5000, 4000)
    link.from_master.rate = 20_000_000 // (3 * SHORT_TIMEOUT)
    slave.start(wait=False)
    master.wait_replication(state="copying")
    with Churn(master, list(items)[:100], pause=0.05) as churn:
        churn.wait_progress()
        wait_for(lambda: 0 < master.replication()["copy_percent"] < 100, "progress in the stats")
        slave.wait_ready()
        assert link.from_master.passed >= 20_000_000
    assert_converge(link.pair, items | churn.items)
    for node in link.pair:
        assert node.replication()["links"] == 1
        progress = [int(percent) for percent in re.findall(r"(\d+)%", node.log())]
        assert progress and progress == sorted(progress) and progress[0] < 100


def test_a_copy_ends_with_a_tiny_buffer_under_steady_writes(cluster):
    pair = master, slave = cluster.pair("--replication-buffer", "16k", start=False)
    items = fill(master.start(), "key", 50_000)
    with Churn(master, list(items)[:5000], size=1000, pause=0) as churn:
        churn.wait_progress()
        slave.start()
        churn.wait_progress(50)
    assert_converge(pair, items | churn.items)
    assert master.replication()["links"] == 1


def test_a_value_larger_than_the_buffer_is_sent_once(cluster):
    link = ProxiedLink(cluster, "--replication-buffer", "16k")
    master, slave = link.pair
    items = fill(master.start(), "copied", 1, 900_000)
    assert_holds(slave.start(), items)
    for node, name in ((master, "streamed"), (slave, "forwarded")):
        items |= fill(node, name, 1, 900_000)
        assert_converge(link.pair, items)
    assert link.from_master.passed < 4 * 900_000
    assert master.replication()["links"] == 1


def begin_copy(link):
    """Starts a copy of 10 MB, of which the test lets a fifth through."""
    master, slave = link.pair
    items = fill(master.start(), "key", 2500, 4000)
    link.from_master.stall(after=2 * MEGABYTE)
    slave.start(wait=False)
    wait_for(lambda: link.from_master.stalled, "the start of the copy")
    return items


def assert_serves_a_part(node, items):
    part = read(node.wait_ready(), items)
    assert 0 < len(part) < len(items)
    assert part.items() <= items.items()
    wait_alone(node)
    return part


def test_the_client_port_stays_closed_until_the_copy_is_complete(cluster):
    link = ProxiedLink(cluster)
    items = begin_copy(link)
    time.sleep(1)  # longer than a node waits at its start for a peer that does not answer
    assert not link.pair.slave.accepts()
    items |= fill(link.pair.master, "meanwhile", 10)
    link.release()
    assert_holds(link.pair.slave.wait_ready(), items)


def test_the_client_port_stays_closed_when_the_link_is_reset_in_mid_copy(cluster):
    link = ProxiedLink(cluster)
    master, slave = link.pair
    items = begin_copy(link)
    link.reset()
    link.release()
    assert slave.wait_ready().stats()["curr_items"] == len(items)
    assert master.replication()["links"] == 2


def test_the_master_dies_in_mid_copy(cluster):
    link = ProxiedLink(cluster)
    master, slave = link.pair
    items = begin_copy(link)
    master.kill()
    link.cut()
    part = assert_serves_a_part(slave, items)
    link.heal()
    assert_holds(master.start(), part)
    wait_roles(slave, master)


@each_link
def test_the_link_breaks_in_mid_copy(cluster, link_kind):
    link = link_kind(cluster)
    master, slave = link.pair
    items = fill(master.start(), "key", 2500, 4000)
    link.cut_after(2 * MEGABYTE)
    part = assert_serves_a_part(slave.start(), items)
    wait_alone(master)

    here, there = list(part)[:2]
    missing = next(key for key in items if key not in part)
    assert master.connect().delete(there) == slave.connect().delete(here) == b"DELETED"
    assert slave.connect().delete(missing) == b"NOT_FOUND"
    items |= {here: None, there: None, missing: None, **fill(slave, "meanwhile", 10)}
    link.heal()
    assert_converge(link.pair, items)


def test_a_joiner_that_dies_in_mid_copy_starts_again(cluster):
    link = ProxiedLink(cluster)
    master, slave = link.pair
    items = begin_copy(link)
    slave.kill()
    link.cut()
    wait_alone(master)
    link.heal()
    assert_holds(slave.start(), items)
    wait_roles(master, slave)


def test_a_flush_during_the_copy_removes_only_what_came_before(cluster):
    link = ProxiedLink(cluster)
    master, slave = link.pair
    items = begin_copy(link)
    items |= fill(master, "before", 100)
    assert master.connect().command("flush_all") == b"OK"
    items = dict.fromkeys(items) | fill(master, "after", 100) | fill(master, "key", 100, 20)
    link.release()
    assert_holds(slave.wait_ready(), items)
    assert_converge(link.pair, items)
