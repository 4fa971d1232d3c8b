"""Benchmarks of Python datasets. The report prints each row's docstring as its method."""

import json
from pathlib import Path

import inputs
import install
import slow_server
from commands import run, scratch
from context import PROJECT, Bench, Corpus, warm

SCRIPT = PROJECT / "tools/python/time_records.py"


def timed(bench: Bench, *arguments: str | Path) -> dict[str, float]:
    bench.python = bench.python or install.python_package(bench.work / "venv")
    figures: dict[str, float] = json.loads(run([bench.python, SCRIPT, *arguments]))
    return figures


def records(bench: Bench, corpus: Corpus) -> None:
    """The corpus is stored as JSON records of 3 KB, and read from Python in shuffled batches of 256. The figure is the
    best of 7 alternating rounds (tools/python/time_records.py). bagz uses zstd 3 with a trained dictionary, and
    ArrayRecord uses zstd 3 with one record per group, as each recommends for random reads."""
    tree = inputs.records(bench, corpus)
    archive = bench.pack(f"{corpus.name}-records", tree).path
    with scratch(bench.work) as directory:
        found = timed(bench, "peers", archive, tree / inputs.NAME, directory)
    for peer in "bagz", "ArrayRecord":
        bench.record(f"size, beside {peer}", found["vfar %"], "%", (peer, found[f"{peer} %"]))
        for way, bound in ("in a batch", 1 if peer == "bagz" else None), ("alone", None):
            other = peer, found[f"{peer} {way}"]
            bench.record(f"a record {way}, beside {peer}", found[f"vfar {way}"], "µs", other, "faster", bound)


def batches(bench: Bench, corpus: Corpus) -> None:
    """256 shuffled lines of the largest file are read from Python. The figure is the median of 7 batches, each from a
    newly opened archive, so it includes loading dictionaries. The server has 30 ms of latency and 80 MB/s per
    connection. For the cold disk, the archive is first dropped from the page cache, and a batch is compared with
    reading one line at a time."""
    archive = warm(bench.archive(corpus).path)
    name = corpus.largest_file()
    with slow_server.serving(archive) as server:
        found = timed(bench, "far", archive, server.url, name)
    for batch in "first", "second":
        trips = found[batch] / slow_server.ROUND_TRIP
        bench.record(f"from a server, the {batch} batch", trips, "round trips", goal="at most", bound=16)
    found = timed(bench, "cold", archive, name)
    bench.record("from a cold disk", 1000 * found["batch"], "ms", ("one at a time", 1000 * found["each"]), "faster", 2)


def opening(bench: Bench, corpus: Corpus) -> None:
    """The time to open `vfar.dataset` over the lines of many small files, and to read its first record."""
    archive = bench.pack(f"{corpus.name}-small-files", inputs.small_files(bench, corpus)).path
    bench.record(f"{bench.small_files:,} files", timed(bench, "open", archive)["seconds"], "s")
