"""The command line: which rows to run, how, and where the results go."""

import argparse
import dataclasses
import os
import platform
import re
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path

from .capacity import measure_memory, measure_misses, measure_rebalancing
from .chart import draw
from .link import measure_link_bytes
from .memcaslap import measure_memcaslap
from .replication import measure_copy
from .results import Outcome, Results, read_results, write_results
from .scale import measure_scale
from .settings import SMOKE_SIZES, BenchError, Settings, Sizes
from .speed import CONTESTS
from .state import measure_state
from .summary import rewrite_table
from .tables import markdown
from .threads import measure_threads
from .traces import measure_traces

ROWS: dict[str, Callable[[Settings], Outcome]] = {
    **CONTESTS,
    "link-bytes": measure_link_bytes,
    "copy": measure_copy,
    "memory": measure_memory,
    "misses": measure_misses,
    "traces": measure_traces,
    "rebalancing": measure_rebalancing,
    "scale": measure_scale,
    "state": measure_state,
    "threads": measure_threads,
    "memcaslap": measure_memcaslap,
}


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def absolute(text: str) -> Path:
    return Path(text).absolute()


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description="Measures twincached beside memcached, Redis and the floor. The exit status "
        "is 1 if a measurement failed; a figure short of its target is only reported.")
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help=f"by default all: {' '.join(ROWS)}")
    add("--build", type=absolute, default=".", metavar="DIR", help="the build directory")
    add("--daemon", type=absolute, metavar="FILE", help="if not the build directory's")
    add("--traces", type=absolute, metavar="DIR",
        help="the *.trace and *.trace.xz files for the row `traces`, which is otherwise left out")
    add("--save", type=absolute, metavar="DIR",
        help="replace these rows in DIR/performance.json, draw DIR/performance.svg, and "
        "rewrite the table in DIR/performance.md")
    add("--rounds", type=positive, help=f"default {Sizes.rounds}")
    add("--round-ms", type=positive, metavar="MS", help=f"default {Sizes.round_ms}")
    add("--smoke", action="store_true", help="tiny sizes, whose figures mean nothing")
    add("--perf", type=absolute, metavar="FILE", help="with --hold: let perf record into FILE")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--hold", type=positive, metavar="SECONDS", help="keep a row's load on twincached")
    add("--compare", type=absolute, metavar="FILE", help="against another twincached binary")
    add("--report", action="store_true", help="redo all that from --save; measure nothing")
    return parser


def parse_arguments() -> argparse.Namespace:
    parser = make_parser()
    arguments = parser.parse_intermixed_args()
    known = list(CONTESTS) if arguments.hold or arguments.compare else list(ROWS)
    if unknown := [row for row in arguments.rows if row not in known]:
        parser.error(f"{unknown[0]} is not one of: {' '.join(known)}")
    if arguments.hold and len(arguments.rows) != 1:
        parser.error("--hold takes one row")
    if arguments.perf and not arguments.hold:
        parser.error("--perf needs --hold")
    if arguments.report and not arguments.save:
        parser.error("--report needs --save")
    if arguments.save and not arguments.save.is_dir():
        parser.error(f"{arguments.save} is not a directory")
    if arguments.save and (arguments.hold or arguments.compare):
        parser.error("--hold and --compare have nothing to --save")
    if "traces" in arguments.rows and not arguments.traces:
        parser.error("the row `traces` needs --traces")
    if arguments.traces and not arguments.traces.is_dir():
        parser.error(f"{arguments.traces} is not a directory")
    arguments.rows = arguments.rows or [row for row in known if row != "traces" or arguments.traces]
    return arguments


def make_settings(arguments: argparse.Namespace) -> Settings:
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2 and not arguments.smoke:
        sys.exit("the benchmark needs two cores")
    sizes = SMOKE_SIZES if arguments.smoke else Sizes()
    rounds = arguments.rounds or sizes.rounds
    return Settings(
        daemon=arguments.daemon or arguments.build / "twincached",
        tools=arguments.build / "tests/bench", server_core=cores[0], load_core=cores[:2][-1],
        traces=arguments.traces,
        sizes=dataclasses.replace(sizes, rounds=rounds, copies=min(sizes.copies, rounds),
                                  round_ms=arguments.round_ms or sizes.round_ms))


def conditions(settings: Settings) -> dict[str, object]:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {"processor": models[0] if models else platform.machine(), "cores": os.cpu_count(),
            "kernel": platform.release().partition("-")[0], **dataclasses.asdict(settings.sizes)}


def measure(row: str, settings: Settings, arguments: argparse.Namespace) -> Outcome:
    if arguments.hold:
        return CONTESTS[row].hold(settings, arguments.hold, arguments.perf)
    if arguments.compare:
        return CONTESTS[row].compare(settings, arguments.compare)
    return dataclasses.replace(ROWS[row](settings), conditions=conditions(settings))


def save(directory: Path, fresh: Results) -> Results:
    """Returns all that is saved."""
    path = directory / "performance.json"
    merged = read_results(path) | fresh
    results = {row: merged[row] for row in ROWS if row in merged}
    write_results(path, results)
    path.with_suffix(".svg").write_text(draw(results))
    if (page := path.with_suffix(".md")).exists():
        rewrite_table(page, results)
    return results


def main() -> int:
    arguments = parse_arguments()
    if arguments.report:
        print(markdown(save(arguments.save, {})))
        return 0
    settings = make_settings(arguments)
    os.sched_setaffinity(0, {settings.load_core})
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the servers are stopped
    results: Results = {}
    for row in arguments.rows:
        start = time.monotonic()
        try:
            results[row] = measure(row, settings, arguments)
        except (BenchError, OSError) as error:
            print(f"{row}: FAILED: {error}", file=sys.stderr)
            continue
        except KeyboardInterrupt:
            break
        print(f"{row}: {time.monotonic() - start:.0f} s", file=sys.stderr)
        if arguments.save:
            save(arguments.save, results)
    print(markdown(results))
    return 0 if all(row in results for row in arguments.rows) else 1
