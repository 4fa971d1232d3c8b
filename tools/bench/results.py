"""The results of the benchmarks, and the JSON file that stores them."""

import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Literal

# Selects the quantity that a figure's bound applies to:
# "faster": the peer's time divided by vfar's.
# "higher": vfar's rate divided by the peer's.
# "ratio": vfar's figure divided by the peer's, where lower is better.
# "excess": vfar's figure minus the peer's.
# "at most" and "at least": vfar's figure itself.
Goal = Literal["faster", "higher", "ratio", "excess", "at most", "at least"]
Access = Literal["library", "mount"]
BEST = {"s": min, "ms": min, "µs": min, "MB/s": max}


@dataclass
class Figure:
    row: str
    corpus: str
    label: str
    value: float
    unit: str
    peer: str
    peer_value: float | None
    goal: Goal
    bound: float | None
    build: str

    def score(self) -> float | None:
        """Returns the quantity that the bound applies to, or None if it needs a peer that was not measured."""
        if self.goal in ("at most", "at least"):
            return self.value
        if self.peer_value is None:
            return None
        if self.goal == "excess":
            return self.value - self.peer_value
        return self.peer_value / self.value if self.goal == "faster" else self.value / self.peer_value

    def wants_more(self) -> bool:
        return self.goal in ("faster", "higher", "at least")

    def met(self) -> bool | None:
        score = self.score()
        if self.bound is None or score is None:
            return None
        return score >= self.bound if self.wants_more() else score <= self.bound

    def or_better(self, other: "Figure") -> "Figure":
        """Combines two runs, keeping the better timing of vfar and of the peer. A busy host can only add time."""
        best = BEST.get(self.unit)
        if best is None or self.build != other.build or self.goal == "excess":
            return self
        peers = [value for value in (self.peer_value, other.peer_value) if value is not None]
        return replace(self, value=best(self.value, other.value), peer_value=best(peers) if peers else None)


@dataclass
class Point:
    """One point in the plot of size against read time."""

    corpus: str
    name: str
    access: Access
    percent: float
    read_us: float

    def or_better(self, other: "Point") -> "Point":
        return other if other.percent == self.percent and other.read_us < self.read_us else self


@dataclass
class Visit:
    """A run of one row on one corpus: the machine, the duration, and any notes or failure."""

    row: str
    corpus: str
    machine: str
    seconds: float = 0.0
    text: str = ""
    failure: str = ""


@dataclass
class Results:
    """All results. A new measurement replaces an older one of the same thing, unless `keep_best` is set."""

    keep_best: bool = False
    figures: dict[tuple[str, str, str], Figure] = field(default_factory=dict)
    points: dict[tuple[str, str, str], Point] = field(default_factory=dict)
    visits: dict[tuple[str, str], Visit] = field(default_factory=dict)

    def add(self, item: Figure | Point | Visit) -> None:
        if isinstance(item, Figure):
            key = item.row, item.corpus, item.label
            self.figures[key] = item.or_better(self.figures.get(key, item)) if self.keep_best else item
        elif isinstance(item, Point):
            mark = item.corpus, item.name, item.access
            self.points[mark] = item.or_better(self.points.get(mark, item)) if self.keep_best else item
        else:
            self.visits[item.row, item.corpus] = item

    def load(self, path: Path) -> None:
        saved = json.loads(path.read_text())
        for name, kind in (("figures", Figure), ("points", Point), ("visits", Visit)):
            for fields in saved[name]:
                self.add(kind(**fields))

    def save(self, path: Path) -> None:
        saved = {name: list(getattr(self, name).values()) for name in ("figures", "points", "visits")}
        partial = path.with_name(path.name + ".new")
        partial.write_text(json.dumps(saved, default=asdict, indent=1) + "\n")
        partial.replace(path)
