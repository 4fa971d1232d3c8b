"""Benchmarks of packing time and archive size. The report prints each row's docstring as its method."""

import filecmp
import json

import inputs
import peers
from commands import median, require, run, seconds
from context import CORPORA, Bench, Corpus, level_name, warm

SIZE_BOUNDS = {
    "1": dict(zip(CORPORA, (0.95, 0.98, 1.03, 1.00, 1.28, 1.15), strict=True)),
    "default": dict(zip(CORPORA, (0.87, 0.89, 0.95, 0.88, 1.15, 1.03), strict=True)),
    "9": dict(zip(CORPORA, (0.81, 0.83, 0.86, 0.80, 1.05, 0.95), strict=True)),
}
SPEED_BOUNDS = {
    "1": {"linux": 12.0},
    "default": {"english": 1.5, "source": 2.5, "linux": 5.0},
    "9": dict.fromkeys(CORPORA, 0.5),
}


def pack_time(bench: Bench, corpus: Corpus) -> None:
    """One run at each level, compared with `mksquashfs -comp zstd -Xcompression-level 19`. vfar's time includes its
    fsync."""
    corpus.warm()
    saved = [f.peer_value for f in bench.results.figures.values() if (f.row, f.corpus) == ("pack", corpus.name)]
    if bench.reuse_peer_times and saved:
        peer = ("mksquashfs, in an earlier run", saved[0])
    else:
        peer = ("mksquashfs", peers.time_squashfs(bench, corpus))
    for level in bench.levels:
        took = bench.archive(corpus, level, fresh=True).seconds
        bench.record(level_name(level), took, "s", peer, "faster", SPEED_BOUNDS[level].get(corpus.name))


def size(bench: Bench, corpus: Corpus) -> None:
    """The archive's size as a percentage of the input, compared with SquashFS with zstd 19 in 128 KiB blocks."""
    peer = ("SquashFS", corpus.percent(peers.squashfs(bench, corpus)))
    for level in bench.levels:
        percent = corpus.percent(bench.archive(corpus, level).path)
        bench.record(level_name(level), percent, "%", peer, "ratio", SIZE_BOUNDS[level].get(corpus.name))


def share(bench: Bench, corpus: Corpus) -> None:
    """The share of the input that is stored in Re-Pair blocks, as `vfar info` reports it. html has no target, because
    it contains images."""
    info = json.loads(run([bench.vfar, "info", "--json", bench.archive(corpus).path]))
    require(info["input_bytes"] == sum(corpus.sizes.values()), "info has the wrong size of the input")
    percent = 100 * info["bytes_by_coding"]["repair"] / info["input_bytes"]
    bench.record("default", percent, "%", goal="at least", bound=None if corpus.name == "html" else 95)


def threads(bench: Bench, corpus: Corpus) -> None:
    """`--threads 2` against `--threads 1`. The two archives must be identical."""
    corpus.warm()
    one = bench.pack(f"{corpus.name}-one-thread", corpus.tree, "--threads", 1)
    if peers.threads() == 2:
        two = bench.archive(corpus, fresh=True)
    else:
        two = bench.pack(f"{corpus.name}-two-threads", corpus.tree, "--threads", 2)
    require(filecmp.cmp(one.path, two.path, shallow=False), "the archive depends on the number of threads")

    def verify(count: int) -> float:
        return median(lambda: seconds([bench.vfar, "verify", "--threads", count, two.path]))

    bound = 1.7 if corpus.name == "linux" else None
    bench.record("pack", two.seconds, "s", ("one thread", one.seconds), "faster", bound)
    bench.record("verify", verify(2), "s", ("one thread", verify(1)), "faster", bound)


def paper(bench: Bench, corpus: Corpus) -> None:
    """`--block-size 32M --codeword-bits 18 --shared-share 0.5`. The target is what the authors' program reaches."""
    setting = ("--block-size", "32M", "--codeword-bits", "18", "--shared-share", "0.5")
    percent = corpus.percent(bench.pack(f"{corpus.name}-paper", corpus.tree, *setting).path)
    bench.record("size", percent, "%", goal="at most", bound=29.5 if corpus.name == "english" else None)


def outer(bench: Bench, corpus: Corpus) -> None:
    """The size with `--level 9 --outer range`, and the time of a random 4 KiB read through the library. The size
    targets are the results of DwarFS 0.15.3 with its defaults, which this benchmark does not run."""
    archive = bench.pack(f"{corpus.name}-outer", corpus.tree, "--level", "9", "--outer", "range").path
    bound = {"english": 24.3, "source": 17.5}.get(corpus.name)
    bench.record("size", corpus.percent(archive), "%", goal="at most", bound=bound)
    bench.record("read", bench.probe("reads", warm(archive), corpus.tree)["read_us"], "µs", goal="at most", bound=1000)


def odd(bench: Bench, corpus: Corpus) -> None:
    """Each input is as long as the corpus, and is packed once. "5 KB" is the last 5,000 bytes of the corpus, and its
    time includes an fsync."""
    trees = inputs.odd(bench, corpus)
    length = max(corpus.sizes.values())
    text = bench.pack("odd", warm(trees.pop("text") / inputs.NAME).parent)
    for kind, tree in trees.items():
        archive = bench.pack("odd", warm(tree / inputs.NAME).parent)
        bench.record(f"{kind}: time", archive.seconds, "s", ("text", text.seconds), "faster", 1)
        bench.record(f"{kind}: growth", 100 * archive.size / length - 100, "%", goal="at most", bound=0.5)
    tiny = inputs.tiny(bench, corpus)
    took = median(lambda: bench.pack("tiny", tiny).seconds)
    bench.record("5 KB: time", 1000 * took, "ms", goal="at most", bound=10)


def copies(bench: Bench, corpus: Corpus) -> None:
    """The input is two copies of the corpus. In the second, a comment is appended to a random one in 200 lines, and to
    at least one line of every file."""
    two = bench.pack(f"{corpus.name}-twice", inputs.two_copies(bench, corpus))
    bench.record("two copies", two.size / 1e6, "MB", ("one copy", bench.archive(corpus).size / 1e6))


def drift(bench: Bench, _: Corpus) -> None:
    """english, xml and japanese are packed as one piped stream, and compared with the total size of their separate
    archives."""
    apart = sum(bench.archive(bench.corpus(name)).size for name in inputs.DRIFT)
    stream = bench.pack("drift", inputs.drift(bench), piped=inputs.NAME)
    bench.record("one stream", stream.size / 1e6, "MB", ("apart", apart / 1e6), "ratio", 1.1)
