"""The ways in which people start a pair, and what they then look for in the log and the stats."""

import socket
import time

import pytest

from support import SANITIZER, wait_equal, wait_for, wait_paired
from support.cluster import AS_THIS_USER, PEER_TIMEOUT
from support.links import NOTICE_SILENCE, each_side, from_side, wait_alone, wait_roles
from support.resolver import PEER_NAME, Resolver
from support.workloads import Ledger, assert_converge, assert_holds, fill

CLIENT_PORT, PEER_PORT = 11211, 11212


@pytest.fixture
def on_host(cluster):
    """Makes a node with the default ports and addresses, which only a private host can afford."""
    def make(host, *flags, port=CLIENT_PORT, **options):
        return cluster.daemon(*AS_THIS_USER, "-v", "--peer-timeout", PEER_TIMEOUT, *flags,
                              address=("127.0.0.1", port), host=host, **options)
    return make


def assert_replicate(master, slave):
    wait_roles(master, slave)
    items = {**fill(master, f"master-{master.pid}", 10), **fill(slave, f"slave-{slave.pid}", 10)}
    wait_equal(master, slave)
    for node, role in ((master, "MASTER"), (slave, "SLAVE")):
        assert_holds(node, items)
        stats = node.stats()
        assert stats["replication"] == role
        assert stats["repcached_version"]
        assert stats["repcached_qi_free"] > 0
    return items


def assert_logged_in_order(node, *events):
    node.wait_log(f"replication: {events[-1]}")
    lines = iter(node.log(this_run=True).splitlines())
    for event in events:
        assert any(f"replication: {event}" in line for line in lines), f"no {event!r} in its place"


@pytest.mark.root
@pytest.mark.parametrize("returns_with_peer", [True, False], ids=["with -x", "unchanged"])
def test_only_the_second_node_names_the_first(network, on_host, returns_with_peer):
    hosts = network.host(), network.host()
    first = on_host(hosts[0])
    wait_alone(first)
    assert first.stats()["replication"] == "MASTER"
    assert first.replication()["peer"] == "none"
    items = fill(first, "early", 100)

    second = on_host(hosts[1], "-x", hosts[0].address)
    assert_holds(second, items)
    items |= assert_replicate(first, second)
    assert_logged_in_order(first, "listen", "accept", "marugoto copying", "start")
    assert_logged_in_order(second, f"connect (peer={hosts[0].address}:{PEER_PORT})",
                           "marugoto copying", "start")
    assert second.replication()["peer"] == f"{hosts[0].address}:{PEER_PORT}"
    assert first.replication()["peer"] == f"{hosts[1].address}:{PEER_PORT}"

    first.kill()
    wait_alone(second)
    assert_logged_in_order(second, "start", "close")
    assert second.stats()["replication"] == "MASTER"
    if returns_with_peer:
        first.command += ["-x", hosts[1].address]
    assert_replicate(second, first.start())
    assert_holds(first, items)


@each_side
def test_each_names_the_other_and_one_starts_first(cluster, side):
    first, second = from_side(cluster.pair(start=False), side)
    items = fill(first.start(), "early", 100)
    assert_holds(second.start(), items)
    assert_replicate(first, second)


@pytest.mark.concurrent
def test_each_names_the_other_and_both_start_at_once(cluster):
    pair = cluster.pair(start=False)
    for _ in range(3 if SANITIZER else 10):
        for node in pair:
            node.start(wait=False)
        for node in pair:
            node.wait_ready()
        assert_converge(pair, {**fill(pair[0], "one", 10), **fill(pair[1], "other", 10)})
        for node in pair:
            node.kill()


@pytest.mark.root
def test_both_on_one_host_differ_only_in_the_client_port(network, on_host):
    host = network.host()
    master, slave = (
        on_host(host, "-l", "127.0.0.1", "-x", "127.0.0.1", "-X", PEER_PORT, "-p", port, port=port)
        for port in (CLIENT_PORT, 11213))
    items = assert_replicate(master, slave)
    assert_logged_in_order(slave, f"connect (peer=127.0.0.1:{PEER_PORT})", "start")
    for _ in range(2):
        master.kill()
        slave.wait_log("replication: listen")
        master, slave = slave, master.start()
        assert_holds(slave, items)
        items |= assert_replicate(master, slave)


@pytest.mark.root
def test_a_node_that_dials_itself_serves_unpaired_until_another_comes(network, on_host):
    host = network.host()
    node = on_host(host, "-x", "localhost")
    items = fill(node, "early", 100)
    wait_alone(node)
    assert node.replication()["links"] == 0
    assert node.stats()["replication"] == "MASTER"
    assert "marugoto" not in node.log()

    second = on_host(host, "-x", "localhost", "-p", 11213, port=11213)
    assert_holds(second, items)
    assert_replicate(node, second)


