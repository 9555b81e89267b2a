"""Expiry and delayed flushes on both nodes, through failover and with clocks that disagree."""

import time

import pytest

from support import wait_for
from support.clocks import WallClock
from support.links import each_side, start_pair, wait_alone, wait_roles
from support.workloads import assert_converge, assert_holds, fill, read

HOUR = 3600
YEAR = 365 * 24 * HOUR
# Expiry counts whole seconds, and a pair rounds the difference between its clocks to one.
ROUNDING = 2


class Lifetime:
    """Runs a command that makes `key` vanish in `seconds`. Every look at the key is judged by when
    it began and ended, so a slow machine cannot fail a correct node."""

    def __init__(self, key, seconds, command):
        self.key = key
        self._earliest = time.monotonic() + seconds - ROUNDING
        assert command() in (b"STORED", b"OK")
        self._latest = time.monotonic() + seconds + ROUNDING

    def is_over(self, client):
        began = time.monotonic()
        if client.get(self.key) is None:
            assert time.monotonic() >= self._earliest, f"{self.key} went early"
            return True
        assert began <= self._latest, f"{self.key} lives too long"
        return False


def test_a_delayed_flush_survives_a_join_and_a_failover(cluster):
    pair = master, slave = cluster.pair(start=False)
    items = fill(master.start(), "before", 100)
    lifetime = Lifetime("before:0", 10, lambda: master.connect().command("flush_all 10"))
    client = slave.start().connect()
    master.kill()
    wait_alone(slave)
    master.start()
    wait_for(lambda: lifetime.is_over(client), "the flush")
    assert_converge(pair, dict.fromkeys(items) | fill(slave, "after", 100))


@pytest.mark.concurrent
def test_an_item_whose_life_was_extended_survives_a_failover(pair):
    extensions = {"touch": "touch {} 1000", "gat": "gat 1000 {}", "gats": "gats 1000 {}",
                  "mg": "mg {} T1000", "forever": "touch {} 0", "control": "get {}"}
    items = {}
    for side, node in enumerate(pair):
        client = node.connect()
        for name, extension in extensions.items():
            key = f"{name}-{side}"
            client.send(f"set {key} 0 3 1\r\nx\r\n{extension.format(key)}\r\nmn\r\n")
            client.read_until(b"MN\r\n")
            items[key] = None if name == "control" else b"x"
    pair.wait_equal()
    pair.master.kill()
    wait_for(lambda: not read(pair.slave, ["control-0", "control-1"]), "the old time to pass")
    assert_holds(pair.slave, items)


def lives_15_seconds(node, key, absolute=False):
    client = node.connect()
    return Lifetime(key, 15, lambda: client.set(
        key, "x", ttl=client.stats()["time"] + 15 if absolute else 15))


@pytest.mark.plain_only
def test_a_time_to_live_lasts_as_long_on_both_nodes_whatever_their_clocks_say(cluster):
    """All cases share one wait."""
    watched = []
    for side, offset, stepped in [(1, HOUR, 0), (1, -HOUR, 0), (0, HOUR, 1), (0, -HOUR, 1),
                                  (1, HOUR, 1), (1, -HOUR, 1)]:
        pair = cluster.pair("-t", 1, start=False)
        case = f"{side}{offset:+}{'-stepped' * stepped}"
        clock = WallClock(pair[side], 0 if stepped else offset)
        lifetimes = [lives_15_seconds(pair.master.start(), f"copied-{case}")]
        pair.slave.start()
        if stepped:
            lifetimes.append(lives_15_seconds(pair.slave, f"before-{case}"))
            clock.step(offset)
        clock.wait_shown(offset)
        lifetimes += [lives_15_seconds(node, f"{name}-{absolute}-{case}", absolute)
                      for name, node in pair._asdict().items() for absolute in (False, True)]
        pair.wait_equal()
        watched += [(lifetime, client) for client in [node.connect() for node in pair]
                    for lifetime in lifetimes]
    while watched := [(lifetime, client) for lifetime, client in watched
                      if not lifetime.is_over(client)]:
        time.sleep(0.25)


@pytest.mark.plain_only
@pytest.mark.parametrize("offset", [HOUR, -HOUR])
def test_the_latest_write_wins_whatever_the_clocks_say(cluster, offset):
    pair = cluster.pair(start=False)
    clocks = WallClock(pair.master, 0), WallClock(pair.slave, offset)
    clients = [node.connect() for node in start_pair(pair)]

    def write_in_turns():
        for number, side in enumerate((0, 1, 0, 0, 1, 1, 0)):
            assert clients[side].set("key", number) == b"STORED"
            assert_converge(pair, {"key": b"%d" % number})

    clocks[1].wait_shown(offset)
    write_in_turns()
    for clock in clocks:
        clock.step(-2 * offset)
        write_in_turns()
    assert pair.master.replication()["links"] == 1
    pair.master.kill()
    clients[0] = pair.master.start().connect()
    write_in_turns()


def assert_times_to_live_work(node):
    client = node.connect()
    for ttl in (HOUR, int(time.time()) + HOUR):
        assert client.set("login", "x", ttl=ttl) == b"STORED"
        assert HOUR - 100 < int(client.meta("mg login t").flags.get("t", 0)) <= HOUR + ROUNDING


@pytest.mark.plain_only
@pytest.mark.parametrize("years", [20, 80, 500])
def test_a_joiner_with_an_absurd_clock_is_refused_by_name_and_harms_nothing(cluster, years):
    master = cluster.node(peer_port=cluster.port())
    master.connect().set_many({"before": "x"}, ttl=HOUR)
    joiner = cluster.node(peer=master, start=False, checked=False)
    WallClock(joiner, years * YEAR)
    joiner.start(wait=False)
    wait_for(lambda: "clock" in master.log() + joiner.log(), "a word about the clock")
    assert_times_to_live_work(master)
    assert master.replication()["links"] == 0
    slave = cluster.node(peer=master)
    wait_roles(master, slave)
    assert_times_to_live_work(slave)
    assert_holds(slave, {"before": b"x"})


@pytest.mark.plain_only
@each_side
def test_a_wall_clock_that_leaps_80_years_and_back_harms_nothing(cluster, side):
    pair = cluster.pair(start=False)
    clock = WallClock(pair[side], 0)
    start_pair(pair).slave.connect().set_many({"before": "x"}, ttl=HOUR)
    clock.step(80 * YEAR)
    pair[1 - side].kill()
    assert_times_to_live_work(pair[1 - side].start())
    clock.step(0)
    assert_converge(pair, {"before": b"x"})
    assert_times_to_live_work(pair[side])
