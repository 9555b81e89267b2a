"""The results as Markdown."""

from collections.abc import Iterable
from dataclasses import astuple

from .results import Finding, Results


def table(heads: list[str], rows: Iterable[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in rows]
    if not lines:
        return ""
    return "\n".join([f"| {' | '.join(heads)} |", "|---" * len(heads) + "|", *lines])


def finding_row(finding: Finding) -> list[str]:
    target = finding.target
    # A figure that misses its target must not be rounded to look like it.
    digits = 3 if target and abs(finding.value - target.bound) < 0.005 else 2
    return [finding.work, f"{finding.value:.{digits}f} {finding.unit}".strip(),
            f"{target.relation} {target.bound:g}" if target else "", finding.verdict,
            finding.detail]


def markdown(results: Results) -> str:
    findings = table(
        ["Work", "Measured", "Target", "Verdict", "Detail"],
        (finding_row(finding) for outcome in results.values() for finding in outcome.findings))
    rates = table(
        ["Work", "Server", "Per CPU second", "Per second", "p50 µs", "p99 µs", "p99.9 µs", "Busy"],
        ([work, name, *(f"{figure:,.0f}" for figure in astuple(rate)),
          f"{rate.per_second / rate.per_cpu_second:.0%}"]
         for outcome in results.values() for work, servers in outcome.rates.items()
         for name, rate in servers.items()))
    return "\n\n".join(filter(None, (findings, rates)))
