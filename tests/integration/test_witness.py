"""With a witness at most one node serves, and it has every acknowledged write."""

import select
import socket

import pytest

from support import daemon_path, wait_for
from support.cluster import AS_THIS_USER, LOOPBACK
from support.deployment import http_get
from support.links import (NOTICE_SILENCE, SECRET, each_guard, each_side, from_side, guard,
                           wait_alone, wait_roles)
from support.witness import NO_QUORUM, Trio, start_witness, wait_recorded
from support.workloads import (Ledger, assert_converge, assert_holds, fill, reply_if_any,
                               send_and_wait_run)

pytestmark = pytest.mark.concurrent


def assert_refuses(node):
    node.wait_replication(state="no_quorum")
    client = node.connect()
    assert client.command("get key") == client.set("key", "x") == NO_QUORUM


@each_side
@each_guard
def test_the_survivor_of_a_crash_goes_on_with_every_write(cluster, side, secret):
    trio = Trio(cluster, shared_flags=guard(cluster, secret))
    victim, survivor = from_side(trio.pair, side)
    with Ledger(victim, "lost") as lost, Ledger(survivor, "kept") as kept:
        lost.wait_progress()
        lost.expect_end()
        victim.kill()
        wait_alone(survivor)
        kept.wait_progress()
    victim.start()
    wait_recorded(*trio.pair)
    survivor.kill()
    wait_alone(victim)
    lost.assert_kept_by(victim)
    kept.assert_kept_by(victim)


def test_a_pair_needs_no_witness_and_a_restarted_one_remembers(cluster):
    trio = Trio(cluster)
    with Ledger(trio.slave, "ledger") as ledger:
        trio.witness.kill()
        trio.master.wait_replication(witness_connected=0)
        trio.link.reset_and_wait()
        ledger.wait_progress()
    trio.master.kill()
    trio.witness.start()
    wait_alone(trio.slave)
    ledger.assert_kept_by(trio.slave)


@each_side
def test_a_node_that_is_cut_off_refuses_and_later_catches_up(cluster, side):
    trio = Trio(cluster, *NOTICE_SILENCE)
    loser, winner = from_side(trio.pair, side)
    items = fill(winner, "old", 100)
    trio.cut_off(loser)
    wait_alone(winner)
    client = winner.connect()
    assert client.delete("old:1") == b"DELETED" and client.set("key", "new") == b"STORED"
    assert loser.connect().command("get old:1") == NO_QUORUM
    assert_refuses(loser)
    trio.heal()
    wait_roles(winner, loser)
    assert_converge(trio.pair, {**items, "old:1": None, "key": b"new"})
    assert "dropping" not in loser.log()


def test_of_two_nodes_that_reach_the_witness_one_serves(cluster):
    trio = Trio(cluster)
    trio.link.cut()
    wait_for(lambda: sorted(node.replication()["state"] for node in trio.pair)
             == ["alone", "no_quorum"], "one winner")
    replies = [node.connect().add("lock", "mine") for node in trio.pair]
    assert sorted(replies) == [NO_QUORUM, b"STORED"]


@pytest.mark.parametrize("write", ["incr counter 100", "delete kept", "flush_all", "flush_all 2",
                                   "set ghost 0 0 1\r\nx"])
def test_a_write_that_the_loser_never_confirmed_leaves_no_trace(cluster, write):
    trio = Trio(cluster, *NOTICE_SILENCE)
    items = {"counter": b"1", "kept": b"value", "ghost": None}
    rival, unlucky = trio.slave.connect(), trio.master.connect()
    rival.set_many({"counter": 0, "kept": "value"})
    trio.paths[trio.master].close()
    trio.link.from_master.stall()
    rival.send("incr counter 1\r\n")
    wait_for(lambda: trio.master.digest() != trio.slave.digest(), "the master to run it")
    unlucky.send(write + "\r\n")
    assert rival.read_line() == b"1"
    assert reply_if_any(unlucky) is None
    trio.link.cut()
    trio.heal()
    assert_converge(trio.pair, items)
    assert "dropping" in trio.master.log()


def test_a_master_confirms_its_held_replies_once_it_is_granted(cluster):
    trio = Trio(cluster)
    client = trio.master.connect()
    trio.link.from_master.stall()
    send_and_wait_run(client, "add lock 0 0 1\r\nx\r\n", trio.master)
    trio.slave.kill()
    trio.link.cut()
    assert client.read_line() == b"STORED"


