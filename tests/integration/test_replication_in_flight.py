"""Writes that a slave has forwarded when it loses its master take effect once."""

import time

import pytest

from support import wait_for
from support.links import (NOTICE_SILENCE, SHORT_TIMEOUT, NetworkLink, ProxiedLink, start_pair,
                           wait_alone)
from support.workloads import Ledger, assert_converge

pytestmark = pytest.mark.concurrent

WRITES = 20
RESULT = {"counter": b"%d" % WRITES, "text": b"x" * WRITES, "lock": b"mine"}


def prepare(pair):
    client = start_pair(pair).slave.connect()
    client.set_many({"counter": 0, "text": ""})
    return client


def send_writes(client):
    client.send("incr counter 1\r\nappend text 0 0 1\r\nx\r\n" * WRITES
                + "add lock 0 0 4\r\nmine\r\n")


def wait_executed(master):
    reader = master.connect()
    wait_for(lambda: reader.get("lock"), "the master to execute the writes")


def assert_answered_once(client):
    for number in range(1, WRITES + 1):
        assert (client.read_line(), client.read_line()) == (b"%d" % number, b"STORED")
    assert client.read_line() == b"STORED"
    assert client.get_many(RESULT) == RESULT


@pytest.mark.parametrize("ending", ["crash", "cut", "reset"])
@pytest.mark.parametrize("lost", ["requests", "answers", "some answers"])
def test_on_a_slave_that_is_promoted(cluster, lost, ending):
    link = ProxiedLink(cluster)
    master, slave = link.pair
    client = prepare(link.pair)
    if lost == "requests":
        link.from_slave.stall()
        forwarded = slave.replication()["forwarded"]
        send_writes(client)
        wait_for(lambda: slave.replication()["forwarded"] > forwarded, "forwarded writes")
    else:
        link.from_master.stall(after=0 if lost == "answers" else 777)
        send_writes(client)
        wait_executed(master)

    if ending == "crash":
        master.kill()
    link.cut()
    if ending == "reset":
        link.heal()
    assert_answered_once(client)
    link.heal()
    if ending == "crash":
        master.start()
    assert_converge(link.pair, RESULT)


@pytest.mark.root
@pytest.mark.parametrize("lost", ["requests", "answers"])
def test_on_a_slave_that_is_promoted_after_silence(cluster, lost):
    link = NetworkLink(cluster)
    client = prepare(link.pair)
    link.network.cut(*link.hosts, both_ways=lost == "requests")
    send_writes(client)
    assert_answered_once(client)
    link.heal()
    assert_converge(link.pair, RESULT)


@pytest.mark.parametrize("answers", ["delivered", "lost"])
def test_on_a_slave_that_is_itself_frozen(cluster, answers):
    link = ProxiedLink(cluster, *NOTICE_SILENCE)
    master, slave = link.pair
    client = prepare(link.pair)
    link.from_master.stall()
    send_writes(client)
    wait_executed(master)
    slave.freeze()
    if answers == "lost":
        link.cut()
    link.heal()
    time.sleep(SHORT_TIMEOUT + 0.2)  # a master that sees the link close does not wait this long
    wait_alone(master)
    slave.resume()
    assert_answered_once(client)
    assert_converge(link.pair, RESULT)


def test_under_load_on_a_link_that_keeps_closing(cluster):
    link = ProxiedLink(cluster)
    one, other = start_pair(link.pair)
    with Ledger(one, "one", pause=0) as first, Ledger(other, "other", pause=0) as second:
        for _ in range(10):
            first.wait_progress()
            second.wait_progress()
            links = one.replication()["links"]
            link.reset()
            wait_for(lambda: one.replication()["links"] > links, "a new link")
    assert_converge(link.pair, {})
    for ledger in (first, second):
        ledger.assert_kept_by(one)
