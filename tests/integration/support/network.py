"""Hosts made of network namespaces, on a bridge that has no route to anywhere else."""

import contextlib
import ctypes
import os
import secrets
import subprocess

from .clients import MetaClient
from .environment import require, require_program

CLONE_NEWNET = 0x40000000
SUBNET = "10.77.0"

_libc = ctypes.CDLL(None, use_errno=True)


def _enter(namespace_file):
    if _libc.setns(namespace_file.fileno(), CLONE_NEWNET) != 0:
        raise OSError(ctypes.get_errno(), "setns failed")


def _run(*command, script=None):
    done = subprocess.run(command, input=script, capture_output=True, text=True)
    assert done.returncode == 0, f"{' '.join(command)}: {done.stderr}"
    return done.stdout


class Host:
    """Has loopback, and `address` on `interface`. Pass it to the cluster as `host`."""

    interface = "eth0"

    def __init__(self, name, address):
        self.name = name
        self.address = address
        self.prefix = [require_program("ip"), "netns", "exec", name]

    def run(self, *command, script=None):
        """The output of a command that must succeed."""
        return _run(*self.prefix, *map(str, command), script=script)

    def ip(self, *lines):
        _run(self.prefix[0], "-netns", self.name, "-batch", "-", script="\n".join(lines))

    def nft(self, script):
        self.run(require_program("nft"), "-f", "-", script=script)

    @contextlib.contextmanager
    def entered(self):
        """Moves the calling thread here. Sockets that it makes meanwhile stay here."""
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.name}") as here:
            _enter(here)
            try:
                yield
            finally:
                _enter(home)

    def connect(self, address, kind=MetaClient):
        """A client from this host to any (host, port). The caller closes it."""
        with self.entered():
            return kind(address)


class Network:
    def __init__(self):
        require(os.geteuid() == 0, "needs root for network namespaces")
        self._ip = require_program("ip")
        self._name = f"twincached-{os.getpid()}-{secrets.token_hex(3)}"
        self._cut_hosts = set()
        self._isolated_hosts = set()
        self.hosts = []
        made = subprocess.run([self._ip, "netns", "add", self._name], capture_output=True)
        require(made.returncode == 0, f"needs network namespaces: {made.stderr.decode().strip()}")
        self._switch = Host(self._name, None)
        self._switch.ip("link add bridge0 type bridge", "link set bridge0 up")

    @staticmethod
    def address(number):
        """Hosts are numbered from 1, so high numbers are free for virtual addresses."""
        return f"{SUBNET}.{number}"

    def host(self):
        number = len(self.hosts) + 1
        host = Host(f"{self._name}-{number}", self.address(number))
        _run(self._ip, "netns", "add", host.name)
        self.hosts.append(host)
        self._switch.ip(
            f"link add port{number} type veth peer name {host.interface} netns {host.name}",
            f"link set port{number} master bridge0 up")
        host.ip("link set lo up", f"address add {host.address}/24 dev {host.interface}",
                f"link set {host.interface} up")
        return host

    def drop(self, receiver, match):
        """On arrival, because a sender is told when its own firewall drops a packet."""
        receiver.nft("add table ip cut\n"
                     "add chain ip cut input { type filter hook input priority 0; }\n"
                     f"add rule ip cut input {match} drop\n")
        self._cut_hosts.add(receiver)

    def cut(self, first, second, both_ways=True, after=0):
        """Silently drops what `first` sends to `second`, except for the next `after` bytes, and by
        default the reverse."""
        quota = f"quota over {after} bytes" if after else ""
        self.drop(second, f"ip saddr {first.address} {quota}")
        if both_ways:
            self.drop(first, f"ip saddr {second.address}")

    def isolate(self, host):
        """Silently drops every frame from or to the host, ARP included."""
        self._switch.ip(f"link set port{self.hosts.index(host) + 1} nomaster")
        self._isolated_hosts.add(host)

    def heal(self):
        """Undoes every cut and isolation."""
        while self._cut_hosts:
            self._cut_hosts.pop().nft("delete table ip cut")
        while self._isolated_hosts:
            number = self.hosts.index(self._isolated_hosts.pop()) + 1
            self._switch.ip(f"link set port{number} master bridge0")

    def close(self):
        for host in [*self.hosts, self._switch]:
            _run(self._ip, "netns", "delete", host.name)
