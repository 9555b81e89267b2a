"""Hosts with the addresses that the files in deploy/ name, so that those files run unchanged."""

import contextlib
import http.client

from .environment import ROOT

DEPLOY = ROOT / "deploy"
NODE_ADDRESSES = ("192.0.2.1", "192.0.2.2")
METRICS_PORT = 9150


def example_host(network, address):
    host = network.host()
    host.ip(f"address add {address}/24 dev {host.interface}")
    return host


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
