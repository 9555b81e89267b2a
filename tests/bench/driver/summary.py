"""The short table of docs/performance.md: which findings it shows, and in what words."""

import re
import sys
from pathlib import Path
from typing import NamedTuple

from .results import Outcome, Results
from .tables import table

OPENING = "<!-- The benchmark writes this table. -->"
CLOSING = "<!-- End of the table. -->"


class Line(NamedTuple):
    """`sides` names the two servers whose rates follow the figure. Without them, the first clause
    of the finding's detail does."""

    work: str  # empty for the finding's own words
    row: str
    number: int = 0  # among the row's findings
    sides: tuple[str, str] | None = None
    by_wall_clock: bool = False


USUAL = ("twincached", "memcached")
SYNC = ("twincached --sync", "memcached")

LINES = [
    Line("One request at a time, 10% sets, under memcaslap", "memcaslap"),
    Line("The same under our load, at half the rate", "half-rate", 0, USUAL),
    Line("The same at saturation", "unpipelined", 1, USUAL),
    Line("Replication lag at saturation, p99", "unpipelined", 3),
    Line("Values of 4 kB with a TTL, 50% sets", "4k-values", 0, USUAL),
    Line("Values of 50 kB, 10% sets", "50k-values", 0, USUAL),
    Line("Values of 256 kB, all gets", "large-gets", 0, USUAL),
    Line("Values of 256 kB, all sets", "large-sets", 0, USUAL),
    Line("Sets in pipelines of 32", "sets", 1, USUAL),
    Line("The same with `--sync`", "sync", 0, SYNC),
    Line("The same with a peer secret", "secret", 0, ("twincached, secret", "twincached")),
    Line("The same into a full cache", "full", 0, USUAL),
    Line("Sets of 50 kB with a peer secret", "secret-50k", 0, ("twincached, secret", "twincached")),
    Line("One client's set, with `--sync`", "round-trip", 0, SYNC, True),
    Line("One client's set, sent to the slave", "round-trip", 1,
         ("twincached, slave", "memcached"), True),
    Line("Four clients, 50% sets, with `--sync`", "four-clients", 0, SYNC, True),
    Line("Memory for values of 100 B, with `-X 0`", "memory", 1),
    Line("Memory for values of 10 B to 500 kB, with `-X 0`", "memory", 2),
    Line("", "traces", 0),
    Line("", "traces", 2),
    Line("Full copy of a million items", "copy"),
    Line("Saving ten million items in the state file", "state"),
    Line("Loading them", "state", 1),
]


def cells(line: Line, outcome: Outcome) -> list[str]:
    finding = outcome.findings[line.number]
    detail = finding.detail.partition(";")[0]
    if line.sides:
        [rates] = outcome.rates.values()
        ours, theirs = (rates[side].per_second if line.by_wall_clock else rates[side].per_cpu_second
                        for side in line.sides)
        detail = (f"{ours:,.0f} against {theirs:,.0f} operations a "
                  f"{'second' if line.by_wall_clock else 'CPU second'}")
    return [line.work or finding.work, f"{finding.value:.2f} {finding.unit}", detail]


def rewrite_table(page: Path, results: Results) -> None:
    """Leaves out the lines that have not been measured."""
    rows = [cells(line, results[line.row]) for line in LINES
            if line.row in results and line.number < len(results[line.row].findings)]
    fresh = "\n\n".join([OPENING, table(["Work", "twincached", "Detail"], rows), CLOSING])
    text, count = re.subn(f"{re.escape(OPENING)}.*{re.escape(CLOSING)}", lambda _: fresh,
                          page.read_text(), flags=re.DOTALL)
    if count == 0:
        sys.exit(f"{page} has no table between {OPENING} and {CLOSING}")
    page.write_text(text)
