"""Owns the processes, ports and files of one test."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from .environment import daemon_path, require_program
from .node import Node
from .ports import claim_port
from .process import Process, sanitizer_report
from .waiting import PATIENCE, wait_for

LOOPBACK = "127.0.0.1"
AS_THIS_USER = ["-u", "root"] if os.geteuid() == 0 else []

# A node that the scheduler starves must not look dead. Tests of silence pass their own timeout.
PEER_TIMEOUT = 30


def wait_paired(*nodes):
    def states():
        return sorted((stats["role"], stats["state"]) for stats in map(Node.replication, nodes))

    wait_for(lambda: states() == [("master", "paired"), ("slave", "paired")],
             lambda: f"a pair, not {states()}")


def wait_equal(first, second):
    """Waits until two nodes hold the same data."""
    wait_for(lambda: first.digest() == second.digest(),
             lambda: f"equal data, not {first.digest()} and {second.digest()}")


class Pair(NamedTuple):
    """The nodes, by the roles they began with."""

    master: Node
    slave: Node

    def wait_paired(self):
        wait_paired(*self)

    def wait_equal(self):
        wait_equal(*self)


class Cluster:
    """Flags may be str, int or Path. They follow the default ones, so they win. `options` are
    those of Process: host, env, checked and anything for subprocess.Popen."""

    def __init__(self):
        self.processes = []
        self._resources = contextlib.ExitStack()
        # Short enough for unix sockets, and open to a daemon that has dropped root.
        self.directory = Path(tempfile.mkdtemp(prefix="twincached-"))
        self.directory.chmod(0o755)
        self.defer(shutil.rmtree, self.directory)

    def defer(self, function, *arguments):
        """Calls the function at the end of the test, after the processes have ended."""
        self._resources.callback(function, *arguments)

    def port(self):
        port, claim = claim_port()
        self.defer(claim.close)
        return port

    def _add(self, kind, command, *arguments, **options):
        log = self.directory / f"{Path(command[0]).name}-{len(self.processes) + 1}.log"
        self.processes.append(kind(command, log, *arguments, **options))
        return self.processes[-1]

    def spawn(self, *command, **options):
        """Starts any program in the background."""
        return self._add(Process, command, **options).launch()

    def run(self, *command, host=None, env=None, **options):
        """Runs any program to its end, and returns a subprocess.CompletedProcess with text."""
        if "input" not in options:
            options.setdefault("stdin", subprocess.DEVNULL)
        done = subprocess.run(
            [*(host.prefix if host else []), *map(str, command)], env={**os.environ, **(env or {})},
            **{"capture_output": True, "errors": "replace", "timeout": PATIENCE, **options})
        assert not (report := sanitizer_report(done.stderr or "")), report
        return done

    def daemon(self, *flags, address, program=None, start=True, wait=True, **options):
        """A daemon with exactly these flags, which will serve clients at `address`."""
        node = self._add(Node, [program or daemon_path(), *flags], address, **options)
        return node.start(wait) if start else node

    def _listening(self, *flags, host=None, port=None, **options):
        address = (host.address if host else LOOPBACK, port or self.port())
        return self.daemon(*AS_THIS_USER, "-l", address[0], "-p", address[1], *flags,
                           address=address, host=host, **options)

    def node(self, *flags, peer_port=0, peer=None, **options):
        """A daemon on loopback or on `host`. It listens for a peer on `peer_port` and dials the
        node `peer`; with neither, replication is off."""
        if peer:
            peer_port = peer_port or self.port()
            flags = ("-x", f"{peer.address[0]}:{peer.peer_port}", *flags)
        if peer_port:
            flags = ("-v", "--peer-timeout", PEER_TIMEOUT, *flags)
        return self._listening("-X", peer_port, *flags, peer_port=peer_port, **options)

    def pair(self, *flags, master_flags=(), slave_flags=(), hosts=(None, None), start=True,
             **options):
        """Two nodes that name each other, so that either can be restarted."""
        ports = self.port(), self.port()
        addresses = [host.address if host else LOOPBACK for host in hosts]
        pair = Pair(*(
            self.node("-x", f"{addresses[1 - side]}:{ports[1 - side]}", *flags, *own_flags,
                      peer_port=ports[side], host=hosts[side], start=start, **options)
            for side, own_flags in enumerate((master_flags, slave_flags))))
        if start:
            pair.master.wait_replication(role="master", state="paired")
            pair.slave.wait_replication(role="slave", state="paired")
        return pair

    def memcached(self, *flags, **options):
        # It takes up to a second to act on SIGTERM.
        return self._listening(*flags, program=require_program("memcached"), checked=False,
                               stop_signal=signal.SIGKILL, **options)

    def close(self):
        for process in self.processes:
            self.defer(process.close)
        self._resources.close()
