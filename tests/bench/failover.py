"""Measures what a failover costs: acknowledged writes that are lost, and the pause in writes.

Both nodes run on loopback with the default --peer-timeout. A crash is SIGKILL. A freeze is
SIGSTOP, which closes no socket, so that only the timeout shows it. A partition is SIGSTOP to a
relay that carries the master's connections to the slave and the witness.
"""

import argparse
import contextlib
import multiprocessing
import os
import random
import select
import signal
import socket
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from driver.process import PATIENCE_SECONDS, wait_for
from driver.servers import LOOPBACK, VALUE_SIZE, Server, Twincached, Witness, free_ports
from driver.settings import BenchError, Settings, Sizes

KEYS = 10_000
LOAD_SECONDS = 0.1, 0.3  # the failure comes at a random moment in this range


class Loss(NamedTuple):
    writes: int
    writes_per_second: float


class Writer(contextlib.AbstractContextManager):
    """Sends batches of sets. Each value begins with the number of its write, from 1."""

    def __init__(self, server: Server, depth: int) -> None:
        self.acknowledged = 0
        self._depth = depth
        self._socket = socket.create_connection((LOOPBACK, server.port), PATIENCE_SECONDS)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    def write_batch(self) -> None:
        first = self.acknowledged + 1
        self._socket.sendall(b"".join(
            b"set %d 0 0 %d\r\n%-*d\r\n" % (number % KEYS, VALUE_SIZE, VALUE_SIZE, number)
            for number in range(first, first + self._depth)))
        expected = b"STORED\r\n" * self._depth
        replies = b""
        while len(replies) < len(expected) and (more := self._socket.recv(len(expected))):
            replies += more
        if not expected.startswith(replies):
            raise BenchError(f"a write was answered with {replies[:100]!r}")
        self.acknowledged += replies.count(b"\n")
        if replies != expected:
            raise ConnectionError


def last_write(server: Server) -> int:
    lines = server.ask("get " + " ".join(map(str, range(KEYS))), "END")
    return max(map(int, lines[1::2]), default=0)


def relay(routes: dict[socket.socket, int]) -> None:
    """Leads from each listening socket to its port, for ever."""
    others: dict[socket.socket, socket.socket] = {}
    while True:
        source = select.select([*routes, *others], [], [])[0][0]
        with contextlib.suppress(OSError):
            if source in routes:
                near = source.accept()[0]
                far = socket.create_connection((LOOPBACK, routes[source]))
                others |= {near: far, far: near}
                for end in near, far:
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                continue
            if data := source.recv(65536):
                others[source].sendall(data)
                continue
        if source in others:
            del others[others.pop(source)]


@contextlib.contextmanager
def running(function: Callable[..., None], *arguments: object) -> Iterator[int]:
    process = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    process.start()
    try:
        assert process.pid
        yield process.pid
    finally:
        process.kill()
        process.join()


def strike(pid: int, failure: signal.Signals) -> None:
    time.sleep(random.uniform(*LOAD_SECONDS))
    os.kill(pid, failure)


@contextlib.contextmanager
def failing_pair(settings: Settings, failure: str,
                 mode: str) -> Iterator[tuple[Twincached, Twincached]]:
    """A master and its slave. The signal comes from another process, so it does not wait for a
    convenient moment in this one."""
    with contextlib.ExitStack() as stack:
        [peer_port] = free_ports(1)
        witness_port = stack.enter_context(Witness(settings)).port if mode == "--witness" else 0
        dialled, victim = [peer_port, witness_port], None
        if failure == "partition":
            routes = {stack.enter_context(socket.create_server((LOOPBACK, 0))): port
                      for port in dialled}
            dialled = [listener.getsockname()[1] for listener in routes]
            victim = stack.enter_context(running(relay, routes))

        def flags(port: int) -> list[str]:
            return [mode, f"{LOOPBACK}:{port}"] if witness_port else mode.split()

        master = stack.enter_context(Twincached(settings, "-X", peer_port, *flags(dialled[1])))
        master.wait_ready()
        slave = stack.enter_context(Twincached(settings, "-x", f"{LOOPBACK}:{dialled[0]}",
                                               *flags(witness_port), core=settings.load_core))
        slave.wait_ready()
        wait_for(lambda: master.has_caught_up(slave), "the pair")
        stack.enter_context(running(strike, victim or master.pid,
                                    signal.SIGKILL if failure == "crash" else signal.SIGSTOP))
        yield master, slave