@each_side
def test_reads_wait_once_the_lease_is_over(cluster, side):
    """The timeout is far off, so only the lease stops them."""
    trio = Trio(cluster)
    node = trio.pair[side]
    reader = node.connect()
    (trio.link.from_slave, trio.link.from_master)[side].stall()

    def is_held():
        reader.send("get key\r\n")
        return not (select.select([reader.socket], [], [], 1)[0] and reader.read_line() == b"END")

    before = node.cpu_seconds()
    wait_for(is_held, "a read to be held", timeout=15)
    assert node.cpu_seconds() - before < 0.5
    trio.link.release()
    assert reader.read_line() == b"END"


@each_side
def test_a_thawed_node_serves_no_old_value(cluster, side):
    trio = Trio(cluster, *NOTICE_SILENCE)
    frozen, other = from_side(trio.pair, side)
    reader = frozen.connect()
    assert reader.set("key", "old") == b"STORED"
    frozen.freeze()
    assert other.connect().set("key", "fresh") == b"STORED"
    trio.link.cut()
    reader.send("get key\r\n")
    frozen.resume()
    assert reader.read_line() == NO_QUORUM


def test_the_nodes_start_empty_if_the_only_recorded_one_has_lost_its_data(cluster):
    trio = Trio(cluster, *NOTICE_SILENCE)
    items = fill(trio.master, "item", 100)
    trio.cut_off(trio.slave)
    assert trio.master.connect().delete("item:1") == b"DELETED"
    trio.master.kill()
    trio.master.start()
    assert_refuses(trio.master)
    trio.heal()
    assert_converge(trio.pair, dict.fromkeys(items))
    assert "dropping" in trio.slave.log()
    assert trio.slave.connect().set("key", "value") == b"STORED"


def test_a_master_that_restarts_at_once_does_not_empty_the_pair(cluster):
    trio = Trio(cluster)
    items = fill(trio.master, "item", 100)
    trio.paths[trio.slave].close()
    trio.master.kill()
    trio.master.start()
    assert_refuses(trio.master)
    trio.heal()
    assert_converge(trio.pair, items)


def test_a_witness_that_lost_its_file_grants_nothing_until_both_have_told_it(cluster):
    trio = Trio(cluster, *NOTICE_SILENCE)
    items = fill(trio.master, "item", 100)
    trio.witness.kill()
    trio.witness.file.unlink()
    trio.link.cut()
    trio.witness.start()
    for node in trio.pair:
        node.wait_replication(witness_connected=1)
        assert_refuses(node)
    trio.heal()
    trio.master.kill()
    wait_alone(trio.slave)
    assert_holds(trio.slave, items)


def test_a_deposed_master_takes_its_peers_items_although_the_witness_has_lost_its_file(cluster):
    trio = Trio(cluster, *NOTICE_SILENCE)
    trio.slave.terminate()
    trio.slave.command += ["-e", cluster.directory / "state"]
    wait_recorded(trio.master, trio.slave.start())
    items = fill(trio.master, "item", 100)
    trio.paths[trio.master].close()
    trio.link.from_master.stall()
    send_and_wait_run(trio.master.connect(), "set ghost 0 0 1\r\nx\r\n", trio.master)
    wait_alone(trio.slave)
    trio.link.cut()
    trio.slave.terminate()
    trio.witness.kill()
    trio.witness.file.unlink()
    trio.witness.start()
    assert_refuses(trio.slave.start())
    trio.heal()
    assert_converge(trio.pair, {**items, "ghost": None})


def test_the_roles_can_be_swapped(cluster):
    trio = Trio(cluster)
    with Ledger(trio.master, "ledger") as ledger:
        assert trio.slave.connect().command("promote") == b"OK"
        ledger.wait_progress()
    wait_roles(trio.slave, trio.master)
    trio.slave.kill()
    wait_alone(trio.master)
    ledger.assert_kept_by(trio.master)


def test_promote_force_brings_the_last_node_back(cluster):
    trio = Trio(cluster, "-A", *NOTICE_SILENCE)
    items = fill(trio.master, "item", 100)
    trio.witness.kill()
    trio.master.kill()
    assert_refuses(trio.slave)
    assert trio.slave.connect().command("promote").startswith(b"SERVER_ERROR")
    assert trio.slave.connect().command("promote force") == b"OK"
    assert_holds(trio.slave, items)
    trio.witness.start().wait_log("by promote force")
    trio.master.start()
    wait_recorded(*trio.pair)
    assert_converge(trio.pair, items)


