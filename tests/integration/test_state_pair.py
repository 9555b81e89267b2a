"""-e on a pair: the nodes stop and start in any order, and a deleted key never returns."""

import shutil
import signal

import pytest

from support import Pair, wait_for
from support.clocks import WallClock
from support.links import (NOTICE_SILENCE, ProxiedLink, drop_flag, each_mode, each_side, from_side,
                           start_pair, wait_alone, wait_roles)
from support.releases import release_path
from support.workloads import (Ledger, assert_converge, assert_holds, delete_many, fill,
                               let_time_pass, read)

HOUR = 3600
WAITING = "waiting for the peer"


def state_flags(cluster):
    return {f"{role}_flags": ("-e", cluster.directory / role) for role in ("master", "slave")}


def file_of(node):
    return node.command[node.command.index("-e") + 1]


@pytest.fixture
def pair(cluster):
    return cluster.pair(**state_flags(cluster))


@pytest.fixture
def link(cluster):
    return ProxiedLink(cluster, **state_flags(cluster))


def fill_pair(pair, count=2000):
    items = fill(pair.master, "key", count) | fill(pair.slave, "forwarded", 100)
    pair.wait_equal()
    return items


def change(node, first=0):
    """Deletes, overwrites and adds a hundred keys each. Returns what they then hold."""
    deleted = [f"key:{number}" for number in range(first, first + 100)]
    written = {f"{prefix}:{number}": b"changed" for prefix in ("key", "new")
               for number in range(first + 100, first + 200)}
    delete_many(node, deleted)
    node.connect().set_many(written)
    return dict.fromkeys(deleted) | written


def stop_first(node, peer):
    node.terminate()
    wait_alone(peer)


def assert_closed(node):
    """For longer than a node without a file looks for its peer. A slow machine can only pass."""
    with pytest.raises(AssertionError, match="waited"):
        wait_for(node.accepts, timeout=0.8)


def start_waiting(node):
    node.start(wait=False).wait_log(WAITING)
    assert_closed(node)


def start_together(*nodes):
    for node in nodes:
        node.start(wait=False)
    for node in nodes:
        node.wait_ready()


@each_mode
@each_side
def test_when_one_node_restarts_only_the_changes_cross_the_link(cluster, side, mode):
    link = ProxiedLink(cluster, *mode, **state_flags(cluster))
    items = fill_pair(start_pair(link.pair), 20_000)
    node, peer = from_side(link.pair, side)
    stop_first(node, peer)
    items |= change(peer)
    before = link.bytes_passed
    node.start()
    assert link.bytes_passed - before < 100_000
    assert_holds(node, items)
    wait_roles(peer, node)
    assert_converge(link.pair, items)


@each_side
def test_the_node_that_stopped_last_serves_at_once(pair, side):
    items = fill_pair(pair)
    first, last = from_side(pair, side)
    stop_first(first, last)
    for number in (0, 200):
        items |= change(last, number)
        last.terminate()
        assert_holds(last.start(), items)
    assert_holds(first.start(), items)
    assert last.replication()["copy_items_sent"] == 400
    assert_converge(pair, items)


@each_side
def test_the_node_that_stopped_first_waits_even_across_restarts(pair, side):
    items = fill_pair(pair)
    first, last = from_side(pair, side)
    stop_first(first, last)
    items |= change(last)
    last.terminate()
    start_waiting(first)
    first.terminate()
    start_waiting(first)
    last.start(wait=False)
    assert_holds(first.wait_ready(), items)
    last.wait_ready()
    assert_converge(pair, items)


@each_side
def test_a_node_that_stopped_first_waits_although_it_had_no_items(pair, side):
    first, last = from_side(pair, side)
    stop_first(first, last)
    assert last.connect().add("lock", "held") == b"STORED"
    last.terminate()
    start_waiting(first)
    last.start(wait=False)
    assert first.wait_ready().connect().add("lock", "again") == b"NOT_STORED"
    last.wait_ready()


