"""Both nodes take writes while the link is cut, and merge when it heals."""

import itertools

import pytest

from support import wait_for
from support.links import (ProxiedLink, each_link, each_side, from_side, start_pair, wait_alone,
                           wait_roles)
from support.workloads import (Churn, assert_converge, assert_holds, assert_identical, delete_many,
                               fill, let_time_pass, read)

SMALL_BUDGET = ("--removal-buffer", "16k")


def split(link):
    link.pair.wait_equal()
    link.cut()
    wait_alone(*link.pair)


def change(client, verb, key, side):
    """Returns the value and the time to live in which this leaves an item that was "old"."""
    ttl = 10_000 * (side + 1)
    if verb == "set":
        assert client.set(key, side, ttl=ttl) == b"STORED"
        return b"%d" % side, ttl
    if verb == "touch":
        assert client.touch(key, ttl) == b"TOUCHED"
        return b"old", ttl
    assert client.delete(key) == b"DELETED"
    return None, None


@each_link
def test_the_later_change_wins(cluster, link_kind):
    link = link_kind(cluster)
    clients = [node.connect() for node in start_pair(link.pair)]
    verbs = "set", "delete", "touch"
    cases = {f"{earlier}-then-{later}-on-{side}": (earlier, later, side)
             for earlier, later, side in itertools.product((None, *verbs), verbs, (0, 1))}
    clients[0].set_many(dict.fromkeys([*cases, "untouched"], "old"))
    split(link)

    for key, (earlier, _, side) in cases.items():
        if earlier:
            change(clients[1 - side], earlier, key, 1 - side)
    let_time_pass()
    expected = {key: change(clients[side], later, key, side)
                for key, (_, later, side) in cases.items()}
    link.heal()

    assert_converge(link.pair, {"untouched": b"old", **{key: expected[key][0] for key in cases}})
    assert_identical(*link.pair, cases)
    for key, (value, ttl) in expected.items():
        if value:
            assert ttl - 1000 < int(clients[0].meta("mg", key, "t").flags["t"]) <= ttl, key
    wait_roles(link.pair.slave, link.pair.master)
    assert all(node.replication()["merges"] >= 1 for node in link.pair)


@each_link
@each_side
def test_the_later_flush_removes_what_came_before_it_on_both_sides(cluster, link_kind, side):
    link = link_kind(cluster)
    last, first = from_side(start_pair(link.pair), side)
    gone = fill(first, "shared", 100)
    split(link)
    assert first.connect().command("flush_all") == b"OK"
    gone |= fill(first, "between-there", 100) | fill(last, "between-here", 100)
    let_time_pass()
    assert last.connect().command("flush_all") == b"OK"
    let_time_pass()
    kept = fill(first, "after-there", 100) | fill(last, "after-here", 100)
    kept |= fill(first, "shared", 10, 20)
    link.heal()
    assert_converge(link.pair, dict.fromkeys(gone) | kept)


@each_link
@pytest.mark.parametrize("sides", [[0], [1], [0, 1]], ids=["master", "slave", "both"])
def test_no_deleted_key_returns_past_the_removal_budget(cluster, link_kind, sides):
    link = link_kind(cluster, *SMALL_BUDGET)
    pair = start_pair(link.pair)
    untouched = fill(pair.master, "untouched", 1000)
    doomed = {side: fill(pair.master, f"doomed-{side}", 3000) for side in sides}
    split(link)
    for side in sides:
        fill(pair[1 - side], f"doomed-{side}", 100, 20)  # changed there before it is deleted here
    let_time_pass()
    items = {}
    for side in sides:
        delete_many(pair[side], doomed[side])
        assert pair[side].replication()["removal_bytes"] <= 16 << 10
        items |= dict.fromkeys(doomed[side])
    let_time_pass()
    items |= fill(pair.master, "new-here", 100) | fill(pair.slave, "new-there", 100)
    link.heal()
    assert_converge(pair, items)
    # When both have lost track, neither can vouch for an old item, and a miss is the safe answer.
    if len(sides) == 1:
        assert_holds(pair.master, untouched)
    assert read(pair.master, untouched).items() <= untouched.items()


