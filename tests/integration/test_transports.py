"""TCP, IPv6, unix sockets and UDP, and what happens when a connection ends."""

import socket
import ssl
import stat
import struct
from pathlib import Path

import pytest

from support import PATIENCE, TextClient, daemon_path, require, require_program, wait_for
from support.cluster import AS_THIS_USER

FRAME = struct.Struct(">HHHH")  # request id, sequence number, packets in the message, 0


class UdpClient:
    def __init__(self, cluster, port):
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        cluster.defer(self.socket.close)
        self.socket.settimeout(PATIENCE)
        self.socket.connect(("127.0.0.1", port))
        self.identifier = 0

    def send(self, payload, total=1):
        self.identifier += 1
        self.socket.send(FRAME.pack(self.identifier, 0, total, 0) + payload)

    def call(self, payload, total=1):
        self.send(payload, total)
        packets = [self.socket.recv(65536)]
        count = FRAME.unpack_from(packets[0])[2]
        packets += [self.socket.recv(65536) for _ in range(count - 1)]
        assert max(map(len, packets)) <= 1400
        packets.sort()
        assert [FRAME.unpack_from(packet) for packet in packets] == [
            (self.identifier, sequence, count, 0) for sequence in range(count)]
        return b"".join(packet[FRAME.size:] for packet in packets)


@pytest.fixture
def udp(cluster):
    port = cluster.port()
    cluster.node("-U", port, port=port)
    return UdpClient(cluster, port)


def unix_node(cluster, *flags, **options):
    path = cluster.directory / "cache.sock"
    return cluster.daemon(*AS_THIS_USER, "-s", path, *flags, address=path, **options)


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


def test_several_addresses_serve_one_cache(cluster):
    require(has_ipv6(), "needs IPv6 on loopback")
    other_port = cluster.port()
    node = cluster.node("-l", f"::1,127.0.0.2:{other_port}")
    node.connect().set("a", "x")
    for address in ("::1", node.port), ("127.0.0.2", other_port):
        with TextClient(address) as client:
            assert client.get("a") == b"x"
    assert f"tcp6:[::1]:{node.port}" in node.stats("conns").values()


def test_unix_socket_has_its_mask_and_goes_with_the_daemon(cluster):
    node = unix_node(cluster, "-a", "0660")
    assert stat.S_IMODE(node.address.stat().st_mode) == 0o660
    assert node.connect().set("a", "x") == b"STORED"
    assert {value for name, value in node.stats("conns").items() if name.endswith("addr")} == {
        f"unix:{node.address}"}
    node.terminate()
    assert not node.address.exists()


def test_an_abandoned_unix_socket_is_replaced_but_a_live_one_is_not(cluster):
    node = unix_node(cluster)
    node.kill()
    node.start()
    second = cluster.run(*node.command)
    assert second.returncode != 0 and "in use" in second.stderr
    assert node.stats()["pid"] == node.pid


def test_a_file_in_the_unix_socket_s_place_is_kept(cluster):
    path = cluster.directory / "precious"
    path.write_text("data")
    done = cluster.run(daemon_path(), *AS_THIS_USER, "-s", path)
    assert done.returncode != 0 and str(path) in done.stderr
    assert path.read_text() == "data"


def test_a_udp_port_in_use_is_an_error(cluster):
    port = cluster.port()
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", port))
        node = cluster.node("-U", port, wait=False)
        assert node.wait() != 0
    assert node.log() == f"cannot listen on UDP 127.0.0.1:{port}: Address already in use\n"


def test_udp_reply_spans_packets(udp):
    value = bytes(range(250)) * 100
    assert udp.call(b"set a 0 0 25000\r\n" + value + b"\r\n") == b"STORED\r\n"
    assert udp.call(b"get a a\r\n") == (b"VALUE a 0 25000\r\n" + value + b"\r\n") * 2 + b"END\r\n"


def test_udp_reply_spans_batches(udp):
    udp.send(b"set n 0 0 1 noreply\r\n0\r\n")
    assert udp.call(b"incr n 1\r\n" * 300).split() == [b"%d" % n for n in range(1, 301)]


@pytest.mark.concurrent
def test_udp_replies_wait_for_the_peer(cluster):
    ports = cluster.port(), cluster.port()
    cluster.pair("--sync", master_flags=("-U", ports[0]), slave_flags=("-U", ports[1]))
    master, slave = (UdpClient(cluster, port) for port in ports)
    assert master.call(b"set n 0 0 1\r\n0\r\n") == b"STORED\r\n"
    assert slave.call(b"incr n 1\r\n" * 300).split() == [b"%d" % n for n in range(1, 301)]
    assert master.call(b"incr n 1\r\n") == b"301\r\n"


