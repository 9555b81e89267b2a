"""A node dies or is restarted, and the other carries on."""

import contextlib
import signal

import pytest

from support import wait_for
from support.links import (NOTICE_SILENCE, NetworkLink, ProxiedLink, drop_flag, each_side,
                           from_side, start_pair, wait_alone, wait_roles)
from support.workloads import Ledger, assert_converge, assert_holds, delete_many, fill

BACKLOG = 2000, 8000  # items and their size: more than the kernel would deliver by itself


@pytest.mark.concurrent
def test_each_node_in_turn_is_killed_and_everything_is_still_there(pair):
    first, second = pair
    items = fill(first, "key", 5000)
    token = first.connect().gets("key:0").cas
    pair.wait_equal()

    client = second.connect()
    with Ledger(second, "ledger") as ledger:
        ledger.wait_progress()
        first.kill()
        ledger.wait_progress()
        assert client.cas("key:0", "swapped", token) == b"STORED"
        assert client.cas("key:0", "again", token) == b"EXISTS"
        wait_alone(second)
        assert second.replication()["promotions"] == 1
        wait_roles(second, first.start())
        ledger.wait_progress()
    pair.wait_equal()

    second.kill()
    assert_holds(first, items | {"key:0": b"swapped"})
    ledger.assert_kept_by(first)
    wait_alone(first)


@each_side
@pytest.mark.parametrize("names_peer", [True, False], ids=["with -x", "without -x"])
def test_a_node_that_restarts_empty_at_once_fills_and_empties_nobody(pair, side, names_peer):
    victim, survivor = from_side(pair, side)
    if not names_peer:
        drop_flag(victim, "-x", 1)
    items = fill(pair.slave, "key", 5000)
    for _ in range(3):
        victim.kill()
        victim.start()
        if names_peer:
            assert_holds(victim, items)
        wait_roles(survivor, victim)
        assert_converge(pair, items)


@pytest.mark.root
@each_side
def test_a_host_that_restarts_without_closing_its_sockets_fills_again(cluster, side):
    link = NetworkLink(cluster, "--peer-timeout", 300)
    victim, survivor = from_side(start_pair(link.pair), side)
    items = fill(link.pair.slave, "key", 5000)
    link.cut()
    victim.kill()
    victim.start(wait=False)
    wait_for(lambda: "Connection timed out" in victim.log(this_run=True), "an unanswered dial")
    link.heal()
    assert_holds(victim.wait_ready(), items)
    wait_roles(survivor, victim)
    assert_converge(link.pair, items)


def test_a_returning_node_never_takes_over(pair):
    master, slave = pair
    for _ in range(4):
        before = slave.replication()["term"]
        master.kill()
        wait_alone(slave)
        assert slave.replication()["term"] > before
        master, slave = slave, master.start()
        wait_roles(master, slave)
        slave.kill()
        wait_roles(master, slave.start())


@pytest.mark.parametrize("flags", [(), ("--replication-buffer", "16k")], ids=["default", "tiny"])
@pytest.mark.concurrent
def test_a_rolling_restart_under_writes_loses_nothing(cluster, flags):
    pair = leaving, staying = cluster.pair(*flags)
    items = fill(leaving, "key", 5000)
    ledgers = []
    with contextlib.ExitStack() as running:
        def write_to(node):
            ledgers.append(running.enter_context(Ledger(node, f"ledger-{len(ledgers)}")))

        write_to(leaving)
        write_to(staying)
        ledgers[0].wait_progress()
        for _ in range(4):
            ledgers[-2].expect_end()
            leaving.terminate()
            ledgers[-1].wait_progress()
            write_to(leaving.start())
            leaving, staying = staying, leaving
    assert_converge(pair, items)
    for ledger in ledgers:
        ledger.assert_kept_by(staying)


@pytest.mark.parametrize("number, buffer", [
    (signal.SIGTERM, "32m"), (signal.SIGINT, "32m"), (signal.SIGTERM, "64k"),
], ids=["SIGTERM", "SIGINT", "after an overflow"])
def test_a_master_that_is_told_to_stop_first_hands_over_its_backlog(cluster, number, buffer):
    link = ProxiedLink(cluster, "--replication-buffer", buffer)
    master, slave = start_pair(link.pair)
    old = fill(slave, "old", 100)
    link.from_master.stall()
    items = fill(master, "key", *BACKLOG)
    delete_many(master, old)
    master.send_signal(number)
    wait_for(lambda: not master.accepts(), "the client port to close")
    link.release()
    assert master.wait() == 0
    assert_holds(slave, items | dict.fromkeys(old))


def test_a_peer_that_takes_nothing_does_not_hold_up_the_exit(cluster):
    master, slave = cluster.pair(*NOTICE_SILENCE)
    slave.freeze()
    fill(master, "key", *BACKLOG)
    assert master.terminate() == 0


@pytest.mark.concurrent
def test_a_node_that_is_told_to_stop_first_finishes_the_joiners_copy(cluster):
    link = ProxiedLink(cluster)
    master, slave = link.pair
    items = fill(master.start(), "key", *BACKLOG)
    link.from_master.stall(after=100_000)
    slave.start(wait=False)
    wait_for(lambda: link.from_master.stalled, "the start of the copy")
    master.send_signal(signal.SIGTERM)
    wait_for(lambda: not master.accepts(), "the client port to close")
    link.release()
    assert master.wait() == 0
    assert_holds(slave.wait_ready(), items)


@pytest.mark.parametrize("arrived_by", ["copy", "stream"])
def test_a_node_that_never_ran_a_write_passes_everything_on(cluster, arrived_by):
    master, slave = cluster.pair(start=False)
    master.start()
    if arrived_by == "stream":
        slave.start()
    items = fill(master, "key", 1000)
    if arrived_by == "copy":
        slave.start()
    for node in (master, slave, master):
        node.terminate()
        assert_holds(node.start(), items)
