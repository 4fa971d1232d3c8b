"""Benchmarks of the library, the mount and the reading commands. The report prints each row's docstring."""

import json
import random
import statistics
import time
import zlib
from collections.abc import Callable
from pathlib import Path

import inputs
import install
import mounts
import peers
from commands import Command, digest, median, require, run, scratch, seconds
from context import PLOTTED, PROJECT, TMPFS, Bench, Corpus, level_name, warm

MOUNT_ROUNDS = 3
LINES = 10_000


def on_linux(corpus: Corpus, bound: float) -> float | None:
    return bound if corpus.name == "linux" else None


def library(bench: Bench, corpus: Corpus) -> None:
    """`read_at` of an aligned 4 KiB, in files chosen in proportion to their size, with checksums and without a block
    cache. The figure is the median of 5 means of 4,000 reads each. A peer decodes one frame from memory, without a
    checksum. Its frames are sampled evenly from the concatenated files (160 large frames or 512 small ones), and its 1
    MiB dictionary is trained on 32 MiB."""
    times = {}
    for level in {*(bench.levels if corpus.name in PLOTTED else []), "default"}:
        archive = warm(bench.archive(corpus, level).path)
        times[level] = bench.probe("reads", archive, corpus.tree)["read_us"]
        bench.add_point(f"vfar, {level_name(level)}", "library", corpus.percent(archive), times[level])
    for peer in peers.FRAMES:
        frame = bench.probe("frames", *peers.frames(bench, corpus, peer))
        bench.add_point(peer.name, "library", frame["percent"], frame["read_us"])
        if peer.codec == "zstd":
            label = f"{peer.kib} KiB frames"
            bound = 6 if peer == peers.ZSTD else None
            bench.record(label, times["default"], "µs", (peer.name, frame["read_us"]), "faster", bound)


def in_order(bench: Bench, corpus: Corpus) -> None:
    """`read_block` of every block, and `read_at` of every file, on one thread. The figure is the median of 3 passes.
    The peer decodes the same sample of frames as for random reads."""
    ours = bench.probe("in-order", warm(bench.archive(corpus).path), corpus.tree)
    peer = (peers.ZSTD.name, bench.probe("frames", *peers.frames(bench, corpus, peers.ZSTD))["mb_s"])
    bench.record("by block", ours["blocks_mb_s"], "MB/s", peer, "higher", 1.3)
    bench.record("by file", ours["files_mb_s"], "MB/s", peer, "higher")


def lines(bench: Bench, corpus: Corpus) -> None:
    """`Lines::get` of 10,000 random lines of the largest file, compared with a random 4 KiB read."""
    archive = warm(bench.archive(corpus).path)
    rng = random.Random(0)
    plain = inputs.text_of(corpus).removesuffix(b"\n").split(b"\n")
    peer = ("random 4 KiB", bench.probe("reads", archive, corpus.tree)["read_us"])
    everywhere = range(len(plain))
    tenth = len(plain) // 10 + 1
    parts = {"anywhere": everywhere, "first tenth": everywhere[:tenth], "last tenth": everywhere[-tenth:]}
    for label, part in parts.items():
        numbers = rng.choices(part, k=LINES)
        (bench.work / "numbers").write_text("\n".join(map(str, numbers)))
        found = bench.probe("lines", archive, corpus.largest_file(), bench.work / "numbers")
        require(found["crc32"] == zlib.crc32(b"".join(plain[number] for number in numbers)), "wrong lines")
        bench.record(label, found["line_us"], "µs", peer, "ratio", 2)


def python_lines(bench: Bench, corpus: Corpus) -> None:
    """Python's `lines[i]` compared with Rust's `Lines::get`, on the same random lines in one process. The figure is CPU
    time, and the best of 7 rounds (tools/python/time_lines.py)."""
    bench.python = bench.python or install.python_package(bench.work / "venv")
    archive = warm(bench.archive(corpus).path)
    name = corpus.largest_file()
    sample = "import sys, vfar; print(vfar.open(sys.argv[1]).lines(sys.argv[2])[::997])"
    expected = inputs.text_of(corpus).removesuffix(b"\n").split(b"\n")[::997]
    require(run([bench.python, "-c", sample, archive, name]).decode().strip() == str(expected), "wrong lines")
    script = PROJECT / "tools/python/time_lines.py"
    times = json.loads(run([bench.python, script, archive, name]))
    bench.record("a random line", times["python_us"], "µs", ("Rust", times["rust_us"]), "excess", 5)


