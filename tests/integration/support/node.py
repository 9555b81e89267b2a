"""A cache daemon, ours or memcached, and the ways to talk to it."""

import contextlib

from .binary import BinaryClient
from .clients import MetaClient, open_socket
from .process import Process
from .waiting import wait_for


class Node(Process):
    """`address` is (host, port) or the path of a unix socket. Clients of a node on a network host
    connect from that host, unless `source` names another."""

    def __init__(self, command, log_path, address, peer_port=0, **options):
        super().__init__(command, log_path, **{"checked": True, **options})
        self.address = address
        self.port = address[1] if isinstance(address, tuple) else None
        self.peer_port = peer_port
        self._clients = []

    @property
    def endpoint(self):
        return "{}:{}".format(*self.address)

    def open_socket(self, source=None):
        source = source or self.host
        with source.entered() if source else contextlib.nullcontext():
            return open_socket(self.address)

    def accepts(self):
        try:
            self.open_socket().close()
        except (ConnectionError, FileNotFoundError):
            return False
        return True

    def wait_ready(self):
        wait_for(lambda: not self.running or self.accepts(), f"the client port of {self}")
        assert self.running, f"{self} did not start:\n{self.log(this_run=True)}"
        return self

    def start(self, wait=True):
        """Starts the node, or starts it again after kill() or terminate()."""
        self.launch()
        return self.wait_ready() if wait else self

    def connect(self, source=None, kind=MetaClient):
        """A client for the text and meta protocols, closed at the end of the test."""
        self._clients.append(kind(self.open_socket(source)))
        return self._clients[-1]

    def connect_binary(self, source=None):
        return self.connect(source, BinaryClient)

    def stats(self, *group):
        with MetaClient(self.open_socket()) as client:
            return client.stats(*group)

    def replication(self):
        return self.stats("replication")

    def digest(self):
        return self.stats("digest")

    def wait_replication(self, **expected):
        """wait_replication(role="master", state="alone")"""
        wait_for(lambda: expected.items() <= self.replication().items(),
                 lambda: f"{expected} on {self}, which has {self.replication()}")

    def close(self):
        try:
            super().close()
        finally:
            for client in self._clients:
                client.close()
