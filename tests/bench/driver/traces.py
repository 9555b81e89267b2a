"""The row that replays recorded traces, against memcached and two simulated policies."""

import lzma
import statistics
import sys
import tempfile
from array import array
from pathlib import Path

from .capacity import on_both
from .load import LOOK_ASIDE, Plan, run_load
from .policies import lru_misses, s3_fifo_misses
from .results import Finding, Outcome, Target
from .servers import Cache
from .settings import MEBIBYTE, BenchError, Settings

SHARES = (0.1, 0.3)
VALUE_SIZE = 1000
ITEM_SIZE = 1080  # about, with its key, header and rounding
LEAST_MB = 2  # memcached starts with no less


def read_trace(path: Path) -> array:
    """One big-endian 32-bit key for each request."""
    keys = array("I")
    try:
        data = path.read_bytes()
        keys.frombytes(lzma.decompress(data) if path.suffix == ".xz" else data)
    except (lzma.LZMAError, ValueError) as error:
        raise BenchError(f"{path} is not a trace of 32-bit keys: {error}") from error
    if not keys:
        raise BenchError(f"{path} is empty")
    if sys.byteorder == "little":
        keys.byteswap()
    return keys


def replay(settings: Settings, name: str, keys: array, share: float) -> tuple[Finding, float]:
    """Also returns our misses as a multiple of the better simulated policy's."""
    megabytes = max(round(len(set(keys)) * share * ITEM_SIZE / MEBIBYTE), LEAST_MB)
    with tempfile.NamedTemporaryFile() as file:
        file.write(keys)
        file.flush()
        plan: Plan = {**LOOK_ASIDE, "trace": file.name, "value_size": VALUE_SIZE}

        def measure(cache: Cache) -> tuple[int, int]:
            return run_load(settings, cache, plan).misses, cache.stat("curr_items")

        (ours, items), (theirs, their_items) = on_both(settings, megabytes, measure)
    lru, s3_fifo = lru_misses(keys, items), s3_fifo_misses(keys, items)
    return Finding(
        f"Misses on {name}, room for {share:.0%} of its keys", ours / theirs, "of memcached's",
        Target("at most", 1),
        f"{ours / len(keys):.4f} ({items:,} items) against {theirs / len(keys):.4f} "
        f"({their_items:,} items) at -m {megabytes}; {ours / lru:.3f} of LRU's, "
        f"{ours / s3_fifo:.3f} of S3-FIFO's"), ours / min(lru, s3_fifo)


def measure_traces(settings: Settings) -> Outcome:
    assert settings.traces
    paths = sorted([*settings.traces.glob("*.trace"), *settings.traces.glob("*.trace.xz")])
    if not paths:
        raise BenchError(f"{settings.traces} has no file named *.trace or *.trace.xz")
    findings, multiples = zip(*(
        replay(settings, path.name.rpartition(".trace")[0], keys, share)
        for path, keys in zip(paths, map(read_trace, paths)) for share in SHARES))
    return Outcome([*findings, Finding(
        "Misses on those traces, mean", statistics.mean(multiples),
        "of the better of LRU and S3-FIFO", Target("at most", 1.03),
        f"from {min(multiples):.3f} to {max(multiples):.3f}")])
