"""What the rows measure, and the JSON file that keeps it."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal

# What a bound applies to: the peer's time over vfar's, vfar's rate over the peer's, vfar's figure over the
# peer's, vfar's figure less the peer's, or vfar's figure alone.
Goal = Literal["faster", "higher", "ratio", "excess", "at most", "at least"]
Access = Literal["library", "mount"]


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
        """The number that the goal compares; none if it needs a peer that was not measured."""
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


@dataclass
class Point:
    """One mark of the plot."""

    corpus: str
    name: str
    access: Access
    percent: float
    read_us: float


@dataclass
class Visit:
    """One row on one corpus: where it ran, how long it took, and what it had to say."""

    row: str
    corpus: str
    machine: str
    seconds: float = 0.0
    text: str = ""
    failure: str = ""


@dataclass
class Results:
    """A later measurement of the same thing replaces an earlier one."""

    figures: dict[tuple[str, str, str], Figure] = field(default_factory=dict)
    points: dict[tuple[str, str, str], Point] = field(default_factory=dict)
    visits: dict[tuple[str, str], Visit] = field(default_factory=dict)

    def add(self, item: Figure | Point | Visit) -> None:
        if isinstance(item, Figure):
            self.figures[item.row, item.corpus, item.label] = item
        elif isinstance(item, Point):
            self.points[item.corpus, item.name, item.access] = item
        else:
            self.visits[item.row, item.corpus] = item

    def load(self, path: Path) -> None:
        saved = json.loads(path.read_text())
        for name, kind in (("figures", Figure), ("points", Point), ("visits", Visit)):
            for fields in saved[name]:
                self.add(kind(**fields))

    def save(self, path: Path) -> None:
        saved = {name: list(items.values()) for name, items in vars(self).items()}
        partial = path.with_name(path.name + ".new")
        partial.write_text(json.dumps(saved, default=asdict, indent=1) + "\n")
        partial.replace(path)
