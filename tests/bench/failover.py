"""Measures what a failover costs: acknowledged writes that are lost, and the pause in writes.

Both nodes run on loopback with their default settings. A crash is SIGKILL. A silent failure is
SIGSTOP, which closes no socket, so that only the timeout shows it.
"""

import argparse
import contextlib
import multiprocessing
import os
import random
import signal
import socket
import statistics
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from driver.process import PATIENCE_SECONDS, wait_for
from driver.servers import LOOPBACK, VALUE_SIZE, Server, Twincached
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


@contextlib.contextmanager
def failing_pair(settings: Settings, failure: signal.Signals,
                 *flags: object) -> Iterator[tuple[Twincached, Twincached]]:
    """A master and its slave. The signal comes from another process, so it does not wait for a
    convenient moment in this one."""
    def strike(pid: int, delay: float) -> None:
        time.sleep(delay)
        os.kill(pid, failure)

    with Twincached(settings, *flags) as master:
        master.wait_ready()
        with master.start_peer(settings.load_core) as slave:
            slave.wait_ready()
            wait_for(lambda: master.has_caught_up(slave), "the pair")
            striker = multiprocessing.get_context("fork").Process(
                target=strike, args=(master.pid, random.uniform(*LOAD_SECONDS)))
            striker.start()
            try:
                yield master, slave
            finally:
                striker.join()


def measure_loss(settings: Settings, depth: int, *flags: object) -> Loss:
    with failing_pair(settings, signal.SIGKILL, *flags) as (master, slave):
        began = time.monotonic()
        with Writer(master, depth) as writer, contextlib.suppress(ConnectionError):
            while time.monotonic() < began + PATIENCE_SECONDS:
                writer.write_batch()
        rate = writer.acknowledged / (time.monotonic() - began)
        wait_for(lambda: slave.stats("replication")["role"] == "master", "the promotion")
        return Loss(max(0, writer.acknowledged - last_write(slave)), rate)


def measure_pause(settings: Settings, failure: signal.Signals) -> float:
    """The longest wait, in milliseconds, of a client that writes to the slave throughout."""
    with failing_pair(settings, failure) as (_, slave), Writer(slave, 1) as writer:
        longest = 0.0
        # A frozen master keeps one write waiting across this time.
        end = time.monotonic() + LOAD_SECONDS[1] + 0.2
        while (began := time.monotonic()) < end:
            writer.write_batch()
            longest = max(longest, time.monotonic() - began)
        if slave.stats("replication")["role"] != "master":
            raise BenchError("the slave was not promoted while the client wrote")
        if last_write(slave) != writer.acknowledged:
            raise BenchError("the slave lost a write that it had acknowledged")
        return longest * 1000


def report_losses(settings: Settings, rounds: int) -> None:
    print("| Writes to a master that is killed | Writes a second | Kills | Kills with a loss "
          "| Median lost | Most lost |\n|---|--:|--:|--:|--:|--:|")
    for name, depth, flags in (("one at a time", 1, []), ("32 in a pipeline", 32, []),
                               ("32 in a pipeline, `--sync`", 32, ["--sync"])):
        losses = [measure_loss(settings, depth, *flags) for _ in range(rounds)]
        lost = [loss.writes for loss in losses]
        rate = statistics.median(loss.writes_per_second for loss in losses)
        print(f"| {name} | {rate:,.0f} | {rounds} | {sum(map(bool, lost))} "
              f"| {statistics.median_high(lost)} | {max(lost)} |", flush=True)


def report_pauses(settings: Settings, rounds: int) -> None:
    print("| The master fails | Failures | Median pause in writes | Longest |\n|---|--:|--:|--:|")
    for name, failure, count in (("crash", signal.SIGKILL, rounds),
                                 ("silence, 2 s timeout", signal.SIGSTOP, max(1, rounds // 4))):
        pauses = [measure_pause(settings, failure) for _ in range(count)]
        print(f"| {name} | {count} | {statistics.median(pauses):,.1f} ms "
              f"| {max(pauses):,.1f} ms |", flush=True)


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
