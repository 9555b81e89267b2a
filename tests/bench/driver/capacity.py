"""The rows on what fits in memory. They count and do not time, so each needs only one round."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

from .load import LOOK_ASIDE, Plan, preload, run_load
from .results import Finding, Outcome, Target
from .servers import Cache, Memcached, Twincached
from .service import ROOMY_MB
from .settings import MEBIBYTE, BenchError, Settings

Figure = TypeVar("Figure")

SMALL_MB = 16
RECOVERED = 0.95
RECOVERY_WINDOWS = 5


@contextlib.contextmanager
def ready(cache: Cache, settings: Settings) -> Iterator[Cache]:
    with cache:
        cache.wait_ready()
        cache.pin(settings.both_cores)  # memcached's LRU needs time for its background threads
        yield cache


def on_both(settings: Settings, megabytes: int,
            measure: Callable[[Cache], Figure]) -> tuple[Figure, Figure]:
    """On twincached and then on memcached, fresh and with default flags but -m."""
    with ready(Twincached(settings, "-m", megabytes, "-X", 0), settings) as cache:
        ours = measure(cache)
    with ready(Memcached(settings, "-m", megabytes), settings) as cache:
        return ours, measure(cache)


def memory_finding(settings: Settings, values: str, count: int, sizes: Plan,
                   target: Target) -> Finding:
    def fill(cache: Cache) -> int:
        preload(settings, cache, {"keys": count, **sizes})
        cache.expect_items(count)
        return cache.settled_bytes()

    ours, theirs = on_both(settings, ROOMY_MB, fill)
    return Finding(f"Resident memory, {count:,} values of {values}", ours / theirs,
                   "of memcached's", target,
                   f"{ours / count:,.0f} against {theirs / count:,.0f} bytes an item")


def measure_memory(settings: Settings) -> Outcome:
    count = 2 * settings.sizes.keys
    less = Target("under", 1)
    return Outcome([
        memory_finding(settings, "32 B", count, {"value_size": 32}, Target("at most", 0.75)),
        memory_finding(settings, "100 B", count, {"value_size": 100}, Target("at most", 0.85)),
        memory_finding(settings, "10 B to 500 kB", count, {"sizes": "equal_bytes"}, less),
        memory_finding(settings, "10 B to 500 kB", count // 200, {"sizes": "equal_items"}, less)])


def miss_finding(settings: Settings, pattern: str, title: str, bound: float) -> Finding:
    keys = settings.sizes.keys
    plan: Plan = {**LOOK_ASIDE, "pattern": pattern, "period": keys // 2, "warm_up": keys,
                  "requests": 3 * keys}

    def read(cache: Cache) -> tuple[float, str]:
        counts = run_load(settings, cache, plan)
        refusals = f", {counts.refused:,} sets refused" if counts.refused else ""
        return counts.miss_ratio, (
            f"{counts.miss_ratio:.3f} ({cache.stat('curr_items'):,} items, "
            f"{cache.settled_bytes() / MEBIBYTE:.1f} MiB resident{refusals})")

    (ours, our_text), (theirs, their_text) = on_both(settings, SMALL_MB, read)
    return Finding(f"Miss ratio at -m {SMALL_MB}, {title}", ours / theirs, "of memcached's",
                   Target("at most", bound), f"{our_text} against {their_text}")


def measure_misses(settings: Settings) -> Outcome:
    return Outcome([miss_finding(settings, "zipf", "Zipf 0.9", 0.9),
                    miss_finding(settings, "scans", "with scans", 1),
                    miss_finding(settings, "moving", "a working set that moves", 1)])


def measure_rebalancing(settings: Settings) -> Outcome:
    """The large values need 60% of -m, so a cache that moves its pages ends with no misses."""
    megabytes = settings.sizes.rebalancing_mb
    keys = megabytes * MEBIBYTE // 100
    large_keys = int(0.6 * megabytes * MEBIBYTE / 10_000)
    window = 3 * large_keys
    large: Plan = {**LOOK_ASIDE, "first_key": keys, "keys": large_keys, "value_size": 10_000,
                   "requests": window}

    def change_sizes(cache: Cache) -> list[float]:
        preload(settings, cache, {"keys": keys})
        run_load(settings, cache, {**LOOK_ASIDE, "pattern": "zipf", "keys": keys, "requests": keys})
        if cache.stat("evictions") == 0:
            raise BenchError(f"the small values did not fill {cache.name}")
        return [1 - run_load(settings, cache, {**large, "seed": seed}).miss_ratio
                for seed in range(RECOVERY_WINDOWS)]

    ours, theirs = on_both(settings, megabytes, change_sizes)
    return Outcome([Finding(
        "Hit ratio after values change from 100 B to 10 kB", ours[-1], "",
        Target("at least", RECOVERED),
        f"in each {window:,} gets: {', '.join(f'{ratio:.2f}' for ratio in ours)}; "
        f"memcached ends at {theirs[-1]:.2f}")])
