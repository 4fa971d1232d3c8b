"""The list of all benchmarks ("rows"), in the order in which they are run and printed."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import inputs
import memory
import packing
import peers
import reading
import remote
import scale
import searching
import streaming
import training
from context import ALL_CORPORA, CORPORA, PLOTTED, Bench, Corpus

Job = Callable[[Bench, Corpus], object]


@dataclass
class Row:
    name: str
    title: str
    measure: Job
    corpora: tuple[str, ...]
    # The functions that create the row's cached files, which --prepare calls.
    needs: tuple[Job, ...] = ()

    @property
    def method(self) -> str:
        return " ".join((inspect.getdoc(self.measure) or "").split())


def all_frames(bench: Bench, corpus: Corpus) -> None:
    for peer in peers.FRAMES:
        peers.frames(bench, corpus, peer)


ENGLISH = ("english",)
SOURCE = ("source",)
LINUX = ("linux",)

# `pack` runs first, so that later rows can reuse its archives. The long streams run last, because they flush the page
# cache.
ROWS = [
    Row("pack", "Packing time", packing.pack_time, PLOTTED),
    Row("zstd", "Against tar | zstd", streaming.against_zstd, ALL_CORPORA),
    Row("ladder", "Every level", streaming.ladder, ENGLISH + SOURCE),
    Row("serial", "The serial fraction of packing", streaming.serial, ("linux", "mixed", "prose")),
    Row("threads", "Two threads against one", packing.threads, LINUX),
    Row("size", "Size", packing.size, CORPORA, (peers.squashfs,)),
    Row("share", "Bytes in Re-Pair blocks", packing.share, CORPORA),
    Row("paper", "The paper's setting", packing.paper, ENGLISH),
    Row("outer", "The outer range coder", packing.outer, ENGLISH + SOURCE),
    Row("odd", "Inputs that are not ordinary text", packing.odd, ENGLISH, (inputs.odd, inputs.tiny)),
    Row("copies", "Two slightly different copies", packing.copies, SOURCE, (inputs.two_copies,)),
    Row(
        "drift", "A stream whose kind of text changes", packing.drift, ENGLISH, (lambda bench, _: inputs.drift(bench),)
    ),
    Row("library", "Random 4 KiB in the library", reading.library, CORPORA, (all_frames,)),
    Row("in-order", "Sequential decoding", reading.in_order, CORPORA, (all_frames,)),
    Row("lines", "Random lines", reading.lines, ("english", "japanese")),
    Row("python", "Random lines from Python", reading.python_lines, ENGLISH),
    Row("mount", "Random 4 KiB through a mount", reading.mount_reads, PLOTTED, (peers.squashfs, peers.erofs)),
    Row("mount-all", "Reading everything through a mount", reading.mount_all, LINUX, (peers.squashfs,)),
    Row("extract", "Extracting", reading.extract, LINUX, (peers.squashfs,)),
    Row("start", "Mounting, and printing one small file", reading.start_up, LINUX, (peers.squashfs,)),
    Row("http", "One small file over HTTP", remote.one_file, LINUX),
    Row("far", "Reading everything from a slow server", remote.whole, ("linux", "prose")),
    Row("records", "Shuffled records from Python", training.records, ENGLISH, (inputs.records,)),
    Row("batches", "A batch from a server, and from a cold disk", training.batches, ("jsonl", "prose")),
    Row("dataset", "Opening a data set", training.opening, ENGLISH, (inputs.small_files,)),
    Row("grep", "Searching", searching.grep, ("japanese", "linux"), (peers.tarball, searching.queries)),
    Row("index", "Searching with a search index", searching.indexed, ("english", "japanese", "linux", "prose")),
    Row("list", "Searching for a million strings", searching.long_list, SOURCE),
    Row("alphabetic", "Alphabetic codes", searching.alphabetic, ("words",)),
    Row("dictionaries", "Many dictionaries", scale.dictionaries, LINUX),
    Row("paths", "Looking up a path", scale.paths, ENGLISH, (inputs.small_files,)),
    Row("appends", "Many small appends", scale.appends, ENGLISH),
    Row("memory", "Peak memory", memory.tree, LINUX),
    Row("memory-bound", "Peak memory with --memory", memory.bounded, SOURCE),
    Row("memory-files", "Peak memory on many small files", memory.small_files, ENGLISH, (inputs.small_files,)),
    Row("memory-stream", "Peak memory on streams", memory.streams, ENGLISH),
    Row("memory-tar", "Peak memory on a tar of very many files", memory.many_files, ENGLISH),
    Row("memory-varied", "Peak memory on a long pipe of varied text", memory.varied, ("mixed",)),
]