def mount_reads(bench: Bench, corpus: Corpus) -> None:
    """2,000 `pread` calls of an aligned 4 KiB with `POSIX_FADV_RANDOM`, in files chosen in proportion to their size.
    The figure is the median of 3 new mounts. EROFS uses lz4hc in 64 KiB clusters. On the small corpora, much of the
    text is soon cached."""

    def measure(system: mounts.Mountable) -> dict[str, float]:
        rounds = []
        for seed in range(MOUNT_ROUNDS):
            with system.mounted() as (point, _):
                rounds.append(bench.probe("preads", point, corpus.tree, seed))
        times = {key: statistics.median(times[f"{key}_us"] for times in rounds) for key in ("mean", "p99")}
        bench.add_point(system.name, "mount", corpus.percent(system.image), times["mean"])
        return times

    times = {}
    for level in {*bench.levels, "default"}:
        times[level] = measure(mounts.vfar(bench, bench.archive(corpus, level).path, f"vfar, {level_name(level)}"))
    for key, peer in measure(mounts.squashfuse(bench, corpus)).items():
        bench.record(key, times["default"][key], "µs", ("squashfuse_ll", peer), "faster", on_linux(corpus, 3))
    for name in ("SquashFS", "EROFS"):
        for driver in mounts.kernel(bench, corpus, name):
            peer_mean = (driver.name, measure(driver)["mean"])
            bench.record(f"mean, beside {name}", times["default"]["mean"], "µs", peer_mean, "faster")


def mount_all(bench: Bench, corpus: Corpus) -> None:
    """The time of `tar | cksum` over a new mount."""

    def read_all(system: mounts.Mountable) -> float:
        with system.mounted() as (point, _):
            start = time.perf_counter()
            found = digest(point)
            took = time.perf_counter() - start
        require(found == corpus.digest, f"the tree that {system.name} serves differs")
        return took

    def measure(system: mounts.Mountable) -> tuple[str, float]:
        return system.name, median(lambda: read_all(system))

    _, ours = measure(mounts.vfar(bench, bench.archive(corpus).path))
    bench.record("FUSE", ours, "s", measure(mounts.squashfuse(bench, corpus)), "faster", on_linux(corpus, 1.5))
    for driver in mounts.kernel(bench, corpus, "SquashFS"):
        bench.record("beside the kernel", ours, "s", measure(driver), "faster")


def extract(bench: Bench, corpus: Corpus) -> None:
    """Extraction to tmpfs. The figure is the median of 3 runs, alternating with unsquashfs."""
    archive = warm(bench.archive(corpus).path)
    image = warm(peers.squashfs(bench, corpus))

    def once(command: Callable[[Path], Command]) -> float:
        with scratch(TMPFS) as directory:
            took = seconds(command(directory / "out"))
            require(digest(directory / "out") == corpus.digest, f"the tree that {command(directory)[0]} writes differs")
        return took

    ours = []
    theirs = []
    for _ in range(3):
        ours.append(once(lambda out: [bench.vfar, "extract", archive, "-C", out]))
        theirs.append(once(lambda out: ["unsquashfs", "-no-progress", "-p", peers.threads(), "-d", out, image]))
    peer = ("unsquashfs", statistics.median(theirs))
    bench.record("everything", statistics.median(ours), "s", peer, "faster", on_linux(corpus, 1))


def start_up(bench: Bench, corpus: Corpus) -> None:
    """The time of the whole command, from its start to its exit. `cat` prints the file of median size."""
    archive = bench.archive(corpus).path
    name = corpus.median_file()
    expected = (corpus.tree / name).read_bytes()
    bound = on_linux(corpus, 25)

    def mount(system: mounts.Mountable) -> float:
        with system.mounted() as (point, took):
            require((point / name).read_bytes() == expected, f"{system.name} serves wrong bytes")
        return 1000 * took

    def cat(*command: str | Path) -> float:
        with scratch(TMPFS) as directory:
            took = seconds([*command, name], into=directory / "out")
            require((directory / "out").read_bytes() == expected, f"{command[0]} prints wrong bytes")
        return 1000 * took

    ours = mounts.vfar(bench, archive)
    theirs = mounts.squashfuse(bench, corpus)
    peer = (theirs.name, median(lambda: mount(theirs)))
    bench.record("mount", median(lambda: mount(ours)), "ms", peer, "at most", bound)
    peer = ("sqfscat", median(lambda: cat("sqfscat", theirs.image)))
    bench.record("cat", median(lambda: cat(bench.vfar, "cat", archive)), "ms", peer, "faster", on_linux(corpus, 0.7))