@each_side
@pytest.mark.concurrent
def test_an_old_value_does_not_outlive_a_new_one_that_expired_or_was_evicted(cluster, side):
    link = ProxiedLink(cluster, "-m", 8)
    writer, _ = from_side(start_pair(link.pair), side)
    client = writer.connect()
    keys = ["expired", "expired-at-once", "evicted"]
    client.set_many(dict.fromkeys(keys, "old"))
    split(link)
    assert client.set("expired", "new", ttl=1) == client.set("expired-at-once", "new", ttl=-1)
    assert client.set("evicted", "new".ljust(1000)) == b"STORED"
    filler = fill(writer, "filler", 30_000, 1000)
    delete_many(writer, filler)  # so that the merge evicts nothing on the other node
    wait_for(lambda: not client.get_many(keys), "the new values to go")
    link.heal()
    assert_converge(link.pair, dict.fromkeys(keys))


def test_only_what_changed_crosses_the_link(cluster):
    link = ProxiedLink(cluster)
    master, slave = start_pair(link.pair)
    items = fill(master, "key", 5000, 1000) | fill(slave, "forwarded", 5000, 1000)
    for turn in range(3):
        wait_for(lambda: all(node.replication()["buffer_bytes"] == 0 for node in link.pair),
                 "every change to be acknowledged")
        split(link)
        items |= fill(master, f"one-{turn}", 20, 1000) | fill(slave, f"other-{turn}", 20, 1000)
        before = link.bytes_passed
        link.heal()
        link.pair.wait_paired()
        link.pair.wait_equal()
        assert 40_000 < link.bytes_passed - before < 60_000
    assert_converge(link.pair, items)


@each_link
@pytest.mark.concurrent
def test_nodes_merge_while_both_take_writes(cluster, link_kind):
    link = link_kind(cluster, "--replication-buffer", "64k")
    master, slave = start_pair(link.pair)
    own = fill(master, "one", 2000), fill(slave, "other", 2000)
    shared = fill(master, "shared", 200)
    with (Churn(master, own[0], 1) as one, Churn(master, shared, 2),
          Churn(slave, own[1], 3) as other, Churn(slave, shared, 4)):
        one.wait_progress()
        link.cut()
        wait_alone(master, slave)
        other.wait_progress(20)
        link.heal()
        link.pair.wait_paired()
        one.wait_progress()
    assert_converge(link.pair, own[0] | own[1] | one.items | other.items)
    assert_identical(master, slave, shared)


@pytest.mark.plain_only
@pytest.mark.parametrize("going, millions, share", [
    ("expiry", 3, 0.01), ("expiry", 10, 0.05), ("eviction", 3, 0.01), ("delete", 3, 0.01)])
def test_the_churn_of_a_lone_node_costs_its_peer_few_items(cluster, going, millions, share):
    """The budget is a sixteenth of the default, and so is the number of keys."""
    link = ProxiedLink(cluster, "--removal-buffer", "1m", "-m", 8 if going == "eviction" else 64)
    lone, full = start_pair(link.pair)
    items = fill(full, "key", 10_000, 10)
    link.cut()
    lone.kill()
    client = lone.start().connect()
    request = {"expiry": "set brief:{0} 0 1 1 noreply\r\nx\r\n",
               "eviction": "set brief:{0} 0 2 100 noreply\r\n" + "x" * 100 + "\r\n",
               "delete": "set brief:{0} 0 0 1 noreply\r\nx\r\ndelete brief:{0} noreply\r\n"}[going]
    client.send("".join(map(request.format, range(millions * 1_000_000 // 16))))
    wait_for(lambda: client.stats()["curr_items"] == 0, "the brief keys to go")
    link.heal()
    assert_converge(link.pair, {})
    assert len(read(full, items)) >= (1 - share) * len(items)
