"""This daemon pairs with the last release, which speaks version 1 of the wire."""

import contextlib

import pytest

from support import daemon_path
from support.links import (ProxiedLink, drop_flag, each_guard, each_mode, each_side, guard,
                           start_pair, wait_alone, wait_roles)
from support.releases import release_path
from support.workloads import (Churn, Ledger, assert_converge, assert_holds, delete_many, fill,
                               let_time_pass)


@pytest.fixture
def old():
    return release_path("c986104")


def assert_agree(pair, items):
    """As clients see them: two releases need not compute the same digest."""
    pair.wait_paired()
    for node in pair:
        assert node.connect().set("barrier", "") == b"STORED"
    assert pair.master.connect().gets_many(items) == pair.slave.connect().gets_many(items)
    assert_holds(pair.slave, items)


@each_guard
@each_side
@pytest.mark.parametrize("dialler", [0, 1], ids=["master dials", "slave dials"])
def test_an_old_and_a_new_node_copy_replicate_and_merge(cluster, old, secret, side, dialler):
    link = ProxiedLink(cluster, *guard(cluster, secret))
    pair = master, slave = link.pair
    pair[side].command[0] = old
    drop_flag(pair[1 - dialler], "-x", 1)
    items = fill(master.start(), "copied", 2000) | fill(master, "large", 3, 1_000_000)
    wait_roles(master, slave.start())
    with Churn(master, fill(master, "one", 200)) as one, Ledger(slave, "ledger") as ledger:
        ledger.wait_progress(10)
        one.wait_progress()
    items |= one.items
    assert_agree(pair, items)
    ledger.assert_kept_by(master)

    link.cut()
    wait_alone(*pair)
    let_time_pass()
    for number, node in enumerate(pair):
        delete_many(node, [f"copied:{number}"])
        items |= fill(node, f"apart-{number}", 100) | {f"copied:{number}": None}
    link.heal()
    assert_agree(pair, items)


@each_side
def test_an_old_and_a_new_node_stay_linked_with_memory_full(cluster, old, side):
    pair = cluster.pair("-m", 4, start=False)
    pair[side].command[0] = old
    for number, node in enumerate(start_pair(pair)):
        items = fill(node, f"key-{number}", 8000, 1000)
    assert pair.master.stats()["evictions"] > 0
    assert_agree(pair, dict([items.popitem()]))
    assert [node.replication()["links"] for node in pair] == [1, 1]


@pytest.mark.plain_only
@each_guard
@each_mode
@pytest.mark.parametrize("first", [0, 1], ids=["master first", "slave first"])
def test_a_rolling_upgrade_and_downgrade_under_writes_lose_nothing(cluster, old, secret, mode,
                                                                   first):
    pair = cluster.pair(*mode, *guard(cluster, secret), program=old)
    items = fill(pair.slave, "key", 3000) | fill(pair.slave, "large", 3, 1_000_000)
    ledgers, writing = [], {}
    with contextlib.ExitStack() as running:
        def write_to(node):
            writing[node] = running.enter_context(Ledger(node, f"ledger-{len(ledgers)}", depth=4))
            ledgers.append(writing[node])

        for node in pair:
            write_to(node)
        for program in (daemon_path(), old):
            for node in sorted(pair, key=lambda node: node.replication()["role"], reverse=first):
                for ledger in writing.values():
                    ledger.wait_progress()
                writing[node].expect_end()
                node.terminate()
                node.command[0] = program
                write_to(node.start())
                pair.wait_paired()
    assert_converge(pair, items)
    for ledger in ledgers:
        ledger.assert_kept_by(pair.master)
