#!/usr/bin/env python3
"""Reproduces the experiments from the papers on VF codes, and prints the results next to the published figures.

Each size is that of the whole archive, as a percentage of the input. Every archive is extracted and compared with its
input. The exit status is 1 if a size misses its goal.
"""

import argparse
import filecmp
import gzip
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

WIDTHS = (8, 12, 16)
# Kida, "Designing efficient VF codes" (2010): the published sizes at each of WIDTHS.
PUBLISHED = {
    ("tunstall", "bible.txt"): (72.70, 64.89, 61.55),
    ("tunstall", "world192.txt"): (85.95, 77.61, 70.29),
    ("stvf", "bible.txt"): (66.59, 50.25, 42.13),
    ("stvf", "world192.txt"): (80.76, 62.12, 49.93),
    ("stvf-ai", "bible.txt"): (None, None, 34.2),
}
# Yoshida and Kida, "A Combination of VF Coding with Arithmetic Coding": the percentage points that the range coder
# saves in the paper, and the least that it must save here.
RANGE_GAINS = {"tunstall": ("18 to 20", 17), "stvf": ("7 to 15", 7)}
# Sekine, Sasakawa, Yoshida and Kida, table 3: sizes on 2.2 GB of English. There is one string for each value of
# --shared-share, in steps of 1/8. It lists widths 15 to 22, and for each width the block sizes 32M, 64M and 128M.
GRID_BLOCKS = ("32M", "64M", "128M")
GRID_WIDTHS = range(15, 23)
PUBLISHED_GRID = (
    (
        "33.93 34.14 34.32  32.65 32.73 32.85  32.01 31.77 31.75  32.26 31.40 31.06  "
        "33.79 31.88 30.93  35.51 33.41 31.54  37.29 35.06 33.02  39.06 36.73 34.59"
    ),
    (
        "34.14 34.60 34.87  32.81 33.16 33.36  32.04 32.12 32.20  32.06 31.61 31.41  "
        "33.19 31.82 31.11  34.32 32.95 31.47  35.41 33.99 32.52  36.85 35.04 33.47"
    ),
    (
        "34.20 34.65 34.89  32.81 33.18 33.38  31.95 32.10 32.19  31.81 31.48 31.35  "
        "32.66 31.48 30.94  33.74 32.41 31.11  35.17 33.45 31.94  36.85 34.90 32.94"
    ),
    (
        "34.28 34.72 34.93  32.86 33.23 33.41  31.92 32.10 32.21  31.63 31.40 31.32  "
        "32.36 31.26 30.82  33.53 32.11 30.84  35.17 33.31 31.68  36.40 34.90 32.94"
    ),
    (
        "34.43 34.82 34.99  32.96 33.31 33.47  31.97 32.14 32.24  31.55 31.37 31.32  "
        "32.16 31.19 30.76  33.55 31.91 30.66  35.17 33.31 31.46  35.93 34.90 32.93"
    ),
    (
        "34.63 34.95 35.07  33.14 33.43 33.56  32.08 32.25 32.31  31.59 31.43 31.36  "
        "31.99 31.20 30.77  33.56 31.83 30.71  35.19 33.34 31.49  35.47 34.33 32.92"
    ),
    (
        "34.92 35.15 35.19  33.44 33.62 33.68  32.35 32.43 32.44  31.91 31.62 31.48  "
        "32.22 31.43 30.89  33.62 31.94 30.88  34.80 33.37 31.61  34.92 34.06 32.93"
    ),
    (
        "35.40 35.46 35.39  33.95 33.95 33.89  32.90 32.79 32.67  32.58 32.03 31.73  "
        "32.90 31.93 31.18  33.91 32.52 31.21  34.40 33.54 32.07  34.91 33.94 32.85"
    ),
)


@dataclass(frozen=True)
class Packed:
    percent: float
    seconds: float
    shared_rules: int


class Packer:
    """Packs with one vfar binary, and caches each result."""

    def __init__(self, vfar: str, scratch: Path) -> None:
        self.vfar = vfar
        self.scratch = scratch
        self.results: dict[tuple[Path, str], Packed] = {}

    def run(self, *args: str | Path) -> bytes:
        done = subprocess.run([self.vfar, *args], capture_output=True, check=False)
        if done.returncode != 0:
            raise RuntimeError(done.stderr.decode(errors="replace").strip())
        return done.stdout

    def pack(self, source: Path, options: str) -> Packed:
        if (source, options) not in self.results:
            archive = self.scratch / "a.vfa"
            copy = self.scratch / "copy"
            started = time.perf_counter()
            self.run("pack", "--force", "-o", archive, *options.split(), "-C", source.parent, "--", source.name)
            seconds = time.perf_counter() - started
            self.run("extract", archive, "-C", copy)
            for file in files(source):
                if not filecmp.cmp(file, copy / file.relative_to(source.parent), shallow=False):
                    raise RuntimeError(f"{file}: differs after a round trip through pack {options}")
            shutil.rmtree(copy)
            info = json.loads(self.run("info", "--json", archive))
            percent = 100 * info["archive_bytes"] / max(info["input_bytes"], 1)
            self.results[source, options] = Packed(percent, seconds, info["shared_rules"])
        return self.results[source, options]

    def size(self, source: Path, codec: str, bits: int, more: str = "") -> float:
        return self.pack(source, f"--codec {codec} --codeword-bits {bits} {more}".strip()).percent