def stateful_pair(cluster, witness):
    pair = cluster.pair("-A", *witness.flags, master_flags=("-e", cluster.directory / "master"),
                        slave_flags=("-e", cluster.directory / "slave"))
    wait_recorded(*pair)
    return pair


@each_side
def test_a_forced_node_keeps_its_writes_through_a_restart(cluster, side):
    forced, other = from_side(pair := stateful_pair(cluster, start_witness(cluster)), side)
    items = fill(forced, "item", 100) | {"item:1": None, "lock": b"held"}
    forced.terminate()
    for _ in range(2):
        wait_alone(other)
        other.terminate()
        other.start()
    other.terminate()
    assert_refuses(forced.start())
    client = forced.connect()
    assert client.command("promote force") == b"OK"
    assert client.delete("item:1") == b"DELETED" and client.add("lock", "held") == b"STORED"
    forced.wait_replication(witness_recorded=1)
    forced.terminate()
    assert_refuses(other.start())
    forced.start()
    assert_converge(pair, items)


def test_a_node_that_serves_alone_restores_a_lost_record(cluster):
    witness = start_witness(cluster)
    pair = stateful_pair(cluster, witness)
    items = fill(pair.master, "item", 100)
    pair.master.kill()
    wait_alone(pair.slave)
    witness.kill()
    witness.file.unlink()
    witness.start()
    wait_for(witness.file.exists, "the record")
    pair.slave.terminate()
    assert_holds(pair.slave.start(), items)
    pair.master.start()
    assert_converge(pair, items)


def test_a_node_that_serves_alone_stops_when_its_peer_is_forced(cluster):
    trio = Trio(cluster, "-A", *NOTICE_SILENCE)
    trio.cut_off(trio.slave)
    wait_alone(trio.master)
    trio.paths[trio.slave].open()
    assert_refuses(trio.slave)
    assert trio.slave.connect().command("promote force") == b"OK"
    assert_refuses(trio.master)


def test_a_node_that_starts_without_quorum_is_not_ready(cluster):
    metrics = LOOPBACK, cluster.port()
    witness = start_witness(cluster, start=False)
    node = cluster.node(*witness.flags, "--peer-timeout", 0.1, "--metrics-listen",
                        "{}:{}".format(*metrics), peer_port=cluster.port())
    assert_refuses(node)
    assert node.connect().command("promote force") == b"SERVER_ERROR promote force needs -A"
    assert node.connect().command("promote please") == b"CLIENT_ERROR invalid promote mode"
    assert http_get(metrics, "/ready") == (503, "not ready: master, no_quorum\n")
    assert "\ntwincached_witness_connected 0\n" in http_get(metrics, "/metrics")[1]
    witness.start()
    wait_for(lambda: http_get(metrics, "/ready")[0] == 200, "the node to be ready")
    assert node.connect().set("key", "value") == b"STORED"


@pytest.mark.parametrize("returns_first", [0, 1], ids=["old", "current"])
def test_the_witness_knows_which_state_file_is_current(cluster, returns_first):
    witness = start_witness(cluster)
    pair = stateful_pair(cluster, witness)
    items = fill(pair.master, "item", 100) | {"item:1": None}
    pair.master.terminate()
    assert pair.slave.connect().delete("item:1") == b"DELETED"
    pair.slave.terminate()
    first, second = from_side(pair, returns_first)
    first.start()
    if first is pair.master:
        assert_refuses(first)
        witness.kill()
    else:
        assert_holds(first, items)
    second.start()
    assert_converge(pair, items)
    assert pair.master.replication()["copy_items_received"] == 0


def test_a_witness_is_added_to_a_running_pair(cluster, pair):
    items = fill(pair.master, "item", 100)
    witness = start_witness(cluster)
    for node, other in (reversed(pair), pair):
        node.terminate()
        node.command += witness.flags
        node.start()
        pair.wait_paired()
        if node is pair.slave:
            node.wait_log("has no --witness")
            other.wait_log("this node has no --witness")
            node.wait_replication(witness=1, witness_active=0, sync_active=1)
    wait_recorded(*pair)
    pair.slave.kill()
    witness.wait_log("serves alone")
    assert_holds(pair.master, items)


