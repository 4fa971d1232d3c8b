"""The context that all rows share: the programs, the directories, the archives, and the results so far."""

import hashlib
import json
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from commands import Command, PeakMeter, digest, run, say, seconds
from results import Access, Figure, Goal, Point, Results, Visit

PROJECT = Path(__file__).resolve().parents[2]
TMPFS = Path("/dev/shm")
LEVELS = ("1", "default", "9")
CORPORA = ("english", "japanese", "source", "html", "xml", "linux")
ALL_CORPORA = (*CORPORA, "jsonl", "mixed", "logs", "prose")
PLOTTED = ("english", "source", "linux")


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)


def files_of(tree: Path) -> list[Path]:
    return sorted(path for path in tree.rglob("*") if path.is_file() and not path.is_symlink())


def level_name(level: str) -> str:
    return "default" if level == "default" else f"level {level}"


def level_options(level: str) -> list[str]:
    return [] if level == "default" else ["--level", level]


@dataclass
class Packed:
    """An archive that has been checked against its input, with the time and memory that packing it took."""

    path: Path
    seconds: float
    peak_mib: float

    @property
    def size(self) -> int:
        return self.path.stat().st_size


@dataclass
class Corpus:
    name: str
    tree: Path

    @cached_property
    def sizes(self) -> dict[Path, int]:
        return {path.relative_to(self.tree): path.stat().st_size for path in files_of(self.tree)}

    @cached_property
    def digest(self) -> bytes:
        return digest(self.tree)

    def warm(self) -> None:
        self.digest = digest(self.tree)

    def percent(self, packed: Path) -> float:
        return 100 * packed.stat().st_size / sum(self.sizes.values())

    def median_file(self) -> Path:
        return sorted(self.sizes, key=self.sizes.__getitem__)[len(self.sizes) // 2]

    def largest_file(self) -> Path:
        return max(self.sizes, key=self.sizes.__getitem__)


@dataclass
class Bench:
    work: Path
    corpora: Path
    vfar: Path
    python: Path | None
    levels: list[str]
    stream_bytes: int
    small_files: int
    varied_bytes: int
    tar_files: int
    reuse_peer_times: bool
    results: Results
    visit: Visit = field(init=False)
    opened: dict[str, Corpus] = field(default_factory=dict)
    packed: set[str] = field(default_factory=set)

    @cached_property
    def build(self) -> str:
        """A hash of the vfar binary. Archives are cached under it, so that another build never reuses them."""
        return hashlib.sha256(self.vfar.read_bytes()).hexdigest()[:8]

    def example(self, name: str) -> Path:
        return self.vfar.parent / "examples" / name

    def probe(self, *arguments: str | Path | int) -> dict[str, float]:
        figures: dict[str, float] = json.loads(run([self.example("probe"), *arguments]) or "{}")
        return figures

    def corpus(self, name: str) -> Corpus:
        if not (self.corpora / name).is_dir():
            say(f"building the corpus {name}")
            run([PROJECT / "tools/corpora.sh", self.corpora, name])
        return self.opened.setdefault(name, Corpus(name, (self.corpora / name).resolve()))

    def directory(self, name: str) -> Path:
        (self.work / name).mkdir(parents=True, exist_ok=True)
        return self.work / name

    def cached(self, name: str, make: Callable[[Path], object]) -> Path:
        """Returns a cached file or directory. If it does not exist, `make` creates it and it is renamed into place."""
        path = self.directory("cache") / name
        if not path.exists():
            say(f"making {name}")
            partial = path.with_name(f"partial-{name}")
            remove(partial)
            make(partial)
            partial.replace(path)
        # The cached file may be a symbolic link, which zstd refuses to read.
        return path.resolve()

    def pack(self, name: str, tree: Path, *options: str | int, piped: str = "") -> Packed:
        """Packs a tree, and checks every byte. If `piped` names a file in it, that file is packed from a pipe."""
        path = self.directory(f"archives/{self.build}") / f"{name}.vfa"
        meter = PeakMeter(self.work / "peak")
        note = path.with_suffix(".json")
        remove(note)
        remove(path)
        source: list[Command] = [["cat", tree / piped]] if piped else []
        inputs: Command = ["--name", piped, "-"] if piped else ["-C", tree, "."]
        took = seconds(*source, meter.around([self.vfar, "pack", "-o", path, *options, *inputs]))
        self.probe("same", path, tree)
        note.write_text(json.dumps([took, meter.mib()]))
        self.packed.add(name)
        return Packed(path, took, meter.mib())

    def archive(self, corpus: Corpus, level: str = "default", *, fresh: bool = False) -> Packed:
        """Returns the shared archive of a corpus at a level. If `fresh`, it must have been packed in this run."""
        name = f"{corpus.name}-{level}"
        note = self.directory(f"archives/{self.build}") / f"{name}.json"
        if note.exists() and (name in self.packed or not fresh):
            return Packed(note.with_suffix(".vfa"), *json.loads(note.read_text()))
        return self.pack(name, corpus.tree, *level_options(level))

    def record(
        self,
        label: str,
        value: float,
        unit: str,
        peer: tuple[str, float | None] = ("", None),
        goal: Goal = "ratio",
        bound: float | None = None,
    ) -> None:
        self.results.add(Figure(self.visit.row, self.visit.corpus, label, value, unit, *peer, goal, bound, self.build))

    def add_point(self, name: str, access: Access, percent: float, read_us: float) -> None:
        self.results.add(Point(self.visit.corpus, name, access, percent, read_us))


def warm(path: Path) -> Path:
    """Brings a file into the page cache."""
    run(["cksum", path])
    return path
