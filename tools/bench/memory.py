"""Benchmarks of peak resident memory. The report prints each row's docstring as its method."""

import json
from collections.abc import Callable
from pathlib import Path

import inputs
import mounts
from commands import Command, PeakMeter, digest, require, run, scratch, seconds
from context import TMPFS, Bench, Corpus

PACK_MIB = 768
READER_MIB = 128
BOUNDS_MIB = dict.fromkeys(("pack", "append", "merge", "compact"), PACK_MIB) | {"mount": 256}
GROWTH = 1.2
# A string that occurs in exactly one record, both in the stream and in the small files.
ONE_RECORD = '{"record":7,'


def record(bench: Bench, peaks: dict[str, float], suffix: str = "") -> None:
    for command, mib in peaks.items():
        bench.record(command + suffix, mib, "MiB", goal="at most", bound=BOUNDS_MIB.get(command, READER_MIB))


def reader_peaks(bench: Bench, archive: Path, corpus: Corpus, word: str, use: Callable[[Path], object]) -> None:
    with scratch(TMPFS) as directory:
        meter = PeakMeter(directory / "peak")

        def peak(*arguments: str | Path) -> bytes:
            output = run(meter.around([bench.vfar, *arguments]))
            record(bench, {str(arguments[0]): meter.mib()})
            return output

        peak("extract", archive, "-C", directory / "out")
        require(digest(directory / "out") == corpus.digest, "the extracted tree differs")
        peak("verify", archive)
        expected = run(["rg", "--no-config", "-uuu", "--no-heading", "-H", "-F", word], cwd=corpus.tree)
        found = peak("grep", "-F", word, archive)
        require(sorted(found.splitlines()) == sorted(expected.splitlines()), "the lines differ from ripgrep's")
    record(bench, {"mount": mounts.vfar(bench, archive).peak_mib(use)})


def tree(bench: Bench, corpus: Corpus) -> None:
    """The archive is packed at the default level. grep searches for `return`. The mount serves random reads, and then
    the whole tree."""

    def use(point: Path) -> None:
        bench.probe("preads", point, corpus.tree, 0)
        require(digest(point) == corpus.digest, "the mounted tree differs")

    archive = bench.archive(corpus)
    record(bench, {"pack": archive.peak_mib})
    reader_peaks(bench, archive.path, corpus, "return", use)


def small_files(bench: Bench, corpus: Corpus) -> None:
    """The input is files of about 200 bytes of the corpus, with 1,000 in each directory. The mount lists all of them,
    and serves random reads."""
    files = Corpus("files", inputs.small_files(bench, corpus))

    def use(point: Path) -> None:
        listed = run(["find", point, "-type", "f", "-size", "+0"], ["wc", "-l"])
        require(int(listed) == bench.small_files, f"the mount lists {int(listed)} files")
        bench.probe("preads", point, files.tree, 0)

    bench.visit.text = f"There are {bench.small_files:,} files."
    archive = bench.pack("small-files", files.tree)
    record(bench, {"pack": archive.peak_mib})
    reader_peaks(bench, archive.path, files, ONE_RECORD, use)


def stream_peaks(bench: Bench, corpus: Corpus, length: int) -> dict[str, float]:
    log: Command = [bench.example("probe"), "stream", corpus.tree / corpus.largest_file(), length]
    with scratch(bench.work) as directory:
        archive = directory / "log.vfa"
        meters = {name: PeakMeter(directory / name) for name in ("pack", "extract", "verify", "grep")}

        def vfar(command: str, *arguments: str | Path) -> Command:
            return meters[command].around([bench.vfar, command, *arguments])

        pack = vfar("pack", "--name", "log", "-o", "-", "-")
        run(log, pack, ["tee", archive], vfar("extract", "-", "-C", directory / "out"))
        plain = directory / "out/log"
        run(log, ["cmp", plain, "-"])
        run(["cat", archive], vfar("verify", "-"))
        expected = run(["rg", "--no-config", "-m", 1, "-F", ONE_RECORD, plain])
        require(run(vfar("grep", "-F", ONE_RECORD, archive)) == b"log:" + expected, "grep finds other lines")
        mount = mounts.vfar(bench, archive).peak_mib(lambda point: run(["cmp", plain, point / "log"]))
        return {name: meter.mib() for name, meter in meters.items()} | {"mount": mount}