@pytest.mark.root
@pytest.mark.parametrize("both_ways", [True, False], ids=["both ways", "one way"])
def test_a_silent_partition_leaves_one_counter(cluster, network, both_ways):
    hosts = network.host(), network.host()
    witness = start_witness(cluster, host=network.host())
    pair = cluster.pair(*witness.flags, *NOTICE_SILENCE, hosts=hosts)
    wait_recorded(*pair)
    assert pair.master.connect().set("counter", 0) == b"STORED"
    network.cut(*hosts, both_ways=both_ways)
    clients = [node.connect() for node in pair]
    for client in clients:
        client.send("incr counter 1\r\n")
    replies = [reply_if_any(client) for client in clients]
    (count,) = (reply for reply in replies if reply is not None)
    network.heal()
    assert_converge(pair, {"counter": count})


# ---- The witness by itself ----

def test_the_witness_reports_its_record(cluster):
    metrics = LOOPBACK, cluster.port()
    witness = start_witness(cluster, "--metrics-listen", "{}:{}".format(*metrics))
    pair = cluster.pair(*witness.flags)
    wait_recorded(*pair)

    def shows(*lines):
        page = http_get(metrics, "/metrics")[1]
        return all(f"\ntwincached_witness_{line}\n" in page for line in lines)

    wait_for(lambda: shows("recorded_nodes 2", "connected_nodes 2"))
    assert http_get(metrics, "/ready")[0] == 200

    # A disk that fails: the name of the new file is taken.
    obstacle = witness.file.with_name(witness.file.name + ".new")
    obstacle.mkdir()
    pair.master.kill()
    witness.wait_log("cannot write")
    wait_for(lambda: http_get(metrics, "/ready")[0] == 503, "the witness to be unready")
    assert pair.slave.replication()["state"] != "alone"
    obstacle.rmdir()
    wait_alone(pair.slave)
    wait_for(lambda: shows("recorded_nodes 1", "connected_nodes 1"))


@pytest.mark.parametrize("theirs, complaint", [
    (None, "it has a peer secret"), ("some other secret, as long", "the same peer secret")])
def test_the_witness_needs_the_peer_secret(cluster, theirs, complaint):
    witness = start_witness(cluster, *guard(cluster, SECRET))
    node = cluster.node(*witness.flags, *guard(cluster, theirs), "--peer-timeout", 0.1,
                        peer_port=cluster.port(), wait=False)
    node.wait_log("cannot use witness")
    node.wait_ready()
    assert_refuses(node)
    assert not witness.file.exists()
    assert complaint in node.log()


def test_strangers_do_not_keep_the_witness_from_its_nodes(cluster):
    trio = Trio(cluster)
    greeting = b"twincached-witness 1 plain\r\n"
    for junk in (b"get key\r\n", b"x" * 600, greeting + b"\xff" * 64, greeting + bytes(64)):
        with socket.create_connection(trio.witness.address, 60) as stranger:
            stranger.sendall(junk)
            with pytest.raises((ConnectionError, EOFError)):
                while stranger.recv(100):
                    continue
                raise EOFError
    for _ in range(40):
        cluster.defer(socket.create_connection(trio.witness.address).close)
    trio.master.kill()
    wait_alone(trio.slave)


@pytest.mark.parametrize("check", [(), ("--check",)], ids=["start", "check"])
@pytest.mark.parametrize("name, content, cause", [
    ("record", "twincached-witness 1 01\n", "it is damaged"), ("record", "", "it is damaged"),
    ("absent/record", None, "No such file or directory")])
def test_a_bad_file_stops_the_witness_and_is_kept(cluster, check, name, content, cause):
    file = cluster.directory / name
    if content is not None:
        file.write_text(content)
    done = cluster.run(daemon_path(), *AS_THIS_USER, *check, "--witness-file", file,
                       "--witness-listen", f"{LOOPBACK}:{cluster.port()}")
    assert done.returncode != 0 and f"--witness-file {file}: {cause}" in done.stderr
    assert content is None or file.read_text() == content


@pytest.mark.parametrize("flags, cause", [
    ("--witness-listen 127.0.0.1:1", "needs --witness-file"),
    ("--witness-file record", "needs --witness-listen"),
    ("--witness-listen 127.0.0.1:1 --witness-file record -x 127.0.0.1", "cannot be used with -x"),
    ("--witness 127.0.0.1", "HOST:PORT"),
    ("--witness 127.0.0.1:1 -X 0", "cannot be used with -X 0")])
def test_flags_that_do_not_fit_are_refused(cluster, flags, cause):
    done = cluster.run(daemon_path(), *AS_THIS_USER, "-l", LOOPBACK, "--check", *flags.split())
    assert done.returncode != 0 and cause in done.stderr
