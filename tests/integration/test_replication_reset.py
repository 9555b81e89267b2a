"""A link that breaks between two living nodes is not a split."""

import contextlib

import pytest

from support import wait_for
from support.links import (SECRET, ProxiedLink, drop_flag, each_mode, each_side, from_side, guard,
                           start_pair, wait_alone, wait_roles)
from support.workloads import Background, assert_converge, send_and_wait_run

pytestmark = pytest.mark.concurrent

each_dialler = pytest.mark.parametrize("without_x", [[], [0], [1]],
                                       ids=["both dial", "slave dials", "master dials"])


def start_with(pair, without_x):
    for side in without_x:
        drop_flag(pair[side], "-x", 1)
    return start_pair(pair)


class Contender(Background):
    """Draws a number from the shared counter, and tries for the lock of every four numbers."""

    def __init__(self, node):
        super().__init__(node, pause=0.001)
        self.numbers, self.locks = [], []

    def step(self):
        self.numbers.append(self.client.incr("counter"))
        lock = f"lock:{self.numbers[-1] // 4}"
        if self.client.add(lock, "x") == b"STORED":
            self.locks.append(lock)


def assert_survives_resets(link):
    master, slave = link.pair
    assert slave.connect().set("counter", 0) == b"STORED"
    with contextlib.ExitStack() as running:
        contenders = [running.enter_context(Contender(node)) for node in [*link.pair] * 2]
        for _ in range(8):
            link.reset_and_wait()
            for contender in contenders:
                contender.wait_progress()
    numbers = sorted(number for each in contenders for number in each.numbers)
    locks = [lock for each in contenders for lock in each.locks]
    assert numbers == list(range(1, len(numbers) + 1))
    assert len(locks) == len(set(locks)) == len(numbers) // 4 + 1
    assert_converge(link.pair, {"counter": b"%d" % len(numbers)})
    wait_roles(master, slave)
    assert slave.replication()["promotions"] == 0


@each_mode
@each_dialler
def test_no_increment_is_lost_and_no_lock_has_two_holders(cluster, mode, without_x):
    link = ProxiedLink(cluster, *mode)
    start_with(link.pair, without_x)
    assert_survives_resets(link)


@each_dialler
def test_nor_with_a_secret(cluster, without_x):
    link = ProxiedLink(cluster, *guard(cluster, SECRET))
    start_with(link.pair, without_x)
    assert_survives_resets(link)


@pytest.mark.parametrize("hits", [1, 3])
def test_a_reset_that_hits_the_first_redials_too_promotes_nobody(cluster, hits):
    link = ProxiedLink(cluster)
    master, slave = start_with(link.pair, without_x=[0])
    assert slave.connect().set("counter", 0) == b"STORED"
    client, dials = slave.connect(), link.to_master.dials
    master.freeze()  # or its probe would tell the slave that it is alive
    link.to_master.hang_ups = hits
    link.reset()
    client.send("incr counter 1\r\n")
    wait_for(lambda: link.to_master.dials > dials + hits, "a dial that gets through")
    master.resume()
    assert client.read_line() == b"1"
    wait_roles(master, slave)
    assert slave.replication()["promotions"] == 0
    assert_converge(link.pair, {"counter": b"1"})


def test_a_reply_that_was_held_goes_out_once_the_slave_has_the_write(cluster):
    link = ProxiedLink(cluster, "--sync")
    master, slave = start_pair(link.pair)
    client, reader = master.connect(), slave.connect()
    link.from_master.stall()
    send_and_wait_run(client, "add lock 0 0 1\r\nx\r\n", master)
    link.reset()
    link.release()
    assert client.read_line() == b"STORED"
    master.kill()
    assert reader.get("lock") == b"x"


@each_side
@each_dialler
def test_a_crash_is_not_mistaken_for_a_reset_and_waited_out(cluster, side, without_x):
    pair = start_with(cluster.pair("--sync", "--peer-timeout", 600, start=False), without_x)
    victim, survivor = from_side(pair, side)
    client = survivor.connect()
    victim.kill()
    assert client.set("key", "value") == b"STORED"
    wait_alone(survivor)