def streams(bench: Bench, corpus: Corpus) -> None:
    """The input is a log of numbered JSON records, each with one of 1,024 excerpts of the corpus. It is piped through
    `pack -o - - | extract -` at the default level. verify also reads from a pipe. The mount serves the whole file."""
    short, long = (f"{length / 1e9:g} GB" for length in (bench.stream_bytes // 10, bench.stream_bytes))
    before = stream_peaks(bench, corpus, bench.stream_bytes // 10)
    record(bench, before, f", {short}")
    after = stream_peaks(bench, corpus, bench.stream_bytes)
    record(bench, after, f", {long}")
    for command, mib in after.items():
        bench.record(f"{command}, growth to {long}", mib, "MiB", (short, before[command]), "ratio", GROWTH)


def command_peaks(bench: Bench, directory: Path, source: Command, *inputs: str) -> dict[str, float]:
    """Packs the output of `source` to `a.vfa`, and returns the peak memory of each command that reads all of it."""
    archive = directory / "a.vfa"
    meter = PeakMeter(directory / "peak")
    peaks = {}
    times = {"pack": seconds(source, meter.around([bench.vfar, "pack", "-o", archive, *inputs]))}
    peaks["pack"] = meter.mib()
    commands: dict[str, Command] = {
        "verify": ["verify", archive],
        "extract": ["extract", archive, "--tar", "-"],
        "grep": ["grep", "-c", "-F", "record", archive],
        "merge": ["merge", "-o", "-", archive],
    }
    for name, arguments in commands.items():
        times[name] = seconds(meter.around([bench.vfar, *arguments]), ["wc", "-c"])
        peaks[name] = meter.mib()
    # A later call overwrites these times, so the report shows those of the last and longest input.
    for name, took in times.items():
        bench.record(f"{name}: time", took, "s")
    return peaks


def many_files(bench: Bench, corpus: Corpus) -> None:
    """The input is a piped tar of files of about 200 bytes of the corpus, with 1,000 in each directory. extract writes
    a tar. The append adds one line. compact runs after one directory has been removed."""
    tar: Command = [bench.example("probe"), "tar", corpus.tree / corpus.largest_file(), bench.tar_files]
    bench.visit.text = f"There are {bench.tar_files:,} files."
    with scratch(bench.work) as directory:
        archive = directory / "a.vfa"
        meter = PeakMeter(directory / "peak")
        peaks = command_peaks(bench, directory, tar, "--tar", "-")
        info = json.loads(run([bench.vfar, "info", "--json", archive]))
        require(info["files"] == bench.tar_files, "files are missing")
        before = archive.stat().st_size
        run(["echo", "a line"], meter.around([bench.vfar, "pack", "-o", archive, "--append", "--name", "0/new", "-"]))
        peaks["append"] = meter.mib()
        bench.record("append: growth", (archive.stat().st_size - before) / 1024, "KiB", goal="at most", bound=32)
        run([bench.vfar, "remove", archive, "0"])
        run(meter.around([bench.vfar, "compact", archive]))
        record(bench, peaks | {"compact": meter.mib()})


def varied(bench: Bench, corpus: Corpus) -> None:
    """The corpus is piped in repeatedly, each time with a different permutation of its letters, so that nothing repeats
    and new dictionaries are needed. The shorter stream is the first tenth of the longer one. extract writes a tar."""
    peaks = {}
    for length in (bench.varied_bytes // 10, bench.varied_bytes):
        text: Command = [bench.example("probe"), "varied", corpus.tree, length]
        with scratch(bench.work) as directory:
            label = f"{length / 1e9:g} GB"
            archive = directory / "a.vfa"
            peaks[label] = command_peaks(bench, directory, text, "--name", "text", "-")
            require(run([bench.vfar, "cat", archive, "text"], ["cksum"]) == run(text, ["cksum"]), "the text differs")
            record(bench, peaks[label], f", {label}")
            info = json.loads(run([bench.vfar, "info", "--json", archive]))
            bench.record(f"bases and layers, {label}", info["dictionaries"] + info["layers"], "")
            bench.record(f"size, {label}", 100 * archive.stat().st_size / length, "%")
    (short, before), (long, after) = peaks.items()
    for command, mib in after.items():
        bench.record(f"{command}, growth to {long}", mib, "MiB", (short, before[command]), "ratio", GROWTH)


def bounded(bench: Bench, corpus: Corpus) -> None:
    """The peak memory of `pack --memory`, with and without a search index, and the size of the resulting archive."""
    for mib in (64, 256):
        archive = bench.pack(f"{corpus.name}-bounded", corpus.tree, "--memory", f"{mib}M")
        bench.record(f"{mib}M: peak", archive.peak_mib, "MiB", goal="at most", bound=mib)
        default = ("default", corpus.percent(bench.archive(corpus).path))
        bench.record(f"{mib}M: size", corpus.percent(archive.path), "%", default)
        indexed = bench.pack(f"{corpus.name}-bounded", corpus.tree, "--memory", f"{mib}M", "--index")
        bench.record(f"{mib}M: peak with --index", indexed.peak_mib, "MiB", goal="at most", bound=mib)
