"""Writes that a slave has forwarded when it loses its master take effect once."""

import time

import pytest

from support import wait_for
from support.links import (NOTICE_SILENCE, SHORT_TIMEOUT, NetworkLink, ProxiedLink, each_mode,
                           start_pair, wait_alone)
from support.workloads import (Ledger, assert_converge, let_time_pass, reply_if_any,
                               send_and_wait_run)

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


@each_mode
@pytest.mark.parametrize("ending", ["freeze", "reset"])
def test_with_answers_that_outgrow_every_buffer(cluster, mode, ending):
    link = ProxiedLink(cluster, *mode, *NOTICE_SILENCE if ending == "freeze" else ())
    master, slave = start_pair(link.pair)
    client, large, count = slave.connect(), b"x" * 900_000, 50
    client.set_many({"large": large, "counter": 0})
    link.from_master.stall()
    send_and_wait_run(client, "append large 0 0 1\r\n+\r\nincr counter 1\r\n" * count, master)
    if ending == "freeze":
        slave.freeze()
        wait_alone(master)
    else:
        time.sleep(0.5)  # for as many more as the master will run
    link.reset()
    link.release()
    slave.resume()
    for number in range(1, count + 1):
        assert (client.read_line(), client.read_line()) == (b"STORED", b"%d" % number)
    assert_converge(link.pair, {"large": large + b"+" * count, "counter": b"%d" % count})


@pytest.mark.parametrize("ending", ["cut", "reset", "silence"])
@pytest.mark.parametrize("flush", [False, True], ids=["keys", "flush_all"])
def test_and_do_not_undo_what_the_master_did_after_them(cluster, flush, ending):
    link = ProxiedLink(cluster, *NOTICE_SILENCE if ending == "silence" else ())
    master, slave = start_pair(link.pair)
    writes = ["set {} 0 0 1\r\n2", "append {} 0 0 1\r\n2", "incr {} 1", "touch {} 999", "delete {}"]
    requests = {f"{write.split()[0]}-then-{later}": write
                for write in writes for later in ("set", "delete")}
    client, direct = slave.connect(), master.connect()
    client.set_many(dict.fromkeys(requests, 1))
    lines = ["flush_all"] if flush else [write.format(key) for key, write in requests.items()]
    link.from_master.stall()
    for line in lines:
        send_and_wait_run(slave.connect() if line != lines[-1] else client, line + "\r\n", master)
    let_time_pass()
    expected = {key: b"later" if key.endswith("set") else None for key in requests}
    for key, value in expected.items():
        assert direct.set(key, "later") == b"STORED"
        assert value or direct.delete(key) == b"DELETED"
    let_time_pass()

    if ending == "cut":
        link.cut()
    if ending != "reset":
        wait_alone(slave)
    link.reset()
    link.heal()
    reply_if_any(client)
    assert_converge(link.pair, expected)
