"""Draws size against random-read time as SVG, one panel to a corpus."""

import math
from collections.abc import Iterator
from html import escape

from context import PLOTTED
from results import Point

PANEL_WIDTH, PANEL_HEIGHT, LEFT, TOP, GAP = 250, 270, 58, 62, 42
LEGEND_ROWS, LEGEND_WIDTH = 4, 222
FONT = 'font-family="sans-serif" font-size="12" fill="#222"'
CIRCLE = "M-5 0a5 5 0 1 0 10 0a5 5 0 1 0-10 0"
SQUARE = "M-4.5-4.5h9v9h-9z"
DIAMOND = "M0-6l6 6-6 6-6-6z"
UP = "M0-6l5.5 10h-11z"
DOWN = "M0 6l5.5-10h-11z"
# Okabe and Ito's colours, which the colour-blind can tell apart.
RED, BLUE, GREEN, PURPLE, GREY = "#d55e00", "#0072b2", "#009e73", "#cc79a7", "#555"
STYLES = {
    "vfar, level 1": (RED, UP),
    "vfar, default": (RED, CIRCLE),
    "vfar, level 9": (RED, DOWN),
    "xz 6, 128 KiB": (PURPLE, SQUARE),
    "zstd 19, 128 KiB": (BLUE, SQUARE),
    "zstd 19 + dictionary, 16 KiB": (BLUE, DIAMOND),
    "zstd 19 + dictionary, 4 KiB": (BLUE, CIRCLE),
    "squashfuse_ll": (GREEN, SQUARE),
    "kernel SquashFS": (GREEN, DIAMOND),
    "kernel EROFS": (GREY, DIAMOND),
}


def text(x: float, y: float, words: str, anchor: str = "middle", extra: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{extra}>{escape(words)}</text>'


def marker(x: float, y: float, colour: str, shape: str, filled: bool) -> str:
    paint = f'fill="{colour if filled else "none"}" stroke="{colour}" stroke-width="1.5"'
    return f'<path transform="translate({x:.1f} {y:.1f})" d="{shape}" {paint}/>'


def panel(left: float, corpus: str, marks: list[Point], decades: range) -> Iterator[str]:
    """Time is logarithmic, and shared by the panels. Size is linear, and fitted to each."""
    low = 5 * math.floor((min(mark.percent for mark in marks) - 0.7) / 5)
    high = 5 * math.ceil((max(mark.percent for mark in marks) + 0.7) / 5)
    bottom = TOP + PANEL_HEIGHT

    def x(micros: float) -> float:
        return left + PANEL_WIDTH * (math.log10(micros) - decades[0]) / (len(decades) - 1)

    def y(percent: float) -> float:
        return bottom - PANEL_HEIGHT * (percent - low) / (high - low)

    for decade in decades:
        yield f'<path d="M{x(10**decade):.1f} {TOP}v{PANEL_HEIGHT}" stroke="#ddd"/>'
        yield text(x(10**decade), bottom + 16, f"{10**decade:,g}")
    for percent in range(low, high + 1, 5):
        yield f'<path d="M{left} {y(percent):.1f}h{PANEL_WIDTH}" stroke="#ddd"/>'
        yield text(left - 6, y(percent) + 4, str(percent), "end")
    yield text(left + PANEL_WIDTH / 2, TOP - 10, corpus, extra=' font-weight="bold"')
    yield text(left + PANEL_WIDTH / 2, bottom + 34, "random 4 KiB read, µs")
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
    times = [math.log10(mark.read_us) for mark in marks]
    decades = range(math.floor(min(times)), math.floor(max(times)) + 2)
    legend_top = TOP + PANEL_HEIGHT + 62
    width, height = LEFT + 3 * (PANEL_WIDTH + GAP) - 14, legend_top + 18 * LEGEND_ROWS
    size = f'width="{width}" height="{height}"'
    title = "Size against random-read time: lower and further left is better"
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" {size} {FONT}>',
        f"<title>{title}</title>",
        f'<rect {size} fill="#fff"/>',
        text(width / 2, 24, title, extra=' font-size="15"'),
        text(-TOP - PANEL_HEIGHT / 2, 20, "size, % of the input", extra=' transform="rotate(-90)"'),
    ]
    for column, corpus in enumerate(shown):
        parts += panel(LEFT + column * (PANEL_WIDTH + GAP), corpus, [m for m in marks if m.corpus == corpus], decades)
    return "\n".join([*parts, *legend(legend_top, marks), "</svg>\n"])
