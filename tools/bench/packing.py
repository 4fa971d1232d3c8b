"""The rows on packing: its time, and the size of what it makes. A row's docstring is printed as its method."""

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
    """One run each, against `mksquashfs -comp zstd -Xcompression-level 19`. vfar's time includes its sync."""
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
    """Whole archives as a share of their files' bytes, against SquashFS with zstd 19 in 128 KiB blocks."""
    peer = ("SquashFS", corpus.percent(peers.squashfs(bench, corpus)))
    for level in bench.levels:
        percent = corpus.percent(bench.archive(corpus, level).path)
        bench.record(level_name(level), percent, "%", peer, "ratio", SIZE_BOUNDS[level].get(corpus.name))


def share(bench: Bench, corpus: Corpus) -> None:
    """From `vfar info`. html has no target, since it holds images."""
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
    """`--level 9 --outer range`, with random 4 KiB reads as in the library's row. The size targets are what DwarFS
    0.15.3 reaches with its defaults; it is not run here."""
    archive = bench.pack(f"{corpus.name}-outer", corpus.tree, "--level", "9", "--outer", "range").path
    bound = {"english": 24.3, "source": 17.5}.get(corpus.name)
    bench.record("size", corpus.percent(archive), "%", goal="at most", bound=bound)
    bench.record("read", bench.probe("reads", warm(archive), corpus.tree)["read_us"], "µs", goal="at most", bound=1000)


def odd(bench: Bench, corpus: Corpus) -> None:
    """Inputs as long as the text, each packed once. "5 KB" is the text's end, and its time includes a sync."""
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
    """In the second copy a comment is added to one line in 200, at random, and to at least one line of every file."""
    two = bench.pack(f"{corpus.name}-twice", inputs.two_copies(bench, corpus))
    bench.record("two copies", two.size / 1e6, "MB", ("one copy", bench.archive(corpus).size / 1e6))


def drift(bench: Bench, _: Corpus) -> None:
    """english, the files of xml and japanese, as one pipe, against the three default archives together."""
    apart = sum(bench.archive(bench.corpus(name)).size for name in inputs.DRIFT)
    stream = bench.pack("drift", inputs.drift(bench), piped=inputs.NAME)
    bench.record("one stream", stream.size / 1e6, "MB", ("apart", apart / 1e6), "ratio", 1.1)
