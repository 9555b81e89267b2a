"""The rows on replication itself: lag, and the full copy."""

import contextlib
import dataclasses
import functools
import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass

from .contest import Rounds
from .load import UNPIPELINED, Load, Plan
from .results import Finding, Outcome, Target
from .rounds import Runner, interleave, ratios, spread
from .servers import Server
from .service import PAIR, REDIS, Service
from .settings import Settings

PAUSE_PROBE: Plan = {**UNPIPELINED, "connections": 1, "rest_us": 250}


@contextlib.contextmanager
def probing(settings: Settings, server: Server, plan: Plan) -> Iterator[tuple[Load, str]]:
    """A probe shares its core with busy processes, and its own wait for that core is not the
    server's. Also yields a remark for the table, if that wait cannot be kept out."""
    with Load(settings, server, plan) as probe:
        remark = "" if probe.raise_priority() else "; includes the probe's waits for its core"
        probe.wait_started()
        yield probe, remark


def measure_lag(settings: Settings, runners: dict[str, Runner], _: Rounds) -> Finding:
    """Under the load and on the pair whose rate has just been measured."""
    sizes, runner = settings.sizes, runners[PAIR.name]
    master, slave = runner.arrange(), runner.service.slave
    assert slave
    with Load(settings, master, runner.plan) as load:
        load.wait_started()
        with probing(settings, master, {"slave_port": slave.port, "rest_us": 1000}) as (
                probe, remark):
            time.sleep(2 * sizes.rounds * sizes.round_ms / 1000)
            lag = probe.counts(terminate=True)
        traffic = load.counts(terminate=True)
    return Finding(
        "Replication lag under that load, p99", lag.p99_us / 1000, "ms", Target("under", 2),
        f"p50 {lag.p50_us / 1000:.2f} ms, p99.9 {lag.p999_us / 1000:.2f} ms; {lag.operations:,} "
        f"samples at {traffic.operations / traffic.seconds:,.0f} operations a second{remark}")


@dataclass(frozen=True)
class Copy:
    seconds: float
    pause_ms: float
    remark: str
    baseline_ms: float | None = None  # the longest pause in as long a time without a copy


def take_copy(settings: Settings, master: Server) -> Copy:
    with contextlib.ExitStack() as stack:
        probe, remark = stack.enter_context(probing(settings, master, PAUSE_PROBE))
        slave = stack.enter_context(master.start_peer(settings.load_core))
        seconds = slave.wait_ready()
        during = probe.counts(terminate=True)
        Service(master, slave).check_complete()
    return Copy(seconds, during.longest_us / 1000, remark)


def take_copy_and_baseline(settings: Settings, master: Server) -> Copy:
    copy = take_copy(settings, master)
    with probing(settings, master, PAUSE_PROBE) as (probe, _):
        time.sleep(copy.seconds)
        return dataclasses.replace(copy, baseline_ms=probe.counts(terminate=True).longest_us / 1000)


def median_seconds(copies: list[Copy]) -> float:
    return statistics.median(copy.seconds for copy in copies)


def describe_pauses(copies: list[Copy]) -> str:
    return (f"longest of each copy {', '.join(f'{copy.pause_ms:.1f}' for copy in copies)}; "
            f"without a copy {', '.join(f'{copy.baseline_ms:.1f}' for copy in copies)}")


def measure_copy(settings: Settings) -> Outcome:
    with contextlib.ExitStack() as stack:
        masters = {system.name: stack.enter_context(
            dataclasses.replace(system, paired=False).running(settings, {})).master
            for system in (PAIR, REDIS)}
        ours, redis = interleave(settings.sizes.copies, {
            name: functools.partial(take, settings, masters[name])
            for name, take in ((PAIR.name, take_copy_and_baseline), (REDIS.name, take_copy))
        }).values()
    shares = ratios([copy.seconds for copy in ours], [copy.seconds for copy in redis])
    return Outcome([
        Finding(f"Full copy of {settings.sizes.keys:,} items", statistics.median(shares),
                "of Redis's time", Target("at most", 0.5),
                f"{median_seconds(ours):.2f} s against {median_seconds(redis):.2f} s; "
                f"{spread(shares)}"),
        Finding("Longest client pause in those copies", max(copy.pause_ms for copy in ours), "ms",
                Target("at most", 10),
                f"{describe_pauses(ours)}; Redis {max(copy.pause_ms for copy in redis):.1f}"
                f"{ours[0].remark}")])