def test_a_bad_packet_does_not_affect_the_next(udp):
    assert udp.call(b"get a\r\n", total=2) == b"SERVER_ERROR multi-packet request not supported\r\n"
    udp.socket.send(b"tiny")
    for payload in b"", b"set a 0 0 10\r\nxx", b"set a 0 0 100000\r\nxx", b"get unfin", b"quit\r\n":
        udp.send(payload)
        assert udp.call(b"get a\r\n") == b"END\r\n"


def test_udp_reply_is_limited_and_the_writes_behind_it_take_effect(udp):
    udp.call(b"set a 0 0 50000\r\n" + b"x" * 50000 + b"\r\n")
    assert udp.call(b"get" + b" a" * 5000 + b"\r\ndelete a\r\n") == (
        b"SERVER_ERROR reply too large for UDP\r\n")
    assert udp.call(b"get a\r\n") == b"END\r\n"


def test_large_values_arrive_whole_in_a_pipeline(node):
    client = node.connect()
    values = {size: (b"%d," % size * size)[:size]
              for size in (15999, 16000, 32767, 32768, 65536, 300_000, 1_000_000, 1)}
    client.set_many(values)
    assert client.get_many(values) == values


def test_tls_writes_resume_where_a_full_socket_stopped_them(cluster):
    key, certificate = cluster.directory / "key.pem", cluster.directory / "certificate.pem"
    cluster.run(require_program("openssl"), "req", "-x509", "-newkey", "ed25519", "-nodes",
                "-subj", "/CN=cache", "-keyout", key, "-out", certificate, check=True)
    node = cluster.node("-Z", "-o", f"ssl_chain_cert={certificate},ssl_key={key}")
    context = ssl.create_default_context(cafile=certificate)
    values = {size: (b"%d," % size * size)[:size] for size in (1, 9000, 15999, 16000, 300_000)}

    def connect():
        return TextClient(context.wrap_socket(node.open_socket(), server_hostname="cache"))

    with connect() as client, connect() as observer:
        client.set_many(values)
        for keys in [1, 9000, 15999], list(values):
            request = "get " + " ".join(map(str, keys)) + "\r\n"
            count = 40_000_000 // sum(keys)
            client.send(request * count)
            wait_for(lambda: "conn_mwrite" in observer.stats("conns").values())
            for _ in range(count):
                assert [item.value for item in client.read_items().values()] == [
                    values[key] for key in keys]

        before = observer.stats()["ssl_handshake_errors"]
        with node.connect() as plain:
            plain.send("get without-tls\r\n")
            plain.read_to_end()
        assert observer.stats()["ssl_handshake_errors"] > before


def test_replies_follow_a_half_close(node):
    client = node.connect()
    client.set("a", "x" * 500_000)
    client.send("get a\r\n" * 40)
    client.socket.shutdown(socket.SHUT_WR)
    assert client.read_to_end() == (b"VALUE a 0 500000\r\n" + b"x" * 500_000 + b"\r\nEND\r\n") * 40


def test_nothing_behind_quit_is_executed(node):
    client = node.connect()
    client.send("set a 0 0 1\r\nx\r\nquit\r\ndelete a\r\n")
    assert client.read_to_end() == b"STORED\r\n"
    assert node.connect().get("a") == b"x"


def test_writes_take_effect_though_their_client_has_gone(node):
    """The writes stand behind replies that can no longer be delivered."""
    observer = node.connect()
    observer.set_many({"large": "x" * 1_000_000, "count": 0})
    with node.connect() as client:
        client.send("get large\r\n" * 100 + "incr count 1 noreply\r\n" * 1000)
        wait_for(lambda: "conn_mwrite" in observer.stats("conns").values())
    wait_for(lambda: observer.get("count") == b"1000")
    wait_for(lambda: observer.stats()["curr_connections"] == 1)


@pytest.fixture
def starting(cluster):
    """A node whose ports are bound but closed, because it imports from a frozen source."""
    source = cluster.memcached()
    source.freeze()
    port = cluster.port()
    node = cluster.node("-U", port, "--import", source.endpoint, port=port, wait=False)
    wait_for(lambda: f"0100007F:{port:04X} " in Path("/proc/net/udp").read_text())
    return node, source


def test_nothing_is_served_before_the_node_is_ready(cluster, starting):
    node, source = starting
    udp = UdpClient(cluster, node.port)
    udp.send(b"set early 0 0 1\r\nx\r\n")
    assert not node.accepts()
    source.resume()
    node.wait_ready()
    assert udp.call(b"get early\r\n") == b"END\r\n"


def test_a_port_taken_between_binding_and_opening_is_an_error(starting):
    node, source = starting
    with socket.create_server(node.address):
        source.resume()
        assert node.wait() != 0
    assert f"cannot listen on {node.endpoint}: Address already in use" in node.log()
