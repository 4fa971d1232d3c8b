"""The rows on packing beside `tar | zstd`. A row's docstring is printed as its method."""

import os
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path

import peers
from commands import Command, require, seconds, words
from context import ALL_CORPORA, Bench, Corpus, level_name, level_options, remove

ROUNDS = 3
# What takes longer than this in the first round is not run again.
LONG_SECONDS = 40
LADDER_LONG_SECONDS = 5
# Over `tar | zstd` at a level. The logs have no target, and the prose only that of level 1.
SIZE_BOUNDS = {
    ("1", 3): dict.fromkeys(ALL_CORPORA, 1.0),
    ("default", 9): dict(zip(ALL_CORPORA, (0.87, 0.92, 0.93, 0.92, 1.03, 0.99, 0.97, 0.95), strict=False)),
    ("9", 9): dict(zip(ALL_CORPORA, (0.85, 0.88, 0.88, 0.86, 0.95, 0.92, 0.92, 0.90), strict=False)),
}
SPEED_BOUNDS = {
    ("1", 9): {"english": 1.5, "jsonl": 1.2, "mixed": 1.2, "linux": 1.2, "prose": 2.0},
    ("default", 9): {"english": 0.5, "jsonl": 0.5, "mixed": 0.6, "linux": 0.6, "prose": 0.9},
}

# Packs once, and gives the seconds and the size as a percentage.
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


def in_turns(corpus: Corpus, packers: dict[str, Packer], long_seconds: float) -> dict[str, tuple[float, float]]:
    """The best run of each. A busy host only ever adds time, and taking turns gives all the same chance."""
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
    """Size and packing time, against `tar c --sort=name . | zstd -T2` at levels 3 and 9, which cannot be read at
    random. They take turns, and the best of 3 runs counts; level 9 runs once. vfar's time includes its sync, and the
    peer's has none."""
    packers: dict[str, Packer] = {f"zstd -{level}": partial(with_zstd, bench, corpus, level) for level in (3, 9)}
    packers |= {level: partial(with_vfar, bench, corpus, level) for level in bench.levels if level != "9"}
    best = in_turns(corpus, packers, LONG_SECONDS)
    if "9" in bench.levels:
        best["9"] = with_vfar(bench, corpus, "9")
    for zstd_level in (3, 9):
        peer = f"zstd -{zstd_level}"
        for level in bench.levels:
            label, key = f"{level_name(level)} beside {peer}", (level, zstd_level)
            size_bound, speed_bound = (bounds.get(key, {}).get(corpus.name) for bounds in (SIZE_BOUNDS, SPEED_BOUNDS))
            bench.record(f"{label}: size", best[level][1], "%", (peer, best[peer][1]), "ratio", size_bound)
            bench.record(f"{label}: time", best[level][0], "s", (peer, best[peer][0]), "faster", speed_bound)


def ladder(bench: Bench, corpus: Corpus) -> None:
    """Levels 1 to 9 of vfar and 1 to 19 of `tar | zstd -T2`, in turns: the best of 3 runs, or one run of over 5
    seconds."""
    packers: dict[str, Packer] = {f"vfar {n}": partial(with_vfar, bench, corpus, str(n)) for n in range(1, 10)}
    packers |= {f"zstd {n}": partial(with_zstd, bench, corpus, n) for n in range(1, 20)}
    for name, (took, percent) in in_turns(corpus, packers, LADDER_LONG_SECONDS).items():
        bench.record(f"{name}: size", percent, "%")
        bench.record(f"{name}: speed", sum(corpus.sizes.values()) / took / 1e6, "MB/s")


def processor_ticks(stat: Path) -> int:
    user, system = stat.read_text().rpartition(")")[2].split()[11:13]
    return int(user) + int(system)


def serial(bench: Bench, corpus: Corpus) -> None:
    """The share of a pack's processor time that is spent on the thread which reads, decides and writes, with
    `--threads 8`. The others work meanwhile, so a machine of many cores can gain up to the inverse of that share.
    With few cores it also holds some work that many would share."""
    corpus.warm()
    archive = bench.work / "serial.vfa"
    for level in (level for level in bench.levels if level != "9"):
        options: Command = ["--threads", 8, *level_options(level)]
        command = words([bench.vfar, "pack", "--force", "-o", archive, *options, "-C", corpus.tree, "."])
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            # Until it is reaped, the kernel keeps its times.
            os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
            folder = Path(f"/proc/{process.pid}")
            share = processor_ticks(folder / f"task/{process.pid}/stat") / processor_ticks(folder / "stat")
        require(process.returncode == 0, f"pack ended with status {process.returncode}")
        bench.record(level_name(level), 100 * share, "%", goal="at most", bound=5 if level == "default" else None)
    remove(archive)
