"""The rows on data sets. A row's docstring is printed as its method."""

import json
from pathlib import Path

import far
import inputs
import install
from commands import run, scratch
from context import PROJECT, Bench, Corpus, warm

SCRIPT = PROJECT / "tools/python/time_records.py"


def timed(bench: Bench, *arguments: str | Path) -> dict[str, float]:
    bench.python = bench.python or install.python_package(bench.work / "venv")
    figures: dict[str, float] = json.loads(run([bench.python, SCRIPT, *arguments]))
    return figures


def records(bench: Bench, corpus: Corpus) -> None:
    """The corpus as JSON records of 3 KB, read from Python in shuffled batches of 256: the best of 7 rounds taken in
    turns (tools/python/time_records.py). bagz has zstd 3 with a trained dictionary, and ArrayRecord zstd 3 with one
    record in a group, as each advises for random reads."""
    tree = inputs.records(bench, corpus)
    archive = bench.pack(f"{corpus.name}-records", tree).path
    with scratch(bench.work) as folder:
        found = timed(bench, "peers", archive, tree / inputs.NAME, folder)
    for peer in "bagz", "ArrayRecord":
        bench.record(f"size, beside {peer}", found["vfar %"], "%", (peer, found[f"{peer} %"]))
        for way, bound in ("in a batch", 1 if peer == "bagz" else None), ("alone", None):
            other = peer, found[f"{peer} {way}"]
            bench.record(f"a record {way}, beside {peer}", found[f"vfar {way}"], "µs", other, "faster", bound)


def batches(bench: Bench, corpus: Corpus) -> None:
    """256 shuffled lines of the largest file, from Python: the median of 7 batches, each from an archive that was just
    opened, so that its dictionaries count too. The server waits 30 ms, and gives 80 MB/s a connection. For the cold
    disk, the archive is dropped from the page cache; release 1.0 read one line at a time."""
    archive, name = warm(bench.archive(corpus).path), corpus.largest_file()
    with far.serving(archive) as server:
        found = timed(bench, "far", archive, server.url, name)
    for batch in "first", "second":
        trips = found[batch] / far.ROUND_TRIP
        bench.record(f"from a server, the {batch} batch", trips, "round trips", goal="at most", bound=16)
    found = timed(bench, "cold", archive, name)
    bench.record("from a cold disk", 1000 * found["batch"], "ms", ("one at a time", 1000 * found["each"]), "faster", 2)


def opening(bench: Bench, corpus: Corpus) -> None:
    """`vfar.dataset` of all lines of many small files, and its first record."""
    archive = bench.pack(f"{corpus.name}-small-files", inputs.small_files(bench, corpus)).path
    bench.record(f"{bench.small_files:,} files", timed(bench, "open", archive)["seconds"], "s")
