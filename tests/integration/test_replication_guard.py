"""Who may use the replication port, and what an onlooker sees of the link."""

import contextlib
import random
import socket
import ssl
import time

import pytest

from support import PATIENCE, Connection, Pair, require_program, wait_for
from support.cluster import PEER_TIMEOUT
from support.links import (SECRET, ProxiedLink, drop_flag, each_guard, each_side, from_side, guard,
                           wait_roles)
from support.workloads import Ledger, assert_converge, assert_holds, fill, read

OTHER_SECRET = "the secret of another test pair"
GREETINGS = [b"twincached %d %b\r\n" % (version, guarded)
             for version in (1, 2) for guarded in (b"plain", b"tls")]


@each_guard
@pytest.mark.concurrent
def test_data_is_readable_on_the_wire_only_without_a_secret(cluster, secret):
    link = ProxiedLink(cluster, *guard(cluster, secret))
    master, slave = link.pair
    link.from_master.recording, link.from_slave.recording = bytearray(), bytearray()
    items = fill(master.start(), "copied", 100) | fill(master, "large", 2, 500_000)
    items |= fill(slave.start(), "forwarded", 100) | fill(master, "streamed", 100)
    assert_converge(link.pair, items)

    wire = link.from_master.recording + link.from_slave.recording
    assert wire.startswith(b"twincached 2 tls" if secret else b"twincached 2 plain")
    for text in (b"copied:1", b"large:1", b"forwarded:1", b"streamed:1", b"." * 50):
        assert (text in wire) == (not secret)
    assert SECRET.encode() not in wire

    master.kill()
    assert_holds(master.start(), items)
    wait_roles(slave, master)


def assert_log_is_limited(node, logged, began):
    """At least a line, and at most one a second."""
    wait_for(lambda: node.log()[logged:], "a line in the log")
    lines = node.log()[logged:].splitlines()
    assert len(lines) <= 2 + time.monotonic() - began, lines


@pytest.mark.parametrize("secrets", [(SECRET, OTHER_SECRET), (SECRET, None), (None, SECRET)],
                         ids=["wrong", "the caller has none", "only the caller has one"])
def test_nodes_whose_secrets_differ_exchange_nothing(cluster, secrets):
    link = ProxiedLink(cluster, master_flags=guard(cluster, secrets[0]),
                       slave_flags=guard(cluster, secrets[1]))
    link.from_master.recording = bytearray()
    holder, caller = (drop_flag(node, "-v") for node in link.pair)
    items = fill(drop_flag(holder, "-x", 1).start(), "private", 100)
    began = time.monotonic()
    own = fill(caller.start(), "intruding", 100)
    wait_for(lambda: holder.replication()["rejected"] >= 8, "repeated attempts")

    assert read(caller, items) == read(holder, own) == {}
    assert b"private" not in link.from_master.recording
    for node in link.pair:
        node.wait_replication(state="alone", links=0)
        assert_log_is_limited(node, 0, began)
        assert "secret" in node.log()
        assert SECRET not in node.log() and OTHER_SECRET not in node.log()


