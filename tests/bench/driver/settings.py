"""What a run measures with: the programs, the cores and the sizes."""

from dataclasses import dataclass
from pathlib import Path

MEBIBYTE = 1 << 20


class BenchError(Exception):
    """A measurement that failed or cannot be trusted. Missing a target is not one."""


@dataclass(frozen=True)
class Sizes:
    keys: int = 1_000_000  # every other count of items is a multiple of this
    connections: int = 32
    warm_up_rounds: int = 1
    rounds: int = 25
    round_ms: int = 200
    copies: int = 5
    rebalancing_mb: int = 64
    full_mb: int = 64


SMOKE_SIZES = Sizes(keys=1000, connections=4, warm_up_rounds=0, rounds=1, round_ms=5, copies=1,
                    rebalancing_mb=2, full_mb=2)


@dataclass(frozen=True)
class Settings:
    daemon: Path
    tools: Path  # the directory of load, floor and store_threads
    server_core: int
    load_core: int  # also the peer's and the driver's
    sizes: Sizes
    traces: Path | None = None  # a folder of them

    @property
    def both_cores(self) -> set[int]:
        return {self.server_core, self.load_core}
