"""Benchmarks of packing against `tar | zstd`. The report prints each row's docstring as its method."""

import os
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path

import peers
from commands import Command, require, seconds, words
from context import ALL_CORPORA, Bench, Corpus, level_name, level_options, remove

ROUNDS = 3
# A packer that takes longer than this in the first round is not run again.
LONG_SECONDS = 40
LADDER_LONG_SECONDS = 5
# Bounds relative to `tar | zstd`, keyed by (vfar's level, zstd's level). logs and prose have a size target only at
# level 1.
SIZE_BOUNDS = {
    ("1", 3): dict.fromkeys(ALL_CORPORA, 1.0),
    ("default", 9): dict(zip(ALL_CORPORA, (0.87, 0.92, 0.93, 0.92, 1.03, 0.99, 0.97, 0.95), strict=False)),
    ("9", 9): dict(zip(ALL_CORPORA, (0.85, 0.88, 0.88, 0.86, 0.95, 0.92, 0.92, 0.90), strict=False)),
}
SPEED_BOUNDS = {
    ("1", 9): {"english": 1.5, "jsonl": 1.2, "mixed": 1.2, "linux": 1.2, "prose": 2.0},
    ("default", 9): {"english": 0.5, "jsonl": 0.5, "mixed": 0.6, "linux": 0.6, "prose": 0.9},
}

# Packs once, and returns the seconds and the size as a percentage of the input.
Packer = Callable[[], tuple[float, float]]


def with_zstd(bench: Bench, corpus: Corpus, level: int) -> tuple[float, float]:
    tarball = bench.work / "timed.tar.zst"
    tar: Command = ["tar", "-c", "--sort=name", "-C", corpus.tree, "."]
    took = seconds(tar, ["zstd", f"-T{peers.threads()}", f"-{level}"], into=tarball)
    percent = corpus.percent(tarball)
    remove(tarball)
    return took, percent


def with_vfar(bench: Bench, corpus: Corpus, level: str) -> tuple[float, float]:
    packed = bench.pack(f"{corpus.name}-{level}", corpus.tree, *level_options(level))
    return packed.seconds, corpus.percent(packed.path)


def best_of_alternating(
    corpus: Corpus, packers: dict[str, Packer], long_seconds: float
) -> dict[str, tuple[float, float]]:
    """Runs the packers alternately, so that load on the host affects them equally, and returns the best run of each."""
    best: dict[str, tuple[float, float]] = {}
    for _ in range(ROUNDS):
        corpus.warm()
        for name, pack in packers.items():
            if name not in best:
                best[name] = pack()
            elif best[name][0] < long_seconds:
                best[name] = min(best[name], pack())
    return best


def against_zstd(bench: Bench, corpus: Corpus) -> None:
    """Size and packing time, compared with `tar c --sort=name . | zstd -T2` at levels 3 and 9, which has no random
    access. The programs run alternately, and the best of 3 runs counts. vfar's level 9 runs once. vfar's time includes
    an fsync, and zstd's does not."""
    packers: dict[str, Packer] = {f"zstd -{level}": partial(with_zstd, bench, corpus, level) for level in (3, 9)}
    packers |= {level: partial(with_vfar, bench, corpus, level) for level in bench.levels if level != "9"}
    best = best_of_alternating(corpus, packers, LONG_SECONDS)
    if "9" in bench.levels:
        best["9"] = with_vfar(bench, corpus, "9")
    for zstd_level in (3, 9):
        peer = f"zstd -{zstd_level}"
        for level in bench.levels:
            label = f"{level_name(level)} beside {peer}"
            key = (level, zstd_level)
            size_bound, speed_bound = (bounds.get(key, {}).get(corpus.name) for bounds in (SIZE_BOUNDS, SPEED_BOUNDS))
            bench.record(f"{label}: size", best[level][1], "%", (peer, best[peer][1]), "ratio", size_bound)
            bench.record(f"{label}: time", best[level][0], "s", (peer, best[peer][0]), "faster", speed_bound)


def ladder(bench: Bench, corpus: Corpus) -> None:
    """vfar's levels 1 to 9 and `tar | zstd -T2` at levels 1 to 19, run alternately. Each figure is the best of 3 runs,
    or a single run if that takes more than 5 seconds."""
    packers: dict[str, Packer] = {f"vfar {n}": partial(with_vfar, bench, corpus, str(n)) for n in range(1, 10)}
    packers |= {f"zstd {n}": partial(with_zstd, bench, corpus, n) for n in range(1, 20)}
    for name, (took, percent) in best_of_alternating(corpus, packers, LADDER_LONG_SECONDS).items():
        bench.record(f"{name}: size", percent, "%")
        bench.record(f"{name}: speed", sum(corpus.sizes.values()) / took / 1e6, "MB/s")


def processor_ticks(stat: Path) -> int:
    user, system = stat.read_text().rpartition(")")[2].split()[11:13]
    return int(user) + int(system)


def serial(bench: Bench, corpus: Corpus) -> None:
    """The share of the CPU time of `pack --threads 8` that is spent on the serial thread, which reads the input, makes
    the decisions and writes the archive. The speedup from many cores is at most the inverse of this share. On a machine
    with few cores, the share includes some work that more cores would divide."""
    corpus.warm()
    archive = bench.work / "serial.vfa"
    for level in (level for level in bench.levels if level != "9"):
        options: Command = ["--threads", 8, *level_options(level)]
        command = words([bench.vfar, "pack", "--force", "-o", archive, *options, "-C", corpus.tree, "."])
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            # Wait without reaping the process, so that its CPU times can still be read from /proc.
            os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
            directory = Path(f"/proc/{process.pid}")
            share = processor_ticks(directory / f"task/{process.pid}/stat") / processor_ticks(directory / "stat")
        require(process.returncode == 0, f"pack ended with status {process.returncode}")
        bench.record(level_name(level), 100 * share, "%", goal="at most", bound=5 if level == "default" else None)
    remove(archive)