def measure_loss(settings: Settings, depth: int, mode: str) -> Loss:
    with failing_pair(settings, "crash", mode) as (master, slave):
        began = time.monotonic()
        with Writer(master, depth) as writer, contextlib.suppress(ConnectionError):
            while time.monotonic() < began + PATIENCE_SECONDS:
                writer.write_batch()
        rate = writer.acknowledged / (time.monotonic() - began)
        wait_for(lambda: slave.stats("replication")["role"] == "master", "the promotion")
        return Loss(max(0, writer.acknowledged - last_write(slave)), rate)


def measure_pause(settings: Settings, failure: str, mode: str) -> float:
    """The longest wait, in milliseconds, of a client that writes to the slave throughout."""
    with failing_pair(settings, failure, mode) as (_, slave), Writer(slave, 1) as writer:
        longest = 0.0
        # A frozen master keeps one write waiting across this time.
        end = time.monotonic() + LOAD_SECONDS[1] + 0.2
        while time.monotonic() < end or slave.stats("replication")["role"] != "master":
            if (began := time.monotonic()) > end + PATIENCE_SECONDS:
                raise BenchError("the slave was not promoted while the client wrote")
            writer.write_batch()
            longest = max(longest, time.monotonic() - began)
        if last_write(slave) != writer.acknowledged:
            raise BenchError("the slave lost a write that it had acknowledged")
        return longest * 1000


def report_losses(settings: Settings, rounds: int) -> None:
    print("| Writes to a master that is killed | Writes a second | Kills | Kills with a loss "
          "| Median lost | Most lost |\n|---|--:|--:|--:|--:|--:|")
    for name, depth, mode in (("one at a time", 1, ""), ("32 in a pipeline", 32, ""),
                              ("32 in a pipeline, `--sync`", 32, "--sync")):
        losses = [measure_loss(settings, depth, mode) for _ in range(rounds)]
        lost = [loss.writes for loss in losses]
        rate = statistics.median(loss.writes_per_second for loss in losses)
        print(f"| {name} | {rate:,.0f} | {rounds} | {sum(map(bool, lost))} "
              f"| {statistics.median_high(lost)} | {max(lost)} |", flush=True)


def report_pauses(settings: Settings, rounds: int) -> None:
    print("| Pause in writes: median, longest | Failures | Default | `--sync` | `--witness` |\n"
          "|---|--:|--:|--:|--:|")
    for failure in "crash", "freeze", "partition":
        count = rounds if failure == "crash" else max(1, rounds // 4)
        columns = [[measure_pause(settings, failure, mode) for _ in range(count)]
                   for mode in ("", "--sync", "--witness")]
        print(f"| {failure} | {count} | " + " | ".join(
            f"{statistics.median(pauses):,.1f} ms, {max(pauses):,.1f} ms" for pauses in columns)
            + " |", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("daemon", type=Path, help="the twincached to measure")
    parser.add_argument("--rounds", type=int, default=16, help="crashes for each row (16)")
    arguments = parser.parse_args()
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    if not arguments.daemon.is_file():
        parser.error(f"there is no daemon at {arguments.daemon}")

    cores = sorted(os.sched_getaffinity(0))
    settings = Settings(daemon=arguments.daemon.resolve(), tools=Path(), server_core=cores[0],
                        load_core=cores[-1], sizes=Sizes())
    os.sched_setaffinity(0, {settings.load_core})
    try:
        report_losses(settings, arguments.rounds)
        print()
        report_pauses(settings, arguments.rounds)
    except BenchError as error:
        print(f"failover: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
