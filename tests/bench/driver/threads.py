"""The row on the store alone, with two threads against one."""

import json
import statistics

from .process import Process
from .results import Finding, Outcome, Target
from .rounds import ratios, spread
from .settings import Settings


def threads_finding(settings: Settings, sets: int) -> Finding:
    sizes = settings.sizes
    command = [settings.tools / "store_threads", sizes.keys, sets, sizes.rounds, sizes.round_ms]
    with Process(command, settings.both_cores) as program:
        rounds = [json.loads(line) for line in program.finish().splitlines()]
    one, two = ([rates[name] for rates in rounds] for name in ("one", "two"))
    gains = ratios(two, one)
    return Finding(f"The store alone, two threads, {sets}% sets", statistics.median(gains),
                   "times one thread", Target("at least", 1.4) if sets == 100 else None,
                   f"{statistics.median(two):,.0f} against {statistics.median(one):,.0f} "
                   f"operations a second; {spread(gains)}")


def measure_threads(settings: Settings) -> Outcome:
    return Outcome([threads_finding(settings, 10), threads_finding(settings, 100)])
