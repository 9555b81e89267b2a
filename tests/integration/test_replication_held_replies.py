"""With --sync the master holds replies back. What it lets out is true, and nobody waits long."""

import pytest

from support import Opcode, binary_request, wait_for
from support.links import NOTICE_SILENCE, ProxiedLink, start_pair, wait_alone
from support.workloads import (Background, assert_converge, assert_holds, assert_unanswered,
                               make_items, reply_if_any, send_and_wait_run)

pytestmark = pytest.mark.concurrent


@pytest.mark.parametrize("peer_in_reach", [True, False], ids=["merges", "cut off"])
def test_a_thawed_master_does_not_grant_what_the_slave_granted_meanwhile(cluster, peer_in_reach):
    link = ProxiedLink(cluster, "--sync", *NOTICE_SILENCE)
    master, slave = start_pair(link.pair)
    rival = slave.connect()
    rival.set_many({"counter": 0, "swapped": "old", "job": "x"})
    claims = {"add lock 0 0 1\r\n{}": b"STORED", "ms meta-lock 1 ME\r\n{}": b"HD",
              "incr counter 1": b"1", "delete job": b"DELETED",
              f"cas swapped 0 0 1 {rival.gets('swapped').cas}\r\n{{}}": b"STORED"}
    clients = [master.connect() for _ in claims]
    link.from_master.stall()
    for client, claim in zip(clients, claims):
        send_and_wait_run(client, claim.format("A") + "\r\n", master)
    master.freeze()
    wait_alone(slave)
    for claim, granted in claims.items():
        assert rival.command(claim.format("B")) == granted
    link.cut()
    if peer_in_reach:
        link.heal()
    master.resume()
    assert [reply_if_any(client) for client in clients] == [None] * len(clients)
    link.heal()
    assert_converge(link.pair, {"lock": b"B", "meta-lock": b"B", "swapped": b"B", "counter": b"1"})


# Each would tell its client something about the key.
READS = "get key\r\n", "gets key other\r\n", "mg key s\r\n", binary_request(Opcode.GET, "key")
WRITES = "cas key 0 0 1 1\r\nx\r\n", "gat 0 key\r\n", "add key 0 0 1\r\nx\r\n"


@pytest.mark.parametrize("write", ["set key 0 0 2\r\n22", "append key 0 0 1\r\n2", "incr key 10",
                                   "delete key", "set key 0 -1 1\r\n2", "flush_all",
                                   "set key 0 0 2 noreply\r\n22"],
                         ids=["set", "append", "incr", "delete", "expire", "flush", "noreply"])
def test_nobody_sees_a_write_that_the_slave_lacks(cluster, write):
    link = ProxiedLink(cluster, "--sync")
    master, _ = start_pair(link.pair)
    writer = master.connect()
    writer.set_many({"key": 1, "other": 1})
    link.from_master.stall()
    send_and_wait_run(writer, write + "\r\n", master)
    readers = []
    for requests in (READS, WRITES):
        for request in requests:
            readers.append(master.connect())
            readers[-1].send(request)
        assert_unanswered(*readers)
    link.release()
    for reader in readers:
        assert reader.read(1)


def test_a_read_waits_only_for_its_own_key(cluster):
    link = ProxiedLink(cluster, "--sync", "--peer-timeout", 300)
    master, _ = start_pair(link.pair)
    writer, reader, others = master.connect(), master.connect(), make_items("other", 2000)
    writer.set_many(others)
    link.from_master.stall()
    send_and_wait_run(writer, "set key 0 0 3\r\nnew\r\n", master)
    reader.send("mg key v\r\n")
    assert_holds(master, others | {"absent": None})
    link.release()
    assert reader.read_meta().value == b"new"


def test_held_replies_go_out_when_the_slave_has_died(cluster):
    master, slave = cluster.pair("--sync", "--peer-timeout", 300)
    writer, reader = master.connect(), master.connect()
    slave.freeze()
    send_and_wait_run(writer, "set key 0 0 3\r\nnew\r\n", master)
    reader.send("mg key v\r\n")
    slave.kill()
    assert (writer.read_line(), reader.read_meta().value) == (b"STORED", b"new")


class Bystander(Background):
    """Increments a counter, and measures each wait in the bytes that crossed the link meanwhile."""

    def __init__(self, node, link):
        super().__init__(node, pause=0.005)
        self.longest_wait = 0
        self._link = link

    def step(self):
        before = self._link.bytes_passed
        assert isinstance(self.client.incr("counter"), int)
        self.longest_wait = max(self.longest_wait, self._link.bytes_passed - before)


@pytest.mark.plain_only
@pytest.mark.parametrize("side, size", [(0, 1000), (0, 500_000), (1, 1000)],
                         ids=["small", "large", "through the slave"])
def test_a_bulk_load_is_slowed_and_others_wait_under_a_second(cluster, side, size):
    link = ProxiedLink(cluster, "--sync", "-m", 128)
    pair, rate, count = start_pair(link.pair), 12_500_000, 50_000_000 // size
    loader = pair[side].connect()
    assert loader.set("counter", 0) == b"STORED"
    link.from_master.rate = link.from_slave.rate = rate
    with Bystander(pair.master, link) as one, Bystander(pair.slave, link) as other:
        for number in range(count):
            loader.send(b"set key:%d 0 0 %d noreply\r\n%b\r\n" % (number, size, b"x" * size))
        assert loader.meta("mn").status == "MN"
        wait_for(lambda: pair.slave.stats()["curr_items"] == count + 1, "the load to arrive")
    # A load through the slave fills both directions.
    assert 0 < max(one.longest_wait, other.longest_wait) < rate * (1 + side)
