"""--sync: a write is acknowledged once both nodes have it. $SYNC_KILL_ROUNDS sets the kills."""

import os
import random

import pytest

from support import wait_for
from support.links import ProxiedLink, each_link, each_side, from_side, start_pair, wait_roles
from support.workloads import Ledger, assert_converge, assert_unanswered

pytestmark = pytest.mark.concurrent

KILL_ROUNDS = int(os.environ.get("SYNC_KILL_ROUNDS", "6"))


def assert_waits_for_the_slave(link, master, flow_to_slave):
    master.wait_replication(sync_active=1)
    client = master.connect()
    flow_to_slave.stall()
    client.send("set key 0 0 3\r\nnew\r\n")
    assert_unanswered(client)
    link.release()
    assert client.read_line() == b"STORED"


@pytest.mark.parametrize("given_to", [["master"], ["slave"], ["master", "slave"]], ids="+".join)
def test_it_applies_whichever_node_is_master(cluster, given_to):
    link = ProxiedLink(cluster, **{f"{role}_flags": ["--sync"] for role in given_to})
    first, second = start_pair(link.pair)
    assert_waits_for_the_slave(link, first, link.from_master)
    first.kill()
    wait_roles(second, first.start())
    assert_waits_for_the_slave(link, second, link.from_slave)


def test_without_it_the_master_does_not_wait(cluster):
    link = ProxiedLink(cluster, "--peer-timeout", 300)
    master, _ = start_pair(link.pair)
    link.from_master.stall()
    assert master.connect().set("key", "value") == b"STORED"
    master.wait_replication(state="paired", sync=0, sync_active=0)
    link.release()


@each_side
@pytest.mark.parametrize("size", [10, 100_000], ids=["small", "beyond the buffer"])
def test_an_acknowledged_write_is_readable_on_the_other_node(cluster, side, size):
    pair = cluster.pair("--sync", "--replication-buffer", "16k")
    writer, reader = (node.connect() for node in from_side(pair, side))
    for number in range(100):
        value = str(number).encode().ljust(size)
        assert writer.set("key", value) == b"STORED"
        assert reader.get("key") == value
        assert writer.delete("key") == b"DELETED"
        assert reader.get("key") is None


def test_pipelined_writes_do_not_wait_for_each_other(cluster):
    link = ProxiedLink(cluster, "--sync")
    master, slave = start_pair(link.pair)
    link.from_slave.stall()
    client = master.connect()
    client.send("".join(f"set key:{number} 0 0 1\r\nx\r\n" for number in range(100)))
    wait_for(lambda: slave.digest()["items"] == 100, "all writes to arrive unacknowledged")
    assert_unanswered(client)
    link.release()
    assert client.read(800) == b"STORED\r\n" * 100


@each_link
def test_a_node_whose_peer_is_gone_carries_on_alone_and_says_so(cluster, link_kind):
    link = link_kind(cluster, "--sync")
    pair = start_pair(link.pair)
    logged = [len(node.log()) for node in pair]
    with Ledger(pair.master, "one") as one, Ledger(pair.slave, "other") as other:
        one.wait_progress()
        link.cut()
        for node, ledger, start in zip(pair, (one, other), logged):
            node.wait_replication(state="alone", sync=1, sync_active=0)
            ledger.wait_progress()
            assert "--sync" in node.log()[start:]
        link.heal()
        for node in pair:
            node.wait_replication(state="paired", sync_active=1)
    assert_converge(pair, {})
    one.assert_kept_by(pair.slave)
    other.assert_kept_by(pair.master)


def test_killing_either_node_under_load_loses_and_repeats_no_write(cluster):
    pair = cluster.pair("--sync", "-m", 1024)
    chooser = random.Random(1)
    for number in range(KILL_ROUNDS):
        role = ("master", "slave")[number % 2]
        victim, survivor = sorted(pair, key=lambda node: node.replication()["role"] != role)
        with (Ledger(victim, f"victim-{number}", chooser.choice((1, 64)), pause=0) as lost,
              Ledger(survivor, f"survivor-{number}", chooser.choice((1, 64)), pause=0) as kept):
            lost.wait_progress(chooser.randrange(3, 30))
            lost.expect_end()
            victim.kill()
            kept.wait_progress()
        lost.assert_kept_by(survivor)
        kept.assert_kept_by(survivor)
        wait_roles(survivor, victim.start())
        pair.wait_equal()
    assert survivor.stats()["evictions"] == 0