@each_mode
def test_two_nodes_that_stop_at_once_under_load_lose_and_repeat_nothing(cluster, mode):
    pair = cluster.pair(*mode, **state_flags(cluster))
    items = fill_pair(pair)
    for turn in range(4):
        order = from_side(pair, turn % 2)
        with Ledger(pair.master, f"one{turn}") as one, Ledger(pair.slave, f"two{turn}") as two:
            for ledger in (one, two):
                ledger.wait_progress()
                ledger.expect_end()
            for node in order:
                node.send_signal(signal.SIGTERM)
            assert [node.wait() for node in order] == [0, 0]
        start_together(*from_side(pair, turn // 2))
        assert_converge(pair, items)
        for ledger in (one, two):
            ledger.assert_kept_by(pair.slave)
        assert sum(node.replication()["copy_items_sent"] for node in pair) < len(items)


@each_side
def test_a_client_of_the_other_node_notices_no_restart(pair, side):
    node, peer = from_side(pair, side)
    with Ledger(peer, "ledger") as ledger:
        for turn in range(3):
            ledger.wait_progress()
            node.terminate()
            with Ledger(node.start(), f"returned{turn}") as returned:
                returned.wait_progress()
            returned.assert_kept_by(peer)
    pair.wait_equal()
    ledger.assert_kept_by(node)


def test_the_survivor_of_a_crash_serves_its_file_at_once(pair):
    items = fill_pair(pair)
    pair.master.kill()
    wait_alone(pair.slave)
    pair.slave.terminate()
    assert_holds(pair.slave.start(), items)
    assert_holds(pair.master.start(), items)


def test_a_node_whose_peer_fell_silent_waits(cluster):
    pair = master, slave = cluster.pair(*NOTICE_SILENCE, **state_flags(cluster))
    items = fill_pair(pair)
    slave.freeze()
    wait_alone(master)
    items |= change(master)
    master.terminate()
    slave.resume()
    wait_alone(slave)
    items |= change(slave, 200)
    slave.terminate()
    start_waiting(master)
    assert_holds(slave.start(), items)
    master.wait_ready()
    assert_converge(pair, items)


@pytest.mark.parametrize("ending", ["crash", "no -e"])
@pytest.mark.parametrize("waiting", [False, True], ids=["peer first", "file first"])
def test_an_old_file_is_dropped_if_the_peer_has_lost_its_data(cluster, ending, waiting):
    flags = state_flags(cluster)
    if ending == "no -e":
        del flags["master_flags"]
    pair = master, slave = cluster.pair(**flags)
    items = fill_pair(pair)
    stop_first(slave, master)
    change(master)
    master.kill() if ending == "crash" else master.terminate()
    if waiting:
        slave.start(wait=False).wait_log(WAITING)
    fresh = fill(master.start(), "fresh", 10)
    if not waiting:
        slave.start()
    assert_holds(slave.wait_ready(), dict.fromkeys(items))
    assert f"dropping the {len(items)} items of the state file" in slave.log()
    assert_converge(pair, dict.fromkeys(items) | fresh)


def test_a_peer_without_a_file_gets_a_copy_and_its_own_deletes_stand(cluster):
    pair = master, slave = cluster.pair(master_flags=state_flags(cluster)["master_flags"])
    items = fill_pair(pair)
    stop_first(slave, master)
    master.terminate()
    items |= change(slave.start())
    assert_holds(master.start(), items)
    assert_converge(pair, items)


def test_an_old_file_does_not_harm_the_successor_of_its_peer(cluster, pair):
    master, slave = pair
    items = fill_pair(pair) | change(master)
    stop_first(slave, master)
    successor = cluster.node(peer=master)
    items |= change(successor, 200)
    stop_first(master, successor)
    slave.command += ["-x", f"{successor.address[0]}:{successor.peer_port}"]
    assert_holds(slave.start(), items)
    assert_converge(Pair(successor, slave), items)


def test_a_copy_of_an_earlier_file_brings_nothing_back(cluster, pair):
    master, slave = pair
    items = fill_pair(pair)
    stop_first(slave, master)
    backup = shutil.copy(file_of(slave), cluster.directory / "backup")
    items |= change(slave.start())
    wait_for(lambda: master.replication()["removal_bytes"] == 0, "the tombstones to go")
    stop_first(slave, master)
    shutil.copy(backup, file_of(slave))
    assert_holds(slave.start(), items)
    assert_converge(pair, items)


def test_a_lone_nodes_file_can_start_both_nodes_of_a_pair(cluster):
    pair = master, slave = cluster.pair(**state_flags(cluster), start=False)
    items = fill(master.start(), "key", 100)
    master.terminate()
    shutil.copy(file_of(master), file_of(slave))
    start_together(*pair)
    assert_converge(pair, items)


def test_an_operator_can_end_the_wait(pair):
    master, slave = pair
    items = fill_pair(pair)
    stop_first(slave, master)
    changes = change(master)
    master.terminate()
    start_waiting(slave)
    slave.send_signal(signal.SIGUSR2)
    assert_holds(slave.wait_ready(), items)
    slave.terminate()
    assert_holds(slave.start(), items)
    master.start()
    assert_converge(pair, items | changes)


def test_without_replication_only_the_last_nodes_file_is_loaded(pair):
    master, slave = pair
    items = fill_pair(pair)
    stop_first(slave, master)
    master.terminate()
    commands = [list(node.command) for node in pair]
    for node in pair:
        drop_flag(node, "-x", 1).command += ["-X", 0]
    assert slave.launch().wait() != 0
    assert "replication is off" in slave.log(this_run=True)
    items |= change(master.start())
    master.terminate()
    master.command, slave.command = commands
    start_together(*pair)
    assert_converge(pair, items)


@pytest.mark.parametrize("next_buffer", ["16k", "1m"])
def test_lost_tombstones_outlive_a_restart(cluster, next_buffer):
    pair = master, slave = cluster.pair("--removal-buffer", "16k", **state_flags(cluster))
    items = fill_pair(pair, 6000)
    stop_first(slave, master)
    deleted = list(items)[:3000]
    delete_many(master, deleted)
    master.terminate()
    master.command += ["--removal-buffer", next_buffer]
    start_together(*pair)
    assert_converge(pair, items | dict.fromkeys(deleted))


def test_a_flush_while_a_node_is_stopped_empties_it(pair):
    master, slave = pair
    items = fill_pair(pair)
    stop_first(slave, master)
    assert master.connect().command("flush_all") == b"OK"
    master.terminate()
    start_together(*pair)
    assert not read(slave, items)


def test_a_stop_in_mid_copy_leaves_a_file_that_waits(link):
    master, slave = link.pair
    items = fill(master.start(), "key", 20_000)
    link.from_master.stall(after=1_000_000)
    slave.start(wait=False)
    wait_for(lambda: link.from_master.stalled, "half of the copy")
    slave.terminate()
    link.cut()
    items |= change(master)
    start_waiting(slave)
    link.heal()
    assert_holds(slave.wait_ready(), items)
    assert_converge(link.pair, items)


def cut_merge_short(link):
    pair = master, slave = start_pair(link.pair)
    items = fill_pair(pair)
    stop_first(slave, master)
    items |= change(master) | fill(master, "more", 10_000)
    link.cut_after(500_000)
    slave.start(wait=False).wait_log("lost peer")
    return items


def test_a_merge_that_is_cut_short_does_not_end_the_wait(link):
    pair = master, slave = link.pair
    items = cut_merge_short(link)
    assert_closed(slave)
    slave.terminate()
    items |= change(master, 200)
    link.heal()
    assert_holds(slave.start(), items)
    assert_converge(pair, items)


def test_a_peer_that_crashes_in_mid_merge_can_come_back(link):
    pair = master, slave = link.pair
    items = cut_merge_short(link)
    master.kill()
    link.heal()
    master.start()
    slave.wait_ready()
    assert_converge(pair, dict.fromkeys(items))


def test_both_sides_of_a_split_keep_their_changes(link):
    pair = start_pair(link.pair)
    items = fill_pair(pair)
    link.cut()
    wait_alone(*pair)
    let_time_pass()
    for number, node in enumerate(pair):
        items |= change(node, 200 * number)
        node.terminate()
    link.heal()
    start_together(*pair)
    assert_converge(pair, items)


@pytest.mark.parametrize("flags", [("-m", 2), ("-I", "1k")], ids=["-m", "-I"])
def test_a_file_that_does_not_fit_costs_the_peer_nothing(pair, flags):
    master, slave = pair
    items = fill(master, "key", 3000, 2000) | fill(master, "small", 10)
    command = list(slave.command)
    stop_first(slave, master)
    slave.command += flags
    wait_roles(master, slave.start())
    assert len(read(slave, items)) < len(items)
    assert_holds(master, items)
    stop_first(slave, master)
    slave.command = command
    slave.start()
    assert_converge(pair, items)


def test_a_master_whose_file_does_not_fit_evicts_for_both_and_no_more(pair):
    master, slave = pair
    items = fill(master, "large", 100, 2000)
    items = dict.fromkeys(items) | fill_pair(pair)
    stop_first(slave, master)
    master.terminate()
    master.command += ["-I", "1k"]
    start_together(*pair)
    wait_roles(master, slave)
    assert_converge(pair, items)


@pytest.mark.plain_only
@pytest.mark.parametrize("offset", [2 * HOUR, -2 * HOUR], ids=["ahead", "back"])
def test_a_wrong_clock_on_the_returning_node_changes_no_ttl(pair, offset):
    master, slave = pair
    master.connect().set("session", "x", ttl=HOUR)
    items = fill_pair(pair) | {"session": b"x"}
    stop_first(slave, master)
    WallClock(slave, offset)
    slave.start()
    assert_converge(pair, items)
    for node in pair:
        assert HOUR - 100 < int(node.connect().meta("mg", "session", "t").flags["t"]) <= HOUR + 1


def test_nodes_that_loaded_copies_of_one_file_say_so(pair):
    items = fill_pair(pair)
    stop_first(pair.slave, pair.master)
    pair.master.terminate()
    shutil.copy(file_of(pair.master), file_of(pair.slave))
    start_together(*pair)
    for node in pair:
        node.wait_log("has loaded a copy of its state file")
    pair.slave.terminate()
    file_of(pair.slave).unlink()
    pair.slave.start()
    assert_converge(pair, items)


@pytest.mark.parametrize("old_restarts", [False, True], ids=["it stays", "it restarts"])
def test_a_peer_of_the_last_release(cluster, old_restarts):
    pair = old, new = cluster.pair(slave_flags=("-e", cluster.directory / "state"), start=False)
    old.command[0] = release_path("c986104")
    items = fill(start_pair(pair).slave, "key", 2000)
    stop_first(new, old)
    items |= change(old)
    if old_restarts:
        old.terminate()
        items = dict.fromkeys(items) | fill(old.start(), "fresh", 10)
    assert_holds(new.start(), items)
    assert new.replication()["copy_items_received"] <= 200
    with Ledger(new, "ledger") as ledger:
        ledger.wait_progress()
    ledger.assert_kept_by(old)
    stop_first(old, new)
    new.terminate()
    assert_holds(new.start(), items)
    assert_holds(old.start(), items)
