"""The unpipelined ranking once more, under a load generator that is not ours."""

import re
import statistics
import tempfile
from pathlib import Path

from .process import Process, find_program
from .results import Finding, Outcome
from .rounds import interleave, ratios, spread
from .servers import LOOPBACK
from .service import MEMCACHED, PAIR, Service
from .settings import BenchError, Settings
from .speed import AHEAD

# Keys of 20 bytes, values of 100, and 10% sets.
WORKLOAD = "key\n20 20 1\nvalue\n100 100 1\ncmd\n0 0.1\n1 0.9\n"


def take_round(settings: Settings, service: Service, workload: Path) -> float:
    """Operations per CPU second."""
    server, sizes = service.master, settings.sizes
    command = [find_program("memcaslap"), "-s", f"{LOOPBACK}:{server.port}", "-F", workload,
               "-T", 1, "-c", sizes.connections, "-x", max(sizes.keys // 20, 200), "-v", 0.1]
    before = server.cpu_seconds()
    with Process(command, {settings.load_core}) as program:
        report = program.finish()
    service.drain()
    used = server.cpu_seconds() - before
    counts = {name: int(count) for name, count in re.findall(r"(\w+): (\d+)", report)}
    faults = ("get_misses", "verify_misses", "verify_failed")
    if not counts.get("cmd_get") or any(counts.get(name) != 0 for name in faults):
        raise BenchError(f"memcaslap found fault with {server.name}: {report[-1000:]}")
    return (counts["cmd_get"] + counts["cmd_set"]) / used


def measure_memcaslap(settings: Settings) -> Outcome:
    with (tempfile.TemporaryDirectory() as directory, PAIR.running(settings, {}) as pair,
          MEMCACHED.running(settings, {}) as memcached):
        workload = Path(directory, "workload")
        workload.write_text(WORKLOAD)
        ours, theirs = interleave((settings.sizes.rounds + 1) // 2, {
            PAIR.name: lambda: take_round(settings, pair, workload),
            MEMCACHED.name: lambda: take_round(settings, memcached, workload)}).values()
    leads = ratios(ours, theirs)
    return Outcome([Finding(
        "memcaslap, unpipelined, 10% sets", statistics.median(leads), "times memcached", AHEAD,
        f"{statistics.median(ours):,.0f} against {statistics.median(theirs):,.0f} operations a "
        f"CPU second; {spread(leads)}")])