def test_a_certificate_is_no_substitute_for_the_secret(cluster):
    identity = cluster.directory / "identity.pem"
    cluster.run(require_program("openssl"), "req", "-x509", "-newkey", "ed25519", "-nodes",
                "-subj", "/CN=localhost", "-keyout", identity, "-out", identity, check=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(identity)
    port = cluster.port()
    with socket.create_server(("127.0.0.1", port)) as listener:
        listener.settimeout(PATIENCE)
        node = cluster.node("-x", f"127.0.0.1:{port}", *guard(cluster, SECRET),
                            peer_port=cluster.port(), wait=False)
        with listener.accept()[0] as caller:
            caller.sendall(caller.recv(100))  # the node's own greeting
            with pytest.raises(ssl.SSLError, match="UNKNOWN_CA"):
                context.wrap_socket(caller, server_side=True)
    node.wait_ready().wait_replication(state="alone", links=0)


@each_guard
@each_side
def test_a_third_node_is_turned_away(cluster, secret, side):
    pair = cluster.pair(*guard(cluster, secret))
    target, _ = from_side(pair, side)
    items = fill(pair.slave, "private", 100)
    logged, began = len(target.log()), time.monotonic()
    with Ledger(pair.slave, "ledger", pause=0.02):
        third = cluster.node(*guard(cluster, secret), "--peer-timeout", 0.5, peer=target,
                             wait=False)
        third.wait_log("spare")
        wait_for(lambda: target.replication()["rejected"] >= 15, "repeated attempts")
    assert not third.accepts()
    assert_converge(pair, items)
    assert [node.replication()["links"] for node in pair] == [1, 1]
    assert_log_is_limited(target, logged, began)


NOISE = b"\xff" * 64, bytes(64), random.Random(1).randbytes(5000)
STRAY_INPUTS = (*NOISE, b"GET /health HTTP/1.0\r\n\r\n", b"get private:0\r\n", b"flush_all\r\n",
                b"rep private:0 0 0 3 1\r\nbad\r\n", b"twincached 999 plain\r\n", b"x" * 100_000)
# Some of these look like a peer that died in the handshake, which is no rejection.
BROKEN_HANDSHAKES = [greeting + noise for greeting in GREETINGS for noise in (b"", *NOISE)]


def visit(node, data):
    """What the replication port says to this input before it hangs up."""
    with Connection((node.address[0], node.peer_port)) as visitor:
        with contextlib.suppress(OSError):
            visitor.send(data)
            visitor.socket.shutdown(socket.SHUT_WR)
        return visitor.read_to_end()


@each_guard
@pytest.mark.parametrize("paired", [True, False], ids=["paired", "alone"])
def test_a_bare_connect_or_garbage_reads_and_disturbs_nothing(cluster, secret, paired):
    pair = master, slave = cluster.pair(*guard(cluster, secret), start=False)
    items = fill(master.start(), "private", 100)
    if paired:
        wait_roles(master, slave.start())
    for node in pair if paired else [master]:
        before, logged, began = node.replication(), len(node.log()), time.monotonic()
        # Just after pairing, a bare connect passes for the peer's own spare call.
        wait_for(lambda: b"private" not in visit(node, b"")
                 and node.replication()["rejected"] > before["rejected"], "a counted rejection")
        for data in (*STRAY_INPUTS, *BROKEN_HANDSHAKES):
            assert b"private" not in visit(node, data)
        wait_for(lambda: node.replication()["rejected"] > before["rejected"] + len(STRAY_INPUTS),
                 "the count of rejections")
        node.wait_replication(**{name: before[name] for name in ("role", "state", "term", "links")})
        assert_log_is_limited(node, logged, began)
    if not paired:
        slave.start()
    assert_converge(pair, items)


@each_guard
@pytest.mark.concurrent
def test_callers_that_say_nothing_do_not_keep_the_peer_out(cluster, secret):
    master = cluster.node(*guard(cluster, secret), "--peer-timeout", 300, peer_port=cluster.port())
    items = fill(master, "key", 100)
    with contextlib.ExitStack() as idlers:
        for _ in range(50):
            idlers.enter_context(Connection((master.address[0], master.peer_port)))
        slave = cluster.node(*guard(cluster, secret), peer=master)
        wait_roles(master, slave)
    assert_holds(slave, items)


@pytest.mark.root
@pytest.mark.parametrize("flags, secret, warns", [
    ("", None, True),
    ("-l 127.0.0.1", None, False),
    ("-l 0.0.0.0", None, True),
    ("-l 127.0.0.1 --peer-listen {address}", None, True),
    ("--peer-listen 127.0.0.1", None, False),
    ("", SECRET, False),
    ("-X 0", None, False),
])
def test_an_open_port_beyond_loopback_is_announced_at_the_start(cluster, network, flags, secret,
                                                                warns):
    host = network.host()
    node = cluster.daemon("-u", "root", *flags.format(address=host.address).split(),
                          *guard(cluster, secret), address=("127.0.0.1", 11211), host=host)
    assert ("--peer-secret-file" in node.log()) == warns


@pytest.mark.root
def test_clients_stay_on_loopback_while_the_peer_uses_the_lan(cluster, network):
    hosts = network.host(), network.host()
    pair = Pair(*(
        cluster.daemon("-u", "root", "-l", "127.0.0.1", "--peer-listen", own.address,
                       "-x", other.address, "--peer-timeout", PEER_TIMEOUT,
                       *guard(cluster, SECRET), address=("127.0.0.1", 11211), host=own)
        for own, other in (hosts, hosts[::-1])))
    assert_converge(pair, fill(pair.master, "one", 10) | fill(pair.slave, "other", 10))
    for source, address in ((hosts[1], (hosts[0].address, 11211)),
                            (hosts[0], ("127.0.0.1", 11212))):
        with pytest.raises(ConnectionRefusedError):
            source.connect(address)
