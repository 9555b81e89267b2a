"""What a row of the benchmark found, and the file that keeps the latest result of each row."""

import json
import operator
from dataclasses import asdict, dataclass, field
from pathlib import Path

RELATIONS = {"at least": operator.ge, "over": operator.gt, "at most": operator.le,
             "under": operator.lt}


@dataclass(frozen=True)
class Target:
    relation: str
    bound: float


@dataclass(frozen=True)
class Finding:
    """One line of the table. `unit` follows a number, as in "0.5 of the floor"."""

    work: str
    value: float
    unit: str
    target: Target | None
    detail: str = ""

    @property
    def verdict(self) -> str:
        if self.target is None:
            return ""
        return "met" if RELATIONS[self.target.relation](self.value, self.target.bound) else "short"


@dataclass(frozen=True)
class Rate:
    """One server under one load: a round, or the medians of many."""

    per_cpu_second: float
    per_second: float
    p50_us: float
    p99_us: float
    p999_us: float


@dataclass
class Outcome:
    findings: list[Finding] = field(default_factory=list)
    rates: dict[str, dict[str, Rate]] = field(default_factory=dict)  # by work, then by server
    conditions: dict[str, object] = field(default_factory=dict)


Results = dict[str, Outcome]


def read_results(path: Path) -> Results:
    def finding(fields: dict) -> Finding:
        target = fields.pop("target")
        return Finding(**fields, target=target and Target(**target))

    def outcome(fields: dict) -> Outcome:
        rates = {work: {name: Rate(**rate) for name, rate in servers.items()}
                 for work, servers in fields["rates"].items()}
        return Outcome([*map(finding, fields["findings"])], rates, fields["conditions"])

    saved = json.loads(path.read_text()) if path.exists() else {}
    return {row: outcome(fields) for row, fields in saved.items()}


def write_results(path: Path, results: Results) -> None:
    draft = path.with_suffix(".new")
    draft.write_text(json.dumps({row: asdict(results[row]) for row in results}, indent=1) + "\n")
    draft.replace(path)
