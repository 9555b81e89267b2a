"""A pair with a witness, whose three connections a test can break one by one."""

from .cluster import AS_THIS_USER, LOOPBACK
from .links import NetworkLink, ProxiedLink, wait_roles
from .proxy import Flow, Proxy

NO_QUORUM = b"SERVER_ERROR no quorum"


def start_witness(cluster, *flags, host=None, **options):
    """A Node that serves no clients. `file` is its record, and `flags` name it to a node."""
    address = (host.address if host else LOOPBACK, cluster.port())
    file = cluster.directory / f"witness-{address[1]}"
    witness = cluster.daemon(*AS_THIS_USER, "-v", "--witness-listen", "{}:{}".format(*address),
                             "--witness-file", file, *flags, address=address, host=host, **options)
    witness.file = file
    witness.flags = "--witness", witness.endpoint
    return witness


def wait_recorded(*nodes):
    for node in nodes:
        node.wait_replication(state="paired", witness_active=1, witness_connected=1,
                              witness_recorded=1)


class Trio:
    """`link` joins the nodes, and `paths[node]` is the proxy from that node to the witness."""

    def __init__(self, cluster, *flags, shared_flags=()):
        self.witness = start_witness(cluster, *shared_flags)
        proxies = [Proxy(cluster.port(), self.witness.port, Flow(), Flow()) for _ in range(2)]
        for proxy in proxies:
            cluster.defer(proxy.close)
        master_flags, slave_flags = (("--witness", f"{LOOPBACK}:{proxy.port}") for proxy in proxies)
        self.link = ProxiedLink(cluster, *flags, *shared_flags, master_flags=master_flags,
                                slave_flags=slave_flags)
        self.pair = self.master, self.slave = self.link.pair
        self.paths = dict(zip(self.pair, proxies))
        self.master.start().wait_replication(state="alone")
        self.slave.start()
        wait_roles(*self.pair)
        wait_recorded(*self.pair)

    def cut_off(self, node):
        """Closes the node's connections to both others."""
        self.paths[node].close()
        self.link.cut()

    def heal(self):
        for path in self.paths.values():
            path.open()
        self.link.heal()
        wait_recorded(*self.pair)


class WitnessLink(NetworkLink):
    """Each node has a host of its own, and the witness has a third."""

    def __init__(self, cluster, *flags, **own_flags):
        super().__init__(cluster, *flags, **own_flags)
        self.witness = start_witness(cluster, host=self.network.host())
        for node in self.pair:
            node.command += self.witness.flags
