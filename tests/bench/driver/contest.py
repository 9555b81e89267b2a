"""Several sides under like loads, and the ratios between them. speed.py lists the contests."""

import contextlib
import dataclasses
import statistics
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from .load import Plan
from .process import Process, find_program
from .results import Finding, Outcome, Rate, Target
from .rounds import Runner, median_rate, ratios, spread, take_rounds
from .servers import Twincached
from .service import System
from .settings import Settings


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
                 target: Target | None, by_wall_clock: bool = False) -> Finding:
    cpu = ratios([rate.per_cpu_second for rate in ours], [rate.per_cpu_second for rate in theirs])
    wall = ratios([rate.per_second for rate in ours], [rate.per_second for rate in theirs])
    judged, other, label = (wall, cpu, "CPU time") if by_wall_clock else (cpu, wall, "wall clock")
    return Finding(work, statistics.median(judged), unit, target,
                   f"{spread(judged)}; {statistics.median(other):.2f} by {label}")


@dataclass(frozen=True)
class Contest:
    work: str
    plan: Plan
    ratios: list[Ratio]
    large_values: bool = False
    pinned: bool = True  # if not, all share both cores and the wall clock is the judge

    @property
    def sides(self) -> list[Side]:
        ordered = [ratio.ours for ratio in self.ratios] + [ratio.theirs for ratio in self.ratios]
        return list({side.name: side for side in ordered}.values())

    @property
    def our_sides(self) -> list[Side]:
        return [side for side in self.sides if side.system.kind is Twincached]

    @contextlib.contextmanager
    def _runners(self, settings: Settings, sides: list[Side]) -> Iterator[dict[str, Runner]]:
        sizes = settings.sizes
        large: Plan = {"keys": sizes.keys // 1000, "value_size": sizes.large_value,
                       "connections": sizes.connections // 4}
        data = large if self.large_values else {}
        with contextlib.ExitStack() as stack:
            services = {system: stack.enter_context(system.running(settings, data))
                        for system in dict.fromkeys(side.system for side in sides)}
            yield {side.name: Runner(settings, services[side.system],
                                     {**data, **self.plan, **side.plan}, side.to_slave, self.pinned)
                   for side in sides}

    def _outcome(self, findings: list[Finding], rounds: dict[str, list[Rate]]) -> Outcome:
        return Outcome(findings, {self.work: {name: median_rate(rounds[name]) for name in rounds}})

    def __call__(self, settings: Settings) -> Outcome:
        with self._runners(settings, self.sides) as runners:
            rounds = take_rounds(settings, runners)
        return self._outcome(
            [rate_finding(ratio.work or self.work, rounds[ratio.ours.name],
                          rounds[ratio.theirs.name], ratio.unit, ratio.target, not self.pinned)
             for ratio in self.ratios], rounds)

    def compare(self, settings: Settings, other: Path) -> Outcome:
        """Each of our sides against the same side of another binary."""
        sides = self.our_sides
        with (self._runners(settings, sides) as ours,
              self._runners(dataclasses.replace(settings, daemon=other), sides) as theirs):
            rounds = take_rounds(settings, {
                name + suffix: runners[name]
                for name in ours for suffix, runners in (("", ours), (" (other)", theirs))})
        return self._outcome(
            [rate_finding(f"{self.work}: {name}", rounds[name], rounds[f"{name} (other)"],
                          "times the other", None, not self.pinned) for name in ours], rounds)

    def hold(self, settings: Settings, seconds: int, profile: Path | None) -> Outcome:
        """One long round on the first side, for a profiler to watch."""
        with self._runners(settings, self.sides[:1]) as runners, contextlib.ExitStack() as stack:
            [(name, runner)] = runners.items()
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