@pytest.mark.root
def test_a_node_with_neither_flag_warns_of_a_taken_port_and_serves(network, on_host):
    host = network.host()
    first = on_host(host)
    second = on_host(host, "-p", 11213, port=11213)
    assert_holds(second, fill(second, "own", 10))
    assert str(PEER_PORT) in second.log() and "in use" in second.log()
    assert first.replication()["links"] == first.stats()["curr_items"] == 0


def test_the_ports_to_listen_on_and_to_dial_may_differ(cluster):
    one, other = cluster.port(), cluster.port()
    master, slave = (cluster.node("-x", "127.0.0.1", "-X", ports, peer_port=one)
                     for ports in (f"{one}:{other}", f"{other}:{one}"))
    items = assert_replicate(master, slave)
    master.kill()
    assert_holds(master.start(), items)
    assert_replicate(slave, master)


@pytest.fixture
def named(cluster, network, on_host):
    """A node, not started yet, that knows its peer by name, and that node's name server."""
    host = network.host()
    resolver = Resolver(cluster, host)
    node = on_host(host, "-x", PEER_NAME, *NOTICE_SILENCE, start=False)
    return resolver.attach(node), resolver


@pytest.mark.root
def test_the_name_resolves_late(network, on_host, named):
    node, resolver = named
    peer = on_host(network.host())
    with Ledger(node.start(), "ledger") as ledger:
        wait_for(lambda: resolver.queries >= 4, "repeated lookups")
        wait_alone(node, peer)
        resolver.address = peer.host.address
        wait_roles(peer, node)
        ledger.wait_progress()
    ledger.assert_kept_by(peer)


@pytest.mark.root
@pytest.mark.concurrent
def test_the_name_resolves_slowly(network, on_host, named):
    node, resolver = named
    peer = on_host(network.host())
    resolver.address = peer.host.address
    resolver.awake.clear()
    with Ledger(node.start(), "ledger") as ledger:
        wait_for(lambda: resolver.queries, "a lookup")
        ledger.wait_progress(20)
        wait_alone(node, peer)
        resolver.awake.set()
        wait_roles(peer, node)
        ledger.wait_progress()
    ledger.assert_kept_by(peer)


@pytest.mark.root
def test_a_lookup_that_hangs_holds_up_neither_a_caller_nor_the_exit(network, on_host, named):
    node, resolver = named
    resolver.awake.clear()
    node.start()
    wait_for(lambda: resolver.queries, "a lookup")
    assert_replicate(node, on_host(network.host(), "-x", node.host.address))
    node.terminate()


@pytest.mark.root
@pytest.mark.concurrent
def test_the_name_moves_to_a_new_address(network, on_host, named):
    node, resolver = named
    old, new = on_host(network.host()), on_host(network.host(), start=False)
    resolver.address = old.host.address
    wait_roles(old, node.start())
    with Ledger(node, "ledger") as ledger:
        ledger.wait_progress()
        old.kill()
        network.isolate(old.host)
        resolver.address = new.host.address
        wait_roles(node, new.start())
        ledger.wait_progress()
    wait_equal(node, new)
    ledger.assert_kept_by(new)


@pytest.mark.root
def test_a_node_whose_first_query_is_lost_waits_for_the_retry_and_fills(network, on_host, named):
    node, resolver = named
    peer = on_host(network.host())
    assert peer.connect().add("lock", "held") == b"STORED"
    resolver.address, resolver.deaf = peer.host.address, True
    resolver.retry_after(5)  # the C library's default
    node.start(wait=False)
    wait_for(lambda: resolver.queries, "a lookup")
    time.sleep(0.5)
    resolver.deaf = False
    assert node.wait_ready().connect().add("lock", "stolen") == b"NOT_STORED"
    wait_roles(peer, node)


@pytest.mark.root
@pytest.mark.parametrize("name_exists", [True, False], ids=["refused", "no such name"])
def test_a_peer_that_is_down_costs_a_few_queries_a_second(network, named, name_exists):
    node, resolver = named
    resolver.address = network.host().address if name_exists else None
    node.start()
    began, before = time.monotonic(), resolver.queries
    time.sleep(3)
    assert 0 < (resolver.queries - before) / (time.monotonic() - began) < 7


@pytest.mark.root
@pytest.mark.plain_only
def test_a_node_without_x_whose_name_was_gone_fills_before_it_serves(network, on_host, named):
    survivor, resolver = named
    returning = on_host(network.host())
    resolver.address = returning.host.address
    items = fill(survivor.start(), "key", 100)
    for seconds_away in (0.5, 1.2, 2.4):
        wait_paired(survivor, returning)
        resolver.address = None
        returning.kill()
        time.sleep(seconds_away)
        resolver.address = returning.host.address
        assert_holds(returning.start(), items)


def test_a_peer_that_accepts_and_says_nothing_does_not_keep_the_client_port_closed(cluster):
    port = cluster.port()
    with socket.create_server(("127.0.0.1", port)):
        node = cluster.node("-x", f"127.0.0.1:{port}", "--peer-timeout", 0.5,
                            peer_port=cluster.port())
        assert_holds(node, fill(node, "own", 10))
