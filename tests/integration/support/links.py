"""Pairs whose link a test can break. A link has cut(), cut_after(bytes from the master) and heal().
As in Pair, "master" and "slave" are the roles that the nodes began with."""

import pytest

from .cluster import LOOPBACK, Pair
from .environment import SANITIZER
from .network import Network
from .proxy import Flow, Proxy
from .waiting import wait_for

# For tests that wait for a timeout: the default, unless a sanitizer slows the nodes.
SHORT_TIMEOUT = 4 if SANITIZER else 2
NOTICE_SILENCE = ("--peer-timeout", SHORT_TIMEOUT)
SECRET = "the secret of this test pair"


class ProxiedLink:
    """Each node dials the other through a proxy. A cut closes the sockets."""

    def __init__(self, cluster, *flags, master_flags=(), slave_flags=()):
        self.from_master, self.from_slave = Flow(), Flow()
        ports = cluster.port(), cluster.port()
        self._proxies = (Proxy(cluster.port(), ports[1], self.from_master, self.from_slave),
                         Proxy(cluster.port(), ports[0], self.from_slave, self.from_master))
        self.to_master = self._proxies[1]
        cluster.defer(self._close)
        self.pair = Pair(*(
            cluster.node("-x", f"{LOOPBACK}:{proxy.port}", *flags, *own, peer_port=port,
                         start=False)
            for proxy, port, own in zip(self._proxies, ports, (master_flags, slave_flags))))

    @property
    def bytes_passed(self):
        return self.from_master.passed + self.from_slave.passed

    def reset(self):
        """Closes the sockets, and lets the nodes meet again at once."""
        for proxy in self._proxies:
            proxy.reset()

    def reset_and_wait(self):
        """Until the nodes have paired anew."""
        links = self.pair.master.replication()["links"]
        self.reset()
        wait_for(lambda: self.pair.master.replication()["links"] > links, "a new link")
        self.pair.wait_paired()

    def cut(self):
        for proxy in self._proxies:
            proxy.close()

    def cut_after(self, length):
        self.from_master.stall(after=length, then=self.cut)

    def release(self):
        self.from_master.release()
        self.from_slave.release()

    def heal(self):
        self.release()
        for proxy in self._proxies:
            proxy.open()

    def _close(self):
        self.cut()
        self.release()


class NetworkLink:
    """Each node has a host of its own. A cut drops the packets, so only a timeout shows it."""

    def __init__(self, cluster, *flags, **own_flags):
        self.network = Network()
        cluster.defer(self.network.close)
        self.hosts = self.network.host(), self.network.host()
        self.pair = cluster.pair(*NOTICE_SILENCE, *flags, hosts=self.hosts, start=False,
                                 **own_flags)

    def cut(self):
        self.network.cut(*self.hosts)

    def cut_after(self, length):
        self.network.cut(*self.hosts, both_ways=False, after=length)

    def heal(self):
        self.network.heal()


each_link = pytest.mark.parametrize("link_kind", [
    pytest.param(ProxiedLink, id="closed"),
    pytest.param(NetworkLink, id="silent", marks=pytest.mark.root)])
each_side = pytest.mark.parametrize("side", [0, 1], ids=["master", "slave"])
each_guard = pytest.mark.parametrize("secret", [None, SECRET], ids=["plain", "secret"])
each_mode = pytest.mark.parametrize("mode", [(), ("--sync",)], ids=["async", "sync"])


def guard(cluster, secret):
    """The flags that give a node this secret, if any."""
    if not secret:
        return ()
    path = cluster.directory / secret.replace(" ", "-")
    path.write_text(secret + "\n")
    path.chmod(0o600)
    return "--peer-secret-file", path


def from_side(pair, side):
    """The node that each_side chose, and the other."""
    return pair[side], pair[1 - side]


def start_pair(pair):
    for node in pair:
        node.start()
    wait_roles(*pair)
    return pair


def wait_roles(master, slave):
    master.wait_replication(role="master", state="paired")
    slave.wait_replication(role="slave", state="paired")


def wait_alone(*nodes):
    for node in nodes:
        node.wait_replication(role="master", state="alone")


def drop_flag(node, flag, values=0):
    """Takes a flag that the cluster added off the command line of the node's next start."""
    at = node.command.index(flag)
    del node.command[at:at + 1 + values]
    return node
