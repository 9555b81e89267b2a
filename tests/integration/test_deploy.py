"""The configurations in deploy/, run by the real programs between network namespaces.

The failover tests print the client's pause: add `-s -n 0` to pytest's arguments to see it."""

import json
import os
import socket
import time
import urllib.parse

import pytest

from support import MetaClient, require_program, wait_for, wait_paired
from support.deployment import (DEPLOY, NODE_ADDRESSES, VIRTUAL_ADDRESSES, example_host, http_get,
                                start_pair)
from support.witness import NO_QUORUM, start_witness, wait_recorded

pytestmark = pytest.mark.plain_only

CLIENT_TIMEOUT = 0.25


def holds(node, address):
    return f" {address}/" in node.host.run("ip", "-brief", "address")


def start_keepalived(cluster, nodes, virtual=VIRTUAL_ADDRESSES[0]):
    """The first node gets the address."""
    require_program("curl")
    config = cluster.directory / f"keepalived-{virtual}.conf"
    config.write_text((DEPLOY / "keepalived.conf").read_text()
                      .replace(VIRTUAL_ADDRESSES[0], virtual)
                      .replace("virtual_router_id 10", f"virtual_router_id {virtual[-2:]}"))
    for node in nodes:
        files = cluster.directory / node.address[0]
        keepalived = cluster.spawn(
            require_program("keepalived"), "--dont-fork", "--log-console", "--no-syslog", "--vrrp",
            "--use-file", config, "--pid", f"{files}.pid", "--vrrp_pid", f"{files}-vrrp.pid",
            host=node.host)
        keepalived.wait_log("Entering BACKUP STATE")
        wait_for(lambda: holds(nodes[0], virtual), "the virtual address")


class SteadyClient:
    """Writes one new key after another, and connects again whenever that fails or is slow."""

    def __init__(self, host, address):
        self.host = host
        self.address = address
        self.written = {}
        self.longest_pause = 0
        self._client = None
        self._last_success = None

    def _write(self):
        key = f"key{len(self.written)}"
        try:
            if self._client is None:
                with self.host.entered():
                    self._client = MetaClient(
                        socket.create_connection(self.address, CLIENT_TIMEOUT))
            if (reply := self._client.set(key, key)) == NO_QUORUM:
                raise ConnectionError
            assert reply == b"STORED"
        except OSError:
            self.close()
            return
        now = time.monotonic()
        self.longest_pause = max(self.longest_pause, now - (self._last_success or now))
        self._last_success = now
        self.written[key] = key.encode()

    def write(self, count):
        goal = len(self.written) + count
        deadline = time.monotonic() + 60
        while len(self.written) < goal:
            assert time.monotonic() < deadline, f"no service at {self.address}"
            self._write()
            time.sleep(0.002)

    def close(self):
        if self._client:
            self._client.close()
        self._client = None


def check_failover(cluster, network, nodes, client_host, address, fault):
    active, standby = nodes
    client = SteadyClient(client_host, address)
    cluster.defer(client.close)
    client.write(200)
    if fault == "cut":
        network.isolate(active.host)
    elif fault == "no quorum":
        # TCP from the peer and the witness. The clients and VRRP still pass.
        network.drop(active.host, "ip saddr != { 192.0.2.100, 127.0.0.1 } ip protocol tcp")
    else:
        active.kill()
    client.write(200)
    print(f"\n{os.environ['PYTEST_CURRENT_TEST']}: paused {client.longest_pause:.2f} s")
    with client_host.connect(address) as reader:
        assert reader.stats()["pid"] == standby.pid
        assert reader.get_many(client.written) == client.written

    if fault == "crash":
        active.start()
    else:
        network.heal()
    wait_paired(*nodes)
    client.write(500)
    with client_host.connect(address) as reader:
        assert reader.get_many(client.written) == client.written
        return reader.stats()["pid"]


@pytest.mark.parametrize("fault", ["cut", "crash"])
def test_keepalived_moves_the_address(cluster, network, fault):
    nodes = start_pair(cluster, network)
    start_keepalived(cluster, nodes)
    serving = check_failover(cluster, network, nodes, example_host(network, "192.0.2.100"),
                             (VIRTUAL_ADDRESSES[0], 11211), fault)
    # After a cut both hosts have the address, and VRRP lets the higher host address keep it.
    assert serving == nodes[1].pid
    wait_for(lambda: not holds(nodes[0], VIRTUAL_ADDRESSES[0]), "one holder of the address")


