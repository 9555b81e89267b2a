"""The row at ten times the size."""

import contextlib
import dataclasses
import functools
import statistics

from .load import ALL_SETS, PIPELINED, UNPIPELINED, Plan, preload
from .replication import median_seconds, take_copy
from .results import Finding, Outcome, Target
from .rounds import Runner, interleave, median_rate, ratios, spread, take_rounds
from .servers import Cache, Twincached
from .service import Service, System
from .settings import MEBIBYTE, BenchError, Settings

FACTOR = 10
COPIES = 2
WITHIN = Target("at most", 1.5)
ROOM_PER_ITEM = 180
LOADS = {"unpipelined": UNPIPELINED, "depth 32, 10% sets": PIPELINED,
         "depth 32, all sets": ALL_SETS}

# What docs/operations.md allows beyond -m.
OVERHEAD_PER_ITEM = 16
OVERHEAD_FIXED = 64 * MEBIBYTE


def growth_finding(work: str, large: list[float], small: list[float], detail: str) -> Finding:
    growth = ratios(large, small)
    return Finding(work, statistics.median(growth), "times that at a tenth", WITHIN,
                   f"{detail}; {spread(growth)}")


def compare_copies(settings: Settings, masters: dict[int, Service], title: str) -> Finding:
    small, large = interleave(min(COPIES, settings.sizes.copies), {
        str(keys): functools.partial(take_copy, settings, masters[keys].master) for keys in masters
    }).values()
    return growth_finding(
        f"{title}: copy time per item", [copy.seconds / FACTOR for copy in large],
        [copy.seconds for copy in small],
        f"{median_seconds(large):.2f} s against {median_seconds(small):.2f} s; "
        f"longest client pause {max(copy.pause_ms for copy in large):.1f} ms")


def compare_costs(settings: Settings, pairs: dict[int, Service], work: str, plan: Plan,
                  outcome: Outcome) -> None:
    rounds = take_rounds(settings, {
        f"twincached, {keys:,} items": Runner(settings, pairs[keys], {**plan, "keys": keys})
        for keys in pairs})
    small, large = ([1e9 / rate.per_cpu_second for rate in rates] for rates in rounds.values())
    outcome.rates[work] = {name: median_rate(rounds[name]) for name in rounds}
    outcome.findings.append(growth_finding(
        work, large, small,
        f"{statistics.median(large):.0f} ns against {statistics.median(small):.0f} ns"))


def overfill(settings: Settings, pair: Service, keys: int, megabytes: int, title: str) -> Finding:
    """A limit shows only in a cache that is full."""
    master, slave = pair.master, pair.slave
    assert isinstance(master, Cache) and slave
    preload(settings, master, {"first_key": keys, "keys": megabytes * MEBIBYTE // 120 - keys})
    pair.drain()
    if master.stat("evictions") == 0:
        raise BenchError(f"-m {megabytes} did not fill")
    items = master.stat("curr_items")
    peaks = [node.resident_bytes(peak=True) / MEBIBYTE for node in (master, slave)]
    allowed = megabytes + (items * OVERHEAD_PER_ITEM + OVERHEAD_FIXED) / MEBIBYTE
    return Finding(f"{title}: peak resident memory, filled past -m", max(peaks) / allowed,
                   "of -m plus overhead", Target("at most", 1),
                   f"master {peaks[0]:,.0f} MiB, slave {peaks[1]:,.0f} MiB, allowed "
                   f"{allowed:,.0f} MiB; -m {megabytes}, {items:,} items")


def measure_scale(settings: Settings) -> Outcome:
    many = FACTOR * settings.sizes.keys
    megabytes = max(4, many * ROOM_PER_ITEM // MEBIBYTE)
    system = System("twincached", Twincached, ("-t", 1, "-m", megabytes))
    title = f"{many:,} items"
    outcome = Outcome()
    with contextlib.ExitStack() as stack:
        services = {keys: stack.enter_context(system.running(settings, {"keys": keys}))
                    for keys in (settings.sizes.keys, many)}
        outcome.findings.append(compare_copies(settings, services, title))
        for keys, service in services.items():
            slave = stack.enter_context(service.master.start_peer(settings.load_core))
            slave.wait_ready()
            services[keys] = dataclasses.replace(service, slave=slave)
        for name, plan in LOADS.items():
            compare_costs(settings, services, f"{title}: cost, {name}", plan, outcome)
        for pair in services.values():
            pair.check_complete()
        outcome.findings.append(overfill(settings, services[many], many, megabytes, title))
    return outcome
