"""A child process: its cores, what it has used, and its end."""

import contextlib
import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from .settings import BenchError

PATIENCE_SECONDS = 120
POLL_SECONDS = 0.002


def wait_for(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise BenchError(f"waited {PATIENCE_SECONDS} s for {what}")
        time.sleep(POLL_SECONDS)


def find_program(name: str) -> str:
    path = shutil.which(name)
    if path is None:
        raise BenchError(f"{name} is missing: install the packages of tests/bench/packages.txt")
    return path


class Process(contextlib.AbstractContextManager):
    """Runs in a directory of its own. Leaving the context kills it."""

    def __init__(self, command: Iterable[object], cores: set[int]) -> None:
        words = [str(word) for word in command]
        self.name = Path(words[0]).name
        self._directory = tempfile.TemporaryDirectory(prefix="twincached-bench-")
        self._log = Path(self._directory.name, "log")
        self.started = time.monotonic()
        with self._log.open("wb") as log:
            self._child = subprocess.Popen(
                words, stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd=self._directory.name,
                preexec_fn=lambda: os.sched_setaffinity(0, cores))
        self.pid = self._child.pid

    def __exit__(self, *_: object) -> None:
        self._child.kill()
        self._child.wait()
        self._directory.cleanup()

    def output(self) -> str:
        return self._log.read_text(errors="replace")

    def _failure(self) -> BenchError:
        return BenchError(f"{self.name} ended with status {self._child.returncode}: "
                          f"{self.output()[-2000:].strip()}")

    def wait_until(self, condition: Callable[[], object], what: str) -> None:
        """Like wait_for, but fails at once if the process ends."""
        def holds() -> object:
            if self._child.poll() is not None:
                raise self._failure()
            return condition()

        wait_for(holds, f"{what} of {self.name}")

    def finish(self, terminate: bool = False) -> str:
        """Waits for a successful end, and returns the output."""
        if terminate:
            self._child.terminate()
        if self._child.wait() != 0:
            raise self._failure()
        return self.output()

    def pin(self, cores: set[int]) -> None:
        for thread in os.listdir(f"/proc/{self.pid}/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores)

    def raise_priority(self) -> bool:
        """Lets a probe run the moment it wakes. False without the privilege."""
        try:
            os.sched_setscheduler(self.pid, os.SCHED_FIFO, os.sched_param(1))
        except PermissionError:
            return False
        return True

    def cpu_seconds(self) -> float:
        """User and system time of all threads. /proc would round it to 10 ms."""
        clock = ~self.pid << 3 | 2  # as clock_getcpuclockid(3) makes it
        return time.clock_gettime(clock)

    def resident_bytes(self, peak: bool = False) -> int:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(re.findall(rf"{'VmHWM' if peak else 'VmRSS'}:\s*(\d+)", status)[0]) * 1024
