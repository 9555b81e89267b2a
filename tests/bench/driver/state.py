"""The row on the state file, at ten times the size."""

import tempfile
import time
from pathlib import Path

from .load import preload
from .replication import take_copy
from .results import Finding, Outcome, Target
from .scale import FACTOR, OVERHEAD_FIXED, OVERHEAD_PER_ITEM, ROOM_PER_ITEM
from .servers import Twincached
from .settings import MEBIBYTE, BenchError, Settings

AT_MOST = Target("at most", 1)


def measure_state(settings: Settings) -> Outcome:
    items = FACTOR * settings.sizes.keys
    megabytes = max(4, items * ROOM_PER_ITEM // MEBIBYTE)
    with tempfile.TemporaryDirectory(prefix="twincached-bench-") as directory:
        file = Path(directory, "state")

        def start() -> Twincached:
            return Twincached(settings, "-t", 1, "-m", megabytes, own_flags=("-e", file))

        with start() as node:
            node.wait_ready()
            preload(settings, node, {"keys": items})
            copy = take_copy(settings, node).seconds
            contents, full = node.contents(), node.resident_bytes(peak=True)
            stopped = time.monotonic()
            node.finish(terminate=True)
            save = time.monotonic() - stopped
        size = file.stat().st_size
        with start() as node:
            load = node.wait_ready()
            peak = node.resident_bytes(peak=True)
            if node.contents() != contents:
                raise BenchError(f"the state file held {node.contents()}, not {contents}")

    title = f"{items:,} items"
    allowed = megabytes * MEBIBYTE + items * OVERHEAD_PER_ITEM + OVERHEAD_FIXED
    return Outcome([
        Finding(f"{title}: saving the state file", save / copy, "of a full copy's time", AT_MOST,
                f"{save:.2f} s against {copy:.2f} s; {size / MEBIBYTE:,.0f} MiB"),
        Finding(f"{title}: loading the state file", load / copy, "of a full copy's time", AT_MOST,
                f"{load:.2f} s against {copy:.2f} s"),
        Finding(f"{title}: peak resident memory in that load", peak / allowed,
                "of -m plus overhead", AT_MOST,
                f"{peak / MEBIBYTE:,.0f} MiB, and {full / MEBIBYTE:,.0f} MiB before the stop; "
                f"-m {megabytes}")])
