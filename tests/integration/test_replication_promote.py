"""The promote command, and how logs and stats name the peer."""
import signal
import threading

import pytest
from support import wait_for
from support.links import ProxiedLink, start_pair, wait_roles
from support.workloads import send_and_wait_run

pytestmark = pytest.mark.concurrent


@pytest.mark.parametrize("flags", [(), ("--sync",)], ids=["async", "sync"])
def test_promote_under_load_loses_and_repeats_nothing(cluster, flags):
    pair = master, slave = cluster.pair(*flags)
    assert master.connect().set("n", "0") == b"STORED"
    counts, done = [], threading.Event()

    def count(client):
        while not done.is_set():
            counts.append(int(client.command("incr n 1")))

    threads = [threading.Thread(target=count, args=(node.connect(),)) for node in [*pair] * 2]
    for thread in threads:
        thread.start()
    try:
        for term in range(1, 21):
            goal = len(counts) + 20
            wait_for(lambda: len(counts) > goal, "more increments")
            assert slave.connect().command("promote") == b"OK"
            master, slave = slave, master
            assert (master.replication()["role"], master.replication()["term"]) == ("master", term)
            slave.wait_replication(role="slave", state="paired", term=term)
        assert all(thread.is_alive() for thread in threads)
    finally:
        done.set()
        for thread in threads:
            thread.join()
    assert sorted(counts) == list(range(1, len(counts) + 1))
    pair.wait_equal()
    assert slave.connect().get("n") == str(len(counts)).encode()
    assert master.replication()["links"] == 1


def test_promote_changes_nothing_on_a_master(pair, node):
    assert pair.master.connect().command("promote") == b"OK"
    assert node.connect().command("promote") == b"OK"
    assert (pair.master.replication()["role"], pair.master.replication()["term"]) == ("master", 0)
    assert pair.slave.connect().command("promote now please") != b"OK"


def test_promote_is_answered_when_the_master_dies_meanwhile(pair):
    client = pair.slave.connect()
    pair.master.freeze()
    client.send(b"promote\r\n")
    pair.master.kill()
    assert client.read_line() == b"OK"
    assert pair.slave.replication()["role"] == "master"


def test_each_node_names_the_other_by_its_replication_port(pair):
    for node, other in pair, [*pair][::-1]:
        address = f"{other.address[0]}:{other.peer_port}"
        assert node.replication()["peer"] == address
        assert f"peer={address})" in node.log()


def test_without_v_the_log_does_not_end_on_the_loss_of_a_peer_that_is_back(pair):
    assert pair.master.connect().command("verbosity 0") == b"OK"
    pair.slave.kill()
    wait_for(lambda: "lost peer" in pair.master.log(), "the loss")
    wait_roles(pair.master, pair.slave.start())
    wait_for(lambda: "replication: start" in pair.master.log().splitlines()[-1], "the new pairing")


def test_a_master_that_is_stopped_in_the_middle_waits_until_the_slave_has_its_writes(cluster):
    link = ProxiedLink(cluster)
    master, slave = start_pair(link.pair)
    promoter = slave.connect()
    link.from_master.stall()
    assert master.connect().add("lock", "x") == b"STORED"
    promoter.send("promote\r\n")
    master.wait_replication(role="slave")
    master.send_signal(signal.SIGTERM)
    wait_for(lambda: not master.accepts(), "the client port to close")
    with pytest.raises(AssertionError, match="waited"):
        wait_for(lambda: not master.running, timeout=0.5)
    link.release()
    assert master.wait() == 0
    assert promoter.read_line() == b"OK"
    assert promoter.get("lock") == b"x"


def test_a_reset_in_the_middle_keeps_the_clients_whose_replies_were_held(cluster):
    link = ProxiedLink(cluster, "--sync")
    master, slave = start_pair(link.pair)
    writer, promoter = master.connect(), slave.connect()
    link.from_master.stall()
    send_and_wait_run(writer, "add lock 0 0 1\r\nx\r\n", master)
    promoter.send("promote\r\n")
    master.wait_replication(role="slave")
    link.from_slave.stall()
    link.from_master.release()
    assert promoter.read_line() == b"OK"
    link.reset()
    link.release()
    assert writer.read_line() == b"STORED"
    wait_roles(slave, master)
    assert master.connect().get("lock") == b"x"