def files(source: Path) -> list[Path]:
    found = source.rglob("*") if source.is_dir() else [source]
    return [path for path in found if path.is_file() and not path.is_symlink()]


def table(title: str, head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(head)} |\n|{'---|' * len(head)}")
    for row in rows:
        print(
            f"| {' | '.join(f'{cell:.2f}' if isinstance(cell, float) else str(cell) for cell in row)} |",
            flush=True,
        )


def with_published(ours: str, published: float | None) -> str:
    return ours if published is None else f"{ours} ({published:.2f})"


def codec_table(packer: Packer, texts: Sequence[Path]) -> None:
    def cells(codec: str, text: Path) -> Iterable[str]:
        published = PUBLISHED.get((codec, text.name), (None,) * len(WIDTHS))
        for bits, theirs in zip(WIDTHS, published, strict=True):
            yield with_published(f"{packer.size(text, codec, bits):.2f}", theirs)

    table(
        "Size by codec and width (published figures in brackets)",
        ["File", "Codec", *(f"{bits} bits" for bits in WIDTHS)],
        (
            [text.name, f"`{codec}`", *cells(codec, text)]
            for text in texts
            for codec in ("tunstall", "stvf", "stvf-ai", "aivf", "aivf-multi")
        ),
    )


def gzip_size(text: Path) -> float:
    return 100 * len(gzip.compress(text.read_bytes(), 6)) / text.stat().st_size


def refine_table(packer: Packer, texts: Sequence[Path]) -> None:
    rounds = (1, 3, 10)
    table(
        "Refining `stvf-ai` at 16 bits",
        ["File", "Unrefined", *(f"`--refine {n}`" for n in rounds), "gzip -6"],
        (
            [
                text.name,
                packer.size(text, "stvf-ai", 16),
                *(packer.size(text, "stvf-ai", 16, f"--refine {n}") for n in rounds),
                gzip_size(text),
            ]
            for text in texts
        ),
    )


def range_gain(packer: Packer, text: Path, codec: str, bits: int) -> float:
    return packer.size(text, codec, bits) - packer.size(text, codec, bits, "--outer range")


def range_table(packer: Packer, bible: Path) -> None:
    def cell(codec: str, bits: int) -> str:
        size = packer.size(bible, codec, bits, "--outer range")
        return f"{size:.2f}, {range_gain(packer, bible, codec, bits):.1f} points off"

    table(
        "`--outer range` on bible.txt",
        ["Codec", *(f"{bits} bits" for bits in WIDTHS), "Published points off, 8 to 12 bits"],
        ([f"`{codec}`", *(cell(codec, bits) for bits in WIDTHS), gain] for codec, (gain, _) in RANGE_GAINS.items()),
    )


def nodes(packer: Packer, text: Path, bits: int) -> tuple[int, int, int, int]:
    """Returns the alphabet's size, the node counts of the separate and the virtual trees, and the published bound.

    For the separate trees, only nodes that have codewords are counted.
    """
    k = len(set(text.read_bytes()))
    merged = packer.pack(text, f"--codec aivf-multi --codeword-bits {bits}").shared_rules
    return k, (k - 1) << bits, merged, math.comb(k, 2) - 1


def nodes_table(packer: Packer, texts: Sequence[Path]) -> None:
    def row(text: Path, bits: int) -> list[object]:
        k, separate, merged, bound = nodes(packer, text, bits)
        return [text.name, bits, k, *(f"{n:,}" for n in (separate, merged, separate - merged, bound))]

    table(
        "Nodes that the virtual tree saves",
        [
            "File",
            "Bits",
            "k",
            "Separate trees, at least",
            "Virtual tree",
            "Saved, at least",
            "Published bound",
        ],
        (row(text, bits) for text in texts for bits in WIDTHS),
    )


