"""The main results as an SVG bar chart. It paints its own background, so that it is readable on
any page, and follows the reader's choice of a light or dark theme."""

from collections.abc import Iterator
from html import escape
from typing import NamedTuple

from .results import Results

WIDTH = 760
MARGIN = 20
BAR_LEFT = 350
BAR_ROOM = 345
LINE = 22

STYLE = """
text { font: 13px system-ui, sans-serif; fill: #1f2328 }
.title { font-weight: 600 } .paper { fill: #fff } .ours { fill: #0969da } .other { fill: #9aa4af }
@media (prefers-color-scheme: dark) {
  text { fill: #e6edf3 } .paper { fill: #0d1117 } .ours { fill: #4493f8 } .other { fill: #656f7b }
}
"""


class Bar(NamedTuple):
    label: str
    value: float
    ours: bool


def panels(results: Results) -> Iterator[tuple[str, list[Bar]]]:
    for row in ("unpipelined", "50k-values", "sets"):
        for work, rates in results[row].rates.items() if row in results else ():
            bars = [Bar(name, rate.per_cpu_second / 1e6, name == "twincached")
                    for name, rate in rates.items()]
            yield (f"{work}: million operations per CPU second (more is better)",
                   sorted(bars, key=lambda bar: -bar.value))
    for row in ("memory", "misses"):
        if row in results:
            titles, cases = zip(*(finding.work.split(", ", 1) for finding in results[row].findings))
            yield (f"{titles[0]}: share of memcached's (less is better)",
                   [*(Bar(f"twincached, {case}", finding.value, True)
                      for case, finding in zip(cases, results[row].findings)),
                    Bar("memcached", 1, False)])


def draw_bar(bar: Bar, longest: float, y: int) -> str:
    length = BAR_ROOM * bar.value / longest
    return (f'<text x="{BAR_LEFT - 8}" y="{y}" text-anchor="end">{escape(bar.label)}</text>'
            f'<rect class="{"ours" if bar.ours else "other"}" x="{BAR_LEFT}" y="{y - 12}" '
            f'width="{length:.1f}" height="15" rx="2"/>'
            f'<text x="{BAR_LEFT + length + 6:.1f}" y="{y}">{bar.value:#.3g}</text>')


def draw(results: Results) -> str:
    shapes = []
    y = MARGIN
    for title, bars in panels(results):
        y += LINE // 2
        shapes.append(f'<text class="title" x="{MARGIN}" y="{y}">{escape(title)}</text>')
        for bar in bars:
            y += LINE
            shapes.append(draw_bar(bar, max(other.value for other in bars), y))
        y += LINE
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y}" '
        f'viewBox="0 0 {WIDTH} {y}" role="img">',
        "<title>Speed, memory and miss ratio of twincached and other servers</title>",
        f"<style>{STYLE}</style>",
        f'<rect class="paper" width="{WIDTH}" height="{y}" rx="6"/>', *shapes, "</svg>\n"])
