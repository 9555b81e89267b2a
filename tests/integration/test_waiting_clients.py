"""What a connection does while its requests wait for the peer: forwarded from a slave, or held
under --sync. A frozen peer makes the wait last as long as the test needs."""

import select
import signal
import socket
import time

import pytest

from support import wait_for

pytestmark = pytest.mark.concurrent


@pytest.fixture(params=["forwarded", "held"])
def nodes(request, cluster):
    """The node whose writes wait, and the peer that they wait for."""
    if request.param == "forwarded":
        return cluster.pair("-t", 1)[::-1]
    return cluster.pair("-t", 1, "--sync")


def wait_until_waiting(node):
    """Until a connection other than the one that asks is in the middle of a request."""
    with node.connect() as observer:
        own = "tcp:{}:{}".format(*observer.socket.getsockname())

        def waiting():
            stats = observer.stats("conns")
            return any(state == "conn_parse_cmd" and stats[name.replace("state", "addr")] != own
                       for name, state in stats.items())

        wait_for(waiting)


def test_replies_keep_their_order_behind_a_waiting_write(nodes):
    node, peer = nodes
    client = node.connect()
    peer.freeze()
    client.send("set a 0 0 1 noreply\r\n1\r\nnonsense\r\nget a\r\nincr a 1\r\nstats reset\r\n"
                "incr a 1\r\nquit\r\n")
    wait_until_waiting(node)
    assert node.connect().get("other") is None
    assert select.select([client.socket], [], [], 0)[0] == []
    peer.resume()
    assert client.read_to_end() == b"ERROR\r\nVALUE a 0 1\r\n1\r\nEND\r\n2\r\nRESET\r\n3\r\n"


def test_more_input_during_the_wait_causes_no_busy_loop(nodes):
    node, peer = nodes
    client = node.connect()
    peer.freeze()
    client.send("set a 0 0 1\r\n1\r\n")
    wait_until_waiting(node)
    client.send("incr a 1\r\n")
    client.socket.shutdown(socket.SHUT_WR)
    before = node.cpu_seconds()
    time.sleep(0.5)
    assert node.cpu_seconds() - before < 0.2
    peer.resume()
    assert client.read_to_end() == b"STORED\r\n2\r\n"


def test_writes_of_a_client_that_has_gone_take_effect_once(nodes):
    node, peer = nodes
    node.connect().set("n", 0)
    peer.freeze()
    with node.connect() as client:
        client.send("incr n 1\r\n" + "incr n 1 noreply\r\n" * 2999)
        wait_until_waiting(node)
    peer.resume()
    for each in nodes:
        reader = each.connect()
        wait_for(lambda: reader.get("n") == b"3000")


def test_the_wait_ends_with_the_peer_s_death(nodes):
    node, peer = nodes
    client = node.connect()
    client.set("n", 0)
    peer.freeze()
    client.send("incr n 1\r\n" * 500)
    wait_until_waiting(node)
    peer.kill()
    assert [int(client.read_line()) for _ in range(500)] == list(range(1, 501))


def test_a_stop_does_not_wait_for_ever_and_acknowledges_nothing(nodes):
    node, peer = nodes
    client = node.connect()
    peer.freeze()
    client.send("set a 0 0 100000\r\n" + "x" * 100000 + "\r\n")
    wait_until_waiting(node)
    node.send_signal(signal.SIGTERM)
    assert client.read_to_end() == b""
    assert not node.accepts()
    peer.resume()
    assert node.wait() == 0


def test_large_values_come_back_through_a_forwarded_gat(pair):
    client = pair.slave.connect()
    values = {b"%d" % index: b"%05d" % index * 4000 for index in range(200)}
    client.set_many(values)
    client.send(b"gat 100 " + b" ".join(values) + b"\r\n")
    assert {key: item.value for key, item in client.read_items().items()} == values


def test_the_peer_connects_though_clients_have_used_up_c(cluster):
    master = cluster.node("-c", 10, peer_port=cluster.port())
    client = master.connect()
    client.set("a", "x")
    wait_for(lambda: master.connect() and client.stats()["rejected_connections"] > 0)
    assert cluster.node(peer=master).connect().get("a") == b"x"
