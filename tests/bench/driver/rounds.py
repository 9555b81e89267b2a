"""Short rounds taken in turn, so that a drift in the machine's speed meets every side alike."""

import statistics
from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass
from typing import TypeVar

from .load import Plan, run_load
from .results import Rate
from .servers import Server
from .service import Service
from .settings import Settings

Sample = TypeVar("Sample")


def interleave(count: int, sides: Mapping[str, Callable[[], Sample]]) -> dict[str, list[Sample]]:
    """Every other round runs backwards, so that no side is always the earlier of two."""
    samples: dict[str, list[Sample]] = {name: [] for name in sides}
    for number in range(count):
        for name in list(sides)[::-1 if number % 2 else 1]:
            samples[name].append(sides[name]())
    return samples


def ratios(ours: list[float], theirs: list[float]) -> list[float]:
    return [our / their for our, their in zip(ours, theirs, strict=True)]


def spread(values: list[float]) -> str:
    return f"rounds from {min(values):.2f} to {max(values):.2f}"


def median_rate(rounds: list[Rate]) -> Rate:
    return Rate(*(round(statistics.median(column), 1) for column in zip(*map(astuple, rounds))))


@dataclass
class Runner:
    """Takes rounds of one load on one service."""

    settings: Settings
    service: Service
    plan: Plan
    to_slave: bool = False
    pinned: bool = True
    seed: int = 0

    def arrange(self) -> Server:
        """Gives the measured server its core, and its peer the load's."""
        measured, peer = self.service.master, self.service.slave
        if self.to_slave:
            assert peer
            measured, peer = peer, measured
        measured.pin(self._cores(self.settings.server_core))
        if peer:
            peer.pin(self._cores(self.settings.load_core))
        return measured

    def _cores(self, own: int) -> set[int]:
        return {own} if self.pinned else self.settings.both_cores

    def __call__(self) -> Rate:
        """The CPU time runs until the slave has caught up, so no work can be left for later."""
        measured = self.arrange()
        self.seed += 1
        plan: Plan = {"milliseconds": self.settings.sizes.round_ms, "seed": self.seed, **self.plan}
        before = measured.cpu_seconds()
        counts = run_load(self.settings, measured, plan, self._cores(self.settings.load_core))
        self.service.drain()
        used = measured.cpu_seconds() - before
        return Rate(counts.operations / used, counts.operations / counts.seconds, counts.p50_us,
                    counts.p99_us, counts.p999_us)


def take_rounds(settings: Settings, runners: Mapping[str, Runner]) -> dict[str, list[Rate]]:
    interleave(settings.sizes.warm_up_rounds, runners)
    return interleave(settings.sizes.rounds, runners)