@pytest.mark.parametrize("fault", ["cut", "crash"])
def test_haproxy_switches_nodes_and_stays(cluster, network, fault):
    nodes = start_pair(cluster, network)
    host = example_host(network, "192.0.2.100")
    cluster.spawn(require_program("haproxy"), "-db", "-f", DEPLOY / "haproxy.cfg", host=host)
    assert check_failover(cluster, network, nodes, host, ("127.0.0.1", 11211),
                          fault) == nodes[1].pid


@pytest.mark.parametrize("program", ["keepalived", "haproxy"])
def test_clients_leave_a_node_that_they_reach_but_that_has_no_quorum(cluster, network, program):
    witness = start_witness(cluster, host=network.host())
    nodes = start_pair(cluster, network, mode=witness.flags)
    wait_recorded(*nodes)
    host = example_host(network, "192.0.2.100")
    if program == "keepalived":
        start_keepalived(cluster, nodes)
    else:
        cluster.spawn(require_program("haproxy"), "-db", "-f", DEPLOY / "haproxy.cfg", host=host)
    address = VIRTUAL_ADDRESSES[0] if program == "keepalived" else "127.0.0.1"
    assert check_failover(cluster, network, nodes, host, (address, 11211),
                          "no quorum") == nodes[1].pid


def test_twemproxy_loses_no_key_with_a_master(cluster, network):
    pairs = [start_pair(cluster, network),
             start_pair(cluster, network, ("192.0.2.3", "192.0.2.4"), VIRTUAL_ADDRESSES[1])]
    for nodes, virtual in zip(pairs, VIRTUAL_ADDRESSES):
        start_keepalived(cluster, nodes, virtual)
    host = example_host(network, "192.0.2.100")
    cluster.spawn(require_program("nutcracker"), "--conf-file", DEPLOY / "nutcracker.yml",
                  "--stats-addr", "127.0.0.1", host=host)
    wait_for(lambda: ":22121" in host.run("ss", "-Hltn"), "twemproxy's port")
    values = {f"{number}:key": b"value%d" % number for number in range(5000)}
    with host.connect(("127.0.0.1", 22121)) as client:
        client.set_many(values)
        shares = [nodes[0].stats()["curr_items"] for nodes in pairs]
        assert sum(shares) == len(values) and min(shares) > len(values) / 4

        dead, survivor = pairs[0]
        dead.kill()
        wait_for(lambda: holds(survivor, VIRTUAL_ADDRESSES[0]), "the address to move")
        probe = next(iter(survivor.connect().get_many(values)))
        wait_for(lambda: client.touch(probe, 0) == b"TOUCHED", "twemproxy to reconnect")
        assert client.get_many(values) == values


def test_prometheus_scrapes_both_nodes(cluster, network):
    master, slave = start_pair(cluster, network)
    master.connect().set("key", "value")
    host = example_host(network, "192.0.2.100")
    config = cluster.directory / "prometheus.yml"
    config.write_text((DEPLOY / "prometheus/prometheus.yml").read_text().replace("15s", "1s"))
    (cluster.directory / "alerts.yml").symlink_to(DEPLOY / "prometheus/alerts.yml")
    cluster.spawn(require_program("prometheus"), f"--config.file={config}",
                  f"--storage.tsdb.path={cluster.directory}/data",
                  "--web.listen-address=127.0.0.1:9090", host=host)

    def instances(query):
        status, text = http_get(("127.0.0.1", 9090),
                                f"/api/v1/query?query={urllib.parse.quote(query)}", host)
        rows = json.loads(text)["data"]["result"] if status == 200 else []
        return sorted(row["metric"]["instance"].partition(":")[0] for row in rows)

    wait_for(lambda: instances("memcached_current_items == 1") == list(NODE_ADDRESSES))
    assert instances('twincached_role{role="slave"} == 1') == [slave.address[0]]
    # A rule about a misspelt metric would never fire.
    for rule in (DEPLOY / "prometheus/alerts.yml").read_text().split("expr: ")[1:]:
        metric = rule.removeprefix("increase(").split()[0].partition("[")[0]
        assert instances(metric) == list(NODE_ADDRESSES)
    master.kill()
    wait_for(lambda: instances("twincached_promotions_total == 1") == [slave.address[0]])
    assert instances("twincached_peer_connected == 0") == [slave.address[0]]


@pytest.mark.parametrize("arguments", ["check config prometheus.yml", "test rules alerts_test.yml"])
def test_promtool_accepts(cluster, arguments):
    done = cluster.run(require_program("promtool"), *arguments.split(), cwd=DEPLOY / "prometheus")
    assert done.returncode == 0, done.stdout + done.stderr
