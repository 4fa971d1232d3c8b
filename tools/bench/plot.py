"""Draws size against random-read time as SVG, one panel to a corpus."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape

from context import PLOTTED
from results import Point

PANEL_WIDTH, PANEL_HEIGHT, LEFT, TOP, GAP = 250, 340, 58, 62, 42
LEGEND_ROWS, LEGEND_WIDTH = 4, 222
FONT = 'font-family="sans-serif" font-size="12" fill="#222"'
CIRCLE = "M-5 0a5 5 0 1 0 10 0a5 5 0 1 0-10 0"
SQUARE = "M-4.5-4.5h9v9h-9z"
DIAMOND = "M0-6l6 6-6 6-6-6z"
UP = "M0-6l5.5 10h-11z"
DOWN = "M0 6l5.5-10h-11z"
# Okabe and Ito's colours, which the colour-blind can tell apart.
RED, BLUE, SKY, GREEN, PURPLE, GREY = "#d55e00", "#0072b2", "#56b4e9", "#009e73", "#cc79a7", "#555"
STYLES = {
    "vfar, level 1": (RED, UP),
    "vfar, default": (RED, CIRCLE),
    "vfar, level 9": (RED, DOWN),
    "xz 6, 128 KiB": (PURPLE, SQUARE),
    "zstd 19, 128 KiB": (BLUE, SQUARE),
    "zstd 19 + dictionary, 16 KiB": (BLUE, DIAMOND),
    "zstd 19 + dictionary, 4 KiB": (BLUE, CIRCLE),
    "squashfuse_ll": (GREEN, SQUARE),
    "kernel SquashFS": (SKY, DIAMOND),
    "kernel EROFS": (GREY, DIAMOND),
}


def text(x: float, y: float, words: str, anchor: str = "middle", extra: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{extra}>{escape(words)}</text>'


def marker(x: float, y: float, colour: str, shape: str, filled: bool) -> str:
    paint = f'fill="{colour if filled else "none"}" stroke="{colour}" stroke-width="1.5"'
    return f'<path transform="translate({x:.1f} {y:.1f})" d="{shape}" {paint}/>'


@dataclass
class Axis:
    """A logarithmic scale that holds some values, with a margin."""

    low: float
    high: float

    @classmethod
    def around(cls, values: list[float], margin: float) -> "Axis":
        return cls(min(values) / margin, max(values) * margin)

    def share(self, value: float) -> float:
        return math.log(value / self.low) / math.log(self.high / self.low)

    def ticks(self, steps: Sequence[float]) -> list[float]:
        ticks = (step * 10.0**power for power in range(-2, 7) for step in steps)
        return [tick for tick in ticks if self.low <= tick <= self.high]


def panel(left: float, corpus: str, marks: list[Point], times: Axis) -> Iterator[str]:
    """The panels share the axis of time. That of size is fitted to each."""
    sizes, bottom = Axis.around([mark.percent for mark in marks], 1.06), TOP + PANEL_HEIGHT

    def x(micros: float) -> float:
        return left + PANEL_WIDTH * times.share(micros)

    def y(percent: float) -> float:
        return bottom - PANEL_HEIGHT * sizes.share(percent)

    for micros in times.ticks([1, 3]):
        yield f'<path d="M{x(micros):.1f} {TOP}v{PANEL_HEIGHT}" stroke="#ddd"/>'
        yield text(x(micros), bottom + 16, f"{micros:,g}")
    for percent in sizes.ticks([1, 1.2, 1.4, 1.6, 1.8, 2, 2.2, 2.4, 2.6, 2.8, 3, 3.5, 4, 5, 6, 7, 8, 9]):
        yield f'<path d="M{left} {y(percent):.1f}h{PANEL_WIDTH}" stroke="#ddd"/>'
        yield text(left - 6, y(percent) + 4, f"{percent:g}", "end")
    yield f'<path d="M{left} {TOP}h{PANEL_WIDTH}v{PANEL_HEIGHT}h{-PANEL_WIDTH}z" fill="none" stroke="#999"/>'
    yield text(left + PANEL_WIDTH / 2, TOP - 10, corpus, extra=' font-weight="bold"')
    yield text(left + PANEL_WIDTH / 2, bottom + 34, "random 4 KiB read, µs (log scale)")
    for access in ("library", "mount"):
        levels = sorted((m.percent, m.read_us) for m in marks if m.access == access and m.name.startswith("vfar"))
        line = " ".join(f"{x(micros):.1f},{y(percent):.1f}" for percent, micros in levels)
        yield f'<polyline points="{line}" fill="none" stroke="{RED}" opacity="0.5"/>'
    for mark in marks:
        yield marker(x(mark.read_us), y(mark.percent), *STYLES[mark.name], mark.access == "mount")


def legend(top: float, marks: list[Point]) -> Iterator[str]:
    """One column for vfar, one for the peers in a library, and one for the mounted peers."""
    accesses = {mark.name: mark.access for mark in marks}
    ours = [name for name in STYLES if name in accesses and name.startswith("vfar")]
    others = [name for name in STYLES if name in accesses and name not in ours]
    columns = [ours, *([name for name in others if accesses[name] == access] for access in ("library", "mount"))]
    entries = [[(name, *STYLES[name], accesses[name] == "mount") for name in names] for names in columns]
    key = [("hollow: in a library", GREY, CIRCLE, False), ("filled: through a mount", GREY, CIRCLE, True)]
    for column, items in enumerate([*entries, key]):
        for row, (name, colour, shape, filled) in enumerate(items):
            x, y = LEFT + 6 + column * LEGEND_WIDTH, top + 18 * row
            yield marker(x, y, colour, shape, filled)
            yield text(x + 12, y + 4, name, "start")


def svg(points: list[Point]) -> str:
    corpora = list(dict.fromkeys(point.corpus for point in points))
    shown = [name for name in PLOTTED if name in corpora] or corpora[:3]
    marks = [point for point in points if point.corpus in shown]
    times = Axis.around([mark.read_us for mark in marks], 1.3)
    legend_top = TOP + PANEL_HEIGHT + 62
    width, height = LEFT + 3 * (PANEL_WIDTH + GAP) - 14, legend_top + 18 * LEGEND_ROWS
    size = f'width="{width}" height="{height}"'
    title = "Size against random-read time: lower and further left is better"
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" {size} {FONT}>',
        f"<title>{title}</title>",
        f'<rect {size} fill="#fff"/>',
        text(width / 2, 24, title, extra=' font-size="15"'),
        text(-TOP - PANEL_HEIGHT / 2, 20, "size, % of the input (log scale)", extra=' transform="rotate(-90)"'),
    ]
    for column, corpus in enumerate(shown):
        parts += panel(LEFT + column * (PANEL_WIDTH + GAP), corpus, [m for m in marks if m.corpus == corpus], times)
    return "\n".join([*parts, *legend(legend_top, marks), "</svg>\n"])
