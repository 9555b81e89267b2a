"""Several sides under like loads, and the ratios between them. speed.py lists the contests."""

import contextlib
import dataclasses
import enum
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from .load import Plan
from .process import Process, find_program
from .results import Finding, Outcome, Rate, Target
from .rounds import Runner, median_rate, ratios, spread, take_rounds
from .servers import VALUE_SIZE, Twincached
from .service import System
from .settings import Settings

Rounds = dict[str, list[Rate]]  # by the name of the side

# Where values are larger than usual, they take this much for each of the usual keys.
BYTES_PER_KEY = 256


class Measure(enum.Enum):
    CPU_TIME = enum.auto()  # operations per CPU second
    WALL_CLOCK = enum.auto()  # operations per second
    ROUND_TRIP = enum.auto()  # seconds per operation


@dataclass(frozen=True)
class Side:
    """Sides of one system share its processes. `plan` overrides the contest's."""

    system: System
    variant: str = ""
    plan: Plan = field(default_factory=dict)
    to_slave: bool = False

    @property
    def name(self) -> str:
        return f"{self.system.name}, {self.variant}" if self.variant else self.system.name


@dataclass(frozen=True)
class Ratio:
    ours: Side
    theirs: Side
    unit: str
    target: Target | None = None
    work: str = ""  # if not the contest's


def rate_finding(work: str, ours: list[Rate], theirs: list[Rate], unit: str,
                 target: Target | None, measure: Measure) -> Finding:
    cpu = ratios([rate.per_cpu_second for rate in ours], [rate.per_cpu_second for rate in theirs])
    wall = ratios([rate.per_second for rate in ours], [rate.per_second for rate in theirs])
    latency = ratios([rate.p50_us for rate in ours], [rate.p50_us for rate in theirs])
    judged, other, label = {
        Measure.CPU_TIME: (cpu, wall, "wall clock"),
        Measure.WALL_CLOCK: (wall, cpu, "CPU time"),
        Measure.ROUND_TRIP: ([1 / ratio for ratio in wall], latency, "the medians")}[measure]
    return Finding(work, statistics.median(judged), unit, target,
                   f"{spread(judged)}; {statistics.median(other):.2f} by {label}")


@dataclass(frozen=True)
class Contest:
    work: str
    plan: Plan
    ratios: list[Ratio]
    value_size: int = VALUE_SIZE
    measure: Measure = Measure.CPU_TIME
    pinned: bool = True  # if not, all share both cores
    share_of_rate: float | None = None  # every side is offered this much of the slowest's rate
    # A further finding, taken after the rounds while the servers still run.
    sequel: Callable[[Settings, dict[str, Runner], Rounds], Finding] | None = None

    @property
    def sides(self) -> list[Side]:
        ordered = [ratio.ours for ratio in self.ratios] + [ratio.theirs for ratio in self.ratios]
        return list({side.name: side for side in ordered}.values())

    @property
    def our_sides(self) -> list[Side]:
        return [side for side in self.sides if side.system.kind is Twincached]

    @contextlib.contextmanager
    def _runners(self, settings: Settings, sides: list[Side]) -> Iterator[dict[str, Runner]]:
        data: Plan = {"keys": settings.sizes.keys * BYTES_PER_KEY
                      // max(self.value_size, BYTES_PER_KEY), "value_size": self.value_size}
        if "ttl" in self.plan:
            data["ttl"] = self.plan["ttl"]
        with contextlib.ExitStack() as stack:
            services = {system: stack.enter_context(system.running(settings, data))
                        for system in dict.fromkeys(side.system for side in sides)}
            yield {side.name: Runner(settings, services[side.system],
                                     {**data, **self.plan, **side.plan}, side.to_slave, self.pinned)
                   for side in sides}

    def _outcome(self, findings: list[Finding], rounds: Rounds) -> Outcome:
        return Outcome(findings, {self.work: {name: median_rate(rounds[name]) for name in rounds}})

    def _pace(self, runners: dict[str, Runner]) -> dict[str, Runner]:
        if self.share_of_rate:
            slowest = min(statistics.median(runner().per_second for _ in range(3))
                          for runner in runners.values())
            for runner in runners.values():
                runner.plan["rate"] = round(self.share_of_rate * slowest)
        return runners

    def __call__(self, settings: Settings) -> Outcome:
        with self._runners(settings, self.sides) as runners:
            rounds = take_rounds(settings, self._pace(runners))
            further = [self.sequel(settings, runners, rounds)] if self.sequel else []
        return self._outcome(
            [rate_finding(ratio.work or self.work, rounds[ratio.ours.name],
                          rounds[ratio.theirs.name], ratio.unit, ratio.target, self.measure)
             for ratio in self.ratios] + further, rounds)

    def compare(self, settings: Settings, other: Path) -> Outcome:
        """Each of our sides against the same side of another binary."""
        sides = self.our_sides
        with (self._runners(settings, sides) as ours,
              self._runners(dataclasses.replace(settings, daemon=other), sides) as theirs):
            rounds = take_rounds(settings, self._pace({
                name + suffix: runners[name]
                for name in ours for suffix, runners in (("", ours), (" (other)", theirs))}))
        return self._outcome(
            [rate_finding(f"{self.work}: {name}", rounds[name], rounds[f"{name} (other)"],
                          "times the other", None, self.measure) for name in ours], rounds)

    def hold(self, settings: Settings, seconds: int, profile: Path | None) -> Outcome:
        """One long round on the first side, for a profiler to watch."""
        with self._runners(settings, self.sides[:1]) as runners, contextlib.ExitStack() as stack:
            [(name, runner)] = self._pace(runners).items()
            runner.plan["milliseconds"] = seconds * 1000
            pid = runner.arrange().pid
            print(f"{name} is process {pid}", flush=True)
            recorder = profile and stack.enter_context(Process(
                [find_program("perf"), "record", "-g", "-o", profile, "-p", pid, "--", "sleep",
                 seconds], {settings.load_core}))
            rate = runner()
            if recorder:
                recorder.finish()
        return self._outcome([], {name: [rate]})
