"""The load generator's command line and output. Its arguments are explained in plan.c."""

import json
from dataclasses import dataclass

from .process import Process
from .servers import Server
from .settings import BenchError, Settings

Plan = dict[str, int | str]

UNPIPELINED: Plan = {"depth": 1, "sets": 10}
PIPELINED: Plan = {"depth": 32, "sets": 10}
ALL_SETS: Plan = {"depth": 32, "sets": 100}
# One connection, so that every server meets the same requests in the same order. Meta only
# saves time: memcached answers pipelined text gets several times more slowly.
LOOK_ASIDE: Plan = {"look_aside": 1, "sets": 0, "connections": 1, "depth": 64, "protocol": "meta"}


@dataclass(frozen=True)
class Counts:
    operations: int
    seconds: float
    p50_us: float
    p99_us: float
    p999_us: float
    longest_us: float
    hits: int = 0
    misses: int = 0
    refused: int = 0

    @property
    def miss_ratio(self) -> float:
        return self.misses / (self.hits + self.misses)


class Load(Process):
    def __init__(self, settings: Settings, server: Server, plan: Plan,
                 cores: set[int] | None = None) -> None:
        plan = {"port": server.port, "protocol": server.protocol, "canned": int(server.canned),
                "may_refuse": int(server.may_refuse),
                "keys": settings.sizes.keys, "connections": settings.sizes.connections, **plan}
        super().__init__([settings.tools / "load", *(f"{name}={plan[name]}" for name in plan)],
                         cores or {settings.load_core})

    def wait_started(self) -> None:
        """For a load with no end of its own."""
        self.wait_until(self.output, "the start")

    def counts(self, terminate: bool = False) -> Counts:
        return Counts(**json.loads(self.finish(terminate).splitlines()[-1]))


def run_load(settings: Settings, server: Server, plan: Plan,
             cores: set[int] | None = None) -> Counts:
    with Load(settings, server, plan, cores) as load:
        try:
            return load.counts()
        except BenchError as error:
            raise BenchError(f"on {server.name}: {error}") from error


def preload(settings: Settings, server: Server, data: Plan) -> None:
    """Sets each key once. `data` may say which keys, and how large the values are."""
    run_load(settings, server, {**ALL_SETS, "connections": 4, "pattern": "sequential",
                                "requests": data.get("keys", settings.sizes.keys), **data})
