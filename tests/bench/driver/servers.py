"""The four servers, each on loopback, and the few questions that the driver asks them."""

import contextlib
import os
import socket
import tempfile
import time
from collections.abc import Iterable, Iterator

from .process import PATIENCE_SECONDS, Process, find_program, wait_for
from .settings import BenchError, Settings

LOOPBACK = "127.0.0.1"
VALUE_SIZE = 100


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        holders = [stack.enter_context(socket.create_server((LOOPBACK, 0))) for _ in range(count)]
        ports = [holder.getsockname()[1] for holder in holders]
    return ports


def memcached_flags(port: int) -> list[object]:
    return ["-l", LOOPBACK, "-p", port, *(["-u", "root"] if os.geteuid() == 0 else [])]


class Server(Process):
    """Started by its constructor, but ready only after wait_ready()."""

    protocol = "text"
    canned = False
    may_refuse = False  # a set, for lack of memory

    def __init__(self, command: Iterable[object], port: int, core: int) -> None:
        super().__init__(command, {core})
        self.port = port

    def is_ready(self) -> bool:
        with socket.socket() as probe:
            # On loopback, dialling a closed port can by chance connect a socket to itself.
            return (probe.connect_ex((LOOPBACK, self.port)) == 0
                    and probe.getsockname() != probe.getpeername())

    def wait_ready(self) -> float:
        """The seconds since the start of the process."""
        self.wait_until(self.is_ready, "the start")
        return time.monotonic() - self.started

    def ask(self, request: str, last_line: str) -> list[str]:
        """The lines of the reply, before the last."""
        def lines(reply: Iterable[str]) -> Iterator[str]:
            for line in map(str.strip, reply):
                if line == last_line:
                    return
                if "ERR" in line.partition(" ")[0]:
                    raise BenchError(f"{self.name} answered {request!r} with {line!r}")
                yield line
            raise BenchError(f"{self.name} hung up on {request!r}")

        with socket.create_connection((LOOPBACK, self.port), PATIENCE_SECONDS) as connection:
            connection.sendall(f"{request}\r\n".encode())
            with connection.makefile() as reply:
                return list(lines(reply))

    def start_peer(self, core: int) -> "Server":
        raise BenchError(f"{self.name} does not replicate")

    def has_caught_up(self, peer: "Server") -> bool:
        """Whether the peer has every write that this server has acknowledged."""
        raise BenchError(f"{self.name} does not replicate")

    def contents(self) -> dict[str, str]:
        """Equal on two servers that hold the same."""
        raise BenchError(f"{self.name} does not replicate")


class Floor(Server):
    canned = True

    def __init__(self, settings: Settings) -> None:
        [port] = free_ports(1)
        super().__init__([settings.tools / "floor", port, VALUE_SIZE], port, settings.server_core)


class Witness(Server):
    def __init__(self, settings: Settings) -> None:
        [port] = free_ports(1)
        self._home = tempfile.TemporaryDirectory()
        super().__init__([settings.daemon, *memcached_flags(port), "--witness-listen",
                          f"{LOOPBACK}:{port}", "--witness-file", f"{self._home.name}/record"],
                         port, settings.load_core)

    def __exit__(self, *details: object) -> None:
        with self._home:
            super().__exit__(*details)


class Cache(Server):
    """A server that answers `stats` as memcached does."""

    def stats(self, group: str = "") -> dict[str, str]:
        lines = self.ask(f"stats {group}".strip(), "END")
        return {name: value for _, name, value in (line.split(" ", 2) for line in lines)}

    def stat(self, name: str) -> int:
        return int(self.stats()[name])

    def settled_bytes(self) -> int:
        """Resident memory, once a growing index has let go of its old table."""
        wait_for(lambda: self.stat("hash_is_expanding") == 0, f"the index of {self.name}")
        return self.resident_bytes()

    def expect_items(self, count: int) -> None:
        if (found := self.stat("curr_items")) != count:
            raise BenchError(f"{self.name} holds {found} items of {count}")


class Memcached(Cache):
    def __init__(self, settings: Settings, *flags: object) -> None:
        [port] = free_ports(1)
        super().__init__([find_program("memcached"), *memcached_flags(port), *flags], port,
                         settings.server_core)


class Twincached(Cache):
    """Listens for a peer, unless the flags say otherwise. A peer gets all but `own_flags`."""

    def __init__(self, settings: Settings, *flags: object, core: int | None = None,
                 own_flags: Iterable[object] = ()) -> None:
        port, self.peer_port = free_ports(2)
        self._settings = settings
        self._flags = flags
        super().__init__([settings.daemon, *memcached_flags(port), "-X", self.peer_port, *flags,
                          *own_flags],
                         port, settings.server_core if core is None else core)

    def start_peer(self, core: int) -> "Twincached":
        return Twincached(self._settings, *self._flags, "-x", f"{LOOPBACK}:{self.peer_port}",
                          core=core)

    def has_caught_up(self, peer: Server) -> bool:
        """Changes arrive in order while the state is `paired`, so a marker shows the end."""
        link = self.stats("replication")
        if link["role"] != "master":
            raise BenchError(f"the nodes changed roles during the measurement: {link}")
        if link["state"] != "paired" or link.get("witness") != link.get("witness_recorded"):
            return False
        marker = str(time.monotonic_ns())
        self.ask(f"set marker 0 0 {len(marker)}\r\n{marker}", "STORED")
        wait_for(lambda: marker in peer.ask("get marker", "END"), "the slave to catch up")
        return True

    def contents(self) -> dict[str, str]:
        return self.stats("digest")


class Redis(Server):
    """Without persistence, without the default wait of 5 s before a full copy, and with no limit
    on what it buffers for its replica."""

    protocol = "resp"

    def __init__(self, settings: Settings, *flags: object, core: int | None = None) -> None:
        [port] = free_ports(1)
        self._settings = settings
        super().__init__(
            [find_program("redis-server"), "--bind", LOOPBACK, "--port", port, "--save", "",
             "--repl-diskless-sync-delay", 0, "--repl-diskless-load", "on-empty-db",
             "--client-output-buffer-limit", "replica", 0, 0, 0, *flags],
            port, settings.server_core if core is None else core)

    def info(self, section: str) -> dict[str, str]:
        return dict(line.split(":", 1) for line in self.ask(f"INFO {section}", "") if ":" in line)

    def is_ready(self) -> bool:
        """A replica opens its port before it has anything."""
        return super().is_ready() and self.info("replication").get("master_link_status") != "down"

    def start_peer(self, core: int) -> "Redis":
        return Redis(self._settings, "--replicaof", LOOPBACK, self.port, core=core)

    def has_caught_up(self, peer: Server) -> bool:
        assert isinstance(peer, Redis)
        written = int(self.info("replication")["master_repl_offset"])
        return int(peer.info("replication")["slave_repl_offset"]) >= written

    def contents(self) -> dict[str, str]:
        return self.info("keyspace")
