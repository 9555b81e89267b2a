"""Hosts with the addresses that the files in deploy/ name, so that those files run unchanged."""

import contextlib
import http.client
import os

from .cluster import wait_paired
from .environment import ROOT

DEPLOY = ROOT / "deploy"
NODE_ADDRESSES = ("192.0.2.1", "192.0.2.2")
VIRTUAL_ADDRESSES = ("192.0.2.10", "192.0.2.20")
METRICS_PORT = 9150


def example_host(network, address):
    host = network.host()
    host.ip(f"address add {address}/24 dev {host.interface}")
    return host


def raise_priority(cluster):
    """Default timeouts take a starved peer for dead, so this test goes before those beside it."""
    cluster.defer(os.setpriority, os.PRIO_PROCESS, 0, os.getpriority(os.PRIO_PROCESS, 0))
    with contextlib.suppress(PermissionError):
        os.setpriority(os.PRIO_PROCESS, 0, -15)


def start_pair(cluster, network, addresses=NODE_ADDRESSES, virtual=VIRTUAL_ADDRESSES[0],
               mode=("--sync",)):
    """As docs/one-address.md sets it up. With --sync, no acknowledged write may be missing."""
    raise_priority(cluster)
    nodes = []
    for own, other in (addresses, reversed(addresses)):
        host = example_host(network, own)
        with host.entered(), open("/proc/sys/net/ipv4/ip_nonlocal_bind", "w") as setting:
            setting.write("1")
        nodes.append(cluster.daemon(
            "-u", "nobody", "-v", *mode, "-l", own, "-l", virtual, "--peer-listen", own,
            "-x", other, "--metrics-listen", f"0.0.0.0:{METRICS_PORT}",
            address=(own, 11211), host=host))
    wait_paired(*nodes)
    return nodes


def http_get(address, path, host=None):
    """(status, text), or (None, "") while nothing listens there."""
    with host.entered() if host else contextlib.nullcontext():
        with contextlib.closing(http.client.HTTPConnection(*address, timeout=60)) as connection:
            try:
                connection.request("GET", path)
            except ConnectionRefusedError:
                return None, ""
            reply = connection.getresponse()
            return reply.status, reply.read().decode()