def missed_goals(packer: Packer, bible: Path, world: Path) -> list[str]:
    goals: dict[str, bool] = {}
    for text in (bible, world):
        for codec in ("tunstall", "stvf", "stvf-ai"):
            for bits, theirs in zip(WIDTHS, PUBLISHED.get((codec, text.name), ()), strict=False):
                if theirs is not None:
                    excess = packer.size(text, codec, bits) - theirs
                    distance = abs(excess) if codec == "tunstall" else excess
                    goals[f"{codec} on {text.name} at {bits} bits is within a point"] = distance <= 1
        for better, worse, bits in (
            ("aivf", "tunstall", 8),
            ("aivf", "tunstall", 12),
            ("aivf-multi", "aivf", 8),
        ):
            smaller = packer.size(text, better, bits) < packer.size(text, worse, bits)
            goals[f"{better} beats {worse} on {text.name} at {bits} bits"] = smaller
        for bits in WIDTHS:
            _, separate, merged, bound = nodes(packer, text, bits)
            goals[f"the virtual tree of {text.name} at {bits} bits saves the bound"] = separate - merged >= bound
    refined = packer.size(bible, "stvf-ai", 16, "--refine 10")
    goals["refining beats stvf-ai and gzip"] = refined < min(packer.size(bible, "stvf-ai", 16), gzip_size(bible))
    for codec, (_, least) in RANGE_GAINS.items():
        for bits in (8, 12):
            gain = range_gain(packer, bible, codec, bits)
            goals[f"the range coder takes {least} points off {codec} at {bits} bits"] = gain >= least
    return [goal for goal, met in goals.items() if not met]


def published_cell(block: str, bits: int, share: float) -> float | None:
    if block not in GRID_BLOCKS or bits not in GRID_WIDTHS or share * 8 not in range(len(PUBLISHED_GRID)):
        return None
    return float(PUBLISHED_GRID[int(share * 8)].split()[GRID_WIDTHS.index(bits) * 3 + GRID_BLOCKS.index(block)])


def grid(packer: Packer, corpus: Path, blocks: Sequence[str], widths: Sequence[int], shares: Sequence[float]) -> None:
    def cell(block: str, bits: int, share: float) -> str:
        packed = packer.pack(corpus, f"--block-size {block} --codeword-bits {bits} --shared-share {share}")
        return f"{with_published(f'{packed.percent:.2f}', published_cell(block, bits, share))}, {packed.seconds:.1f} s"

    table(
        f"Re-Pair VF on {corpus.name} (in brackets, the published size on the authors' English text)",
        ["Shared share", "Bits", *(f"{block} blocks" for block in blocks)],
        ([f"{share:g}", bits, *(cell(block, bits, share) for block in blocks)] for share in shares for bits in widths),
    )


def build() -> str:
    root = Path(__file__).resolve().parent.parent
    subprocess.run(["cargo", "build", "--release", "--quiet"], cwd=root, check=True)
    return str(root / os.environ.get("CARGO_TARGET_DIR", "target") / "release" / "vfar")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs="*", type=Path, metavar="FILE", help="bible.txt and world192.txt")
    parser.add_argument("--grid", type=Path, metavar="CORPUS", help="a file or directory for the Re-Pair grid")
    parser.add_argument("--blocks", nargs="+", default=GRID_BLOCKS, metavar="L", help="the grid's block sizes")
    parser.add_argument(
        "--bits", nargs="+", type=int, default=GRID_WIDTHS, metavar="W", help="the grid's codeword widths"
    )
    eighths = [n / 8 for n in range(8)]
    parser.add_argument(
        "--shares", nargs="+", type=float, default=eighths, metavar="S", help="the grid's shared shares"
    )
    parser.add_argument("--vfar", metavar="BINARY", help="the program to run (default: build this checkout)")
    args = parser.parse_args()
    texts = sorted((text.resolve() for text in args.texts), key=lambda text: text.name)
    if [text.name for text in texts] != ["bible.txt", "world192.txt"] and (texts or not args.grid):
        parser.error("give bible.txt and world192.txt of the Canterbury large corpus, or --grid, or both")
    for path in [*texts, *([args.grid] if args.grid else [])]:
        if not path.exists():
            parser.error(f"{path}: no such file or directory")
    missed: list[str] = []
    with tempfile.TemporaryDirectory() as scratch:
        packer = Packer(args.vfar or build(), Path(scratch))
        if texts:
            codec_table(packer, texts)
            refine_table(packer, texts)
            range_table(packer, texts[0])
            nodes_table(packer, texts)
            missed = missed_goals(packer, *texts)
        if args.grid:
            grid(packer, args.grid.resolve(), args.blocks, args.bits, args.shares)
    for goal in missed:
        print(f"missed: {goal}", file=sys.stderr)
    return 1 if missed else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (OSError, RuntimeError, subprocess.CalledProcessError) as error:
        print(f"papers.py: {error}", file=sys.stderr)
        sys.exit(2)
