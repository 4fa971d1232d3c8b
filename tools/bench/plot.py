"""Plots size against random-read time, and against packing speed, as SVG with one panel per corpus."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape

from context import PLOTTED
from results import Figure, Point

PANEL_WIDTH, PANEL_HEIGHT, LEFT, TOP, GAP = 250, 340, 58, 62, 42
LEGEND_ROWS, LEGEND_WIDTH = 4, 222
WIDTH, LEGEND_TOP = LEFT + 3 * (PANEL_WIDTH + GAP) - 14, TOP + PANEL_HEIGHT + 62
FONT = 'font-family="sans-serif" font-size="12" fill="#222"'
CIRCLE = "M-5 0a5 5 0 1 0 10 0a5 5 0 1 0-10 0"
SQUARE = "M-4.5-4.5h9v9h-9z"
DIAMOND = "M0-6l6 6-6 6-6-6z"
UP = "M0-6l5.5 10h-11z"
DOWN = "M0 6l5.5-10h-11z"
# The Okabe-Ito palette, which is distinguishable with colour blindness.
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
    """A logarithmic axis."""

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


@dataclass
class Panel:
    left: float
    across: Axis
    sizes: Axis
    width: float = PANEL_WIDTH

    def x(self, value: float) -> float:
        return self.left + self.width * self.across.share(value)

    def y(self, percent: float) -> float:
        return TOP + PANEL_HEIGHT * (1 - self.sizes.share(percent))

    def grid(self, corpus: str, caption: str) -> Iterator[str]:
        left = self.left
        bottom = TOP + PANEL_HEIGHT
        for value in self.across.ticks([1, 3]):
            yield f'<path d="M{self.x(value):.1f} {TOP}v{PANEL_HEIGHT}" stroke="#ddd"/>'
            yield text(self.x(value), bottom + 16, f"{value:,g}")
        for percent in self.sizes.ticks([1, 1.2, 1.4, 1.6, 1.8, 2, 2.2, 2.4, 2.6, 2.8, 3, 3.5, 4, 5, 6, 7, 8, 9]):
            yield f'<path d="M{left} {self.y(percent):.1f}h{self.width}" stroke="#ddd"/>'
            yield text(left - 6, self.y(percent) + 4, f"{percent:g}", "end")
        yield f'<path d="M{left} {TOP}h{self.width}v{PANEL_HEIGHT}h{-self.width}z" fill="none" stroke="#999"/>'
        yield text(left + self.width / 2, TOP - 10, corpus, extra=' font-weight="bold"')
        yield text(left + self.width / 2, bottom + 34, caption)

    def line(self, colour: str, places: list[tuple[float, float]]) -> str:
        joined = " ".join(f"{self.x(value):.1f},{self.y(percent):.1f}" for percent, value in places)
        return f'<polyline points="{joined}" fill="none" stroke="{colour}" opacity="0.5"/>'


def page(title: str, height: float, parts: list[str]) -> str:
    size = f'width="{WIDTH}" height="{height}"'
    head = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" {size} {FONT}>',
        f"<title>{title}</title>",
        f'<rect {size} fill="#fff"/>',
        text(WIDTH / 2, 24, title, extra=' font-size="15"'),
        text(-TOP - PANEL_HEIGHT / 2, 20, "size, % of the input (log scale)", extra=' transform="rotate(-90)"'),
    ]
    return "\n".join([*head, *parts, "</svg>\n"])


def read_panel(left: float, corpus: str, marks: list[Point], times: Axis) -> Iterator[str]:
    """Draws one corpus's panel. All panels share the time axis, and each has its own size axis."""
    panel = Panel(left, times, Axis.around([mark.percent for mark in marks], 1.06))
    yield from panel.grid(corpus, "random 4 KiB read, µs (log scale)")
    for access in ("library", "mount"):
        levels = sorted((m.percent, m.read_us) for m in marks if m.access == access and m.name.startswith("vfar"))
        yield panel.line(RED, levels)
    for mark in marks:
        yield marker(panel.x(mark.read_us), panel.y(mark.percent), *STYLES[mark.name], mark.access == "mount")


def legend(top: float, marks: list[Point]) -> Iterator[str]:
    """Draws the legend, with one column each for vfar, the library peers and the mounted peers."""
    accesses = {mark.name: mark.access for mark in marks}
    ours = [name for name in STYLES if name in accesses and name.startswith("vfar")]
    others = [name for name in STYLES if name in accesses and name not in ours]
    columns = [ours, *([name for name in others if accesses[name] == access] for access in ("library", "mount"))]
    entries = [[(name, *STYLES[name], accesses[name] == "mount") for name in names] for names in columns]
    key = [("hollow: in a library", GREY, CIRCLE, False), ("filled: through a mount", GREY, CIRCLE, True)]
    for column, items in enumerate([*entries, key]):
        for row, (name, colour, shape, filled) in enumerate(items):
            x = LEFT + 6 + column * LEGEND_WIDTH
            y = top + 18 * row
            yield marker(x, y, colour, shape, filled)
            yield text(x + 12, y + 4, name, "start")


def reading(points: list[Point]) -> str:
    corpora = list(dict.fromkeys(point.corpus for point in points))
    shown = [name for name in PLOTTED if name in corpora] or corpora[:3]
    marks = [point for point in points if point.corpus in shown]
    times = Axis.around([mark.read_us for mark in marks], 1.3)
    parts = list(legend(LEGEND_TOP, marks))
    for column, corpus in enumerate(shown):
        left = LEFT + column * (PANEL_WIDTH + GAP)
        parts += read_panel(left, corpus, [mark for mark in marks if mark.corpus == corpus], times)
    title = "Size against random-read time: lower and further left is better"
    return page(title, LEGEND_TOP + 18 * LEGEND_ROWS, parts)


def packing(figures: list[Figure]) -> str:
    """Plots size against packing speed, from the figures of the `ladder` row."""
    corpora = list(dict.fromkeys(figure.corpus for figure in figures))
    parts = list[str]()
    speeds = Axis.around([figure.value for figure in figures if figure.unit == "MB/s"], 1.3)
    step = (WIDTH + 14 - LEFT) // len(corpora)
    styles = {"vfar": (RED, CIRCLE), "zstd": (BLUE, SQUARE)}
    for column, corpus in enumerate(corpora):
        values = {figure.label: figure.value for figure in figures if figure.corpus == corpus}
        names = [label.removesuffix(": size") for label in values if label.endswith(": size")]
        places = {name: (values[f"{name}: size"], values[f"{name}: speed"]) for name in names}
        panel = Panel(LEFT + column * step, speeds, Axis.around([p[0] for p in places.values()], 1.06), step - GAP)
        parts += panel.grid(corpus, "packing speed on two threads, MB/s (log scale)")
        for program, style in styles.items():
            levels = {name.split()[1]: place for name, place in places.items() if name.startswith(program)}
            parts.append(panel.line(style[0], list(levels.values())))
            for level, (percent, speed) in levels.items():
                x = panel.x(speed)
                y = panel.y(percent)
                parts.append(marker(x, y, *style, program == "vfar"))
                parts.append(text(x, y + (18 if program == "vfar" else -9), level, extra=' font-size="10"'))
    for column, (program, label) in enumerate([("vfar", "vfar, by level"), ("zstd", "tar | zstd, by level")]):
        x = LEFT + 6 + column * LEGEND_WIDTH
        parts += [
            marker(x, LEGEND_TOP, *styles[program], program == "vfar"),
            text(x + 12, LEGEND_TOP + 4, label, "start"),
        ]
    return page("Size against packing speed: lower and further right is better", LEGEND_TOP + 18, parts)
