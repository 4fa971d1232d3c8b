"""Benchmarks with many dictionaries, files or appends. The report prints each row's docstring as its method."""

import statistics
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import inputs
import mounts
import peers
from commands import Command, median, require, run, scratch, seconds
from context import TMPFS, Bench, Corpus, warm

APPENDS = 10_000
OLD_FILES = 50_000


def merged_parts(bench: Bench, corpus: Corpus, count: int, directory: Path) -> Path:
    shares = dict[int, list[bytes]]()
    total = sum(corpus.sizes.values())
    done = 0
    for path, size in corpus.sizes.items():
        shares.setdefault(done * count // (total + 1), []).append(bytes(path))
        done += size

    def pack(number: int) -> Path:
        part = directory / f"{count}-{number}.vfa"
        listed = directory / f"{count}-{number}.list"
        listed.write_bytes(b"\0".join(shares[number]))
        run([bench.vfar, "pack", "--threads", 1, "-o", part, "-C", corpus.tree, "--files-from", listed, "-0"])
        return part

    with ThreadPoolExecutor(peers.threads()) as pool:
        run([bench.vfar, "merge", "-o", directory / f"{count}.vfa", *pool.map(pack, shares)])
    bench.probe("same", directory / f"{count}.vfa", corpus.tree)
    return directory / f"{count}.vfa"


def dictionaries(bench: Bench, corpus: Corpus) -> None:
    """The corpus is split into parts of about equal size, which are packed separately and then merged. Files are not
    split, so a few parts are empty. Random reads are measured as in the `mount` row, on new mounts, so they include
    loading dictionaries."""

    def measure(archive: Path) -> tuple[float, float]:
        times = list[float]()

        def use(point: Path) -> None:
            times.append(bench.probe("preads", point, corpus.tree, len(times))["mean_us"])

        peak = max(mounts.vfar(bench, archive).peak_mib(use) for _ in range(3))
        return statistics.median(times), peak

    for count, bound in ((39, 3), (400, 15)):
        with scratch(bench.work) as directory:
            archive = merged_parts(bench, corpus, count, directory)
            (one, _) = measure(bench.archive(corpus).path)
            (took, peak) = measure(archive)
            bench.record(f"{count} parts: read", took, "µs", ("one pack", one), "ratio", bound)
            bench.record(f"{count} parts: peak", peak, "MiB", goal="at most", bound=256)
            bench.record(f"{count} parts: size", corpus.percent(archive), "%")


def paths(bench: Bench, corpus: Corpus) -> None:
    """`Archive::stat` of 20,000 random paths in the archive of small files, compared with an archive of just one of its
    directories. The figure is the median of 5 rounds."""
    tree = inputs.small_files(bench, corpus)
    few = bench.probe("stats", warm(bench.pack("few-files", tree / "0000").path), tree / "0000")["stat_us"]
    many = bench.probe("stats", warm(bench.pack("small-files", tree).path), tree)["stat_us"]
    bench.record(f"{bench.small_files:,} files", many, "µs", ("1,000 files", few), "ratio", 3)


def appends(bench: Bench, corpus: Corpus) -> None:
    """10,000 runs of `pack --append`, each adding a one-line file to an archive of 50,000 files in tmpfs. "opening" is
    the total time of `vfar cat` for one of the original files."""
    with scratch(TMPFS) as directory:
        archive = directory / "a.vfa"
        tar: Command = [bench.example("probe"), "tar", corpus.tree / corpus.largest_file(), OLD_FILES]
        run(tar, [bench.vfar, "pack", "-o", archive, "--tar", "-"])

        def opening() -> float:
            return 1000 * median(lambda: seconds([bench.vfar, "cat", archive, "7/7007.txt"]))

        fresh = opening()
        size = archive.stat().st_size
        times = []
        for number in range(APPENDS):
            line = directory / f"line-{number}"
            line.write_text(f"line {number}\n")
            times.append(seconds([bench.vfar, "pack", "-o", archive, "--append", "-C", directory, line.name]))
        run([bench.vfar, "verify", archive])
        require(run([bench.vfar, "cat", archive, "line-77"]) == b"line 77\n", "an appended file differs")
        bench.record("opening", opening(), "ms", ("before the appends", fresh))
        last, first = (1000 * statistics.mean(part) for part in (times[-1000:], times[:1000]))
        bench.record("the last 1,000 appends", last, "ms", ("the first", first))
        bench.record("each append", (archive.stat().st_size - size) / APPENDS / 1024, "KiB", goal="at most", bound=32)
        run([bench.vfar, "compact", archive])
        bench.record("each append, after compact", (archive.stat().st_size - size) / APPENDS / 1024, "KiB")
