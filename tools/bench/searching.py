"""Benchmarks of searching. The report prints each row's docstring as its method."""

import random
import statistics
import zlib
from dataclasses import dataclass
from pathlib import Path

import inputs
import peers
import slow_server
from commands import Command, PeakMeter, median, require, run, scratch, seconds
from context import TMPFS, Bench, Corpus, warm
from streaming import LONG_SECONDS, best_of_alternating

RARE_WORD = "bust_spinlocks"
NO_LITERAL = r"\w{5}\s+\w{5}\s+\w{5}\s+\w{5}\s+\w{5}"
RIPGREP = ["rg", "--no-config", "-uuu", "--no-heading", "-H"]
QUOTES = 21
LONG_LIST = 10**6


@dataclass
class Query:
    label: str
    arguments: Command
    has_literals: bool = True
    tree_bound: float | None = None
    pipe_bound: float | None = None


def queries(bench: Bench, corpus: Corpus) -> list[Query]:
    if corpus.name == "japanese":
        return [Query("a rare word", ["-F", "圧縮"]), Query("a common word", ["-F", "しょう"])]
    literals = inputs.literals(bench, corpus)
    # The other corpora do not contain this word from the Linux source.
    word = RARE_WORD if corpus.name in ("linux", "source") else literals.read_text().split()[0]
    rare = Query("a rare word", ["-F", word])
    expression = Query("no literal", [NO_LITERAL], has_literals=False)
    if corpus.name == "linux":
        rare.tree_bound = 1
        rare.pipe_bound = 3
        expression.pipe_bound = 1.2
    many = Query("1,000 literals", ["-F", "-f", literals])
    return [rare, Query("a common word", ["-F", "return"]), many, expression]


def summary(output: Path) -> tuple[int, int]:
    """Returns the number of lines, and a checksum that ignores their order, because ripgrep's order varies."""
    with open(output, "rb") as lines:
        sums = list(map(zlib.crc32, lines))
    return len(sums), sum(sums)


def compare(bench: Bench, corpus: Corpus, query: Query, out: Path) -> None:
    archive = warm(bench.archive(corpus).path)
    tarball = warm(peers.tarball(bench, corpus))
    ripgrep: Command = [*RIPGREP, *query.arguments]
    tree = median(lambda: seconds(ripgrep, cwd=corpus.tree, into=out))
    expected = summary(out)

    pipe = median(lambda: seconds(["zstd", "-dc", tarball], ["rg", "--no-config", "-a", *query.arguments], into=out))
    # The counts differ slightly, because tar headers add file names to the text and join some lines.
    require(abs(summary(out)[0] - expected[0]) <= 2 + expected[0] / 20, f"{query.label}: the pipe finds other lines")

    def ours(path: str = "") -> float:
        forced = ["env", f"VFAR_GREP_PATH={path}"] if path else []
        took = median(lambda: seconds([*forced, bench.vfar, "grep", *query.arguments, archive], into=out))
        require(summary(out) == expected, f"{query.label}: the lines differ from ripgrep's")
        return 1000 * took

    label = f"{query.label} ({expected[0]:,} lines)"
    took = ours()
    bench.record(f"{label}, tree", took, "ms", ("`rg -uuu`", 1000 * tree), "faster", query.tree_bound)
    bench.record(f"{label}, pipe", took, "ms", ("`zstd -dc \\| rg`", 1000 * pipe), "faster", query.pipe_bound)
    if query.has_literals:
        bench.record(f"{label}, on codewords", ours("codewords"), "ms", ("vfar, decoding", ours("decode")), "faster")


def grep(bench: Bench, corpus: Corpus) -> None:
    r"""vfar is compared with ripgrep on the cached, unpacked files, whose output it must match, and with ripgrep on a
    tarball at zstd's default level. "on codewords" compares vfar's two search methods by forcing each in turn. The rare
    and common words are `bust_spinlocks` and `return`, or 圧縮 and しょう in Japanese. The literals are long words
    from the corpus. The expression is `\w{5}\s+\w{5}\s+\w{5}\s+\w{5}\s+\w{5}`."""
    corpus.warm()
    with scratch(TMPFS) as directory:
        for query in queries(bench, corpus):
            compare(bench, corpus, query, directory / "out")


def pack_indexed(bench: Bench, corpus: Corpus) -> Path:
    def pack(name: str, *options: str) -> tuple[float, float]:
        packed = bench.pack(f"{corpus.name}-{name}", corpus.tree, *options)
        return packed.seconds, corpus.percent(packed.path)

    packers = {"default": lambda: pack("default"), "indexed": lambda: pack("indexed", "--index")}
    (plain, plain_percent), (took, percent) = best_of_alternating(corpus, dict(packers), LONG_SECONDS).values()
    bench.record("the index, of the input", percent - plain_percent, "%", goal="at most", bound=1.5)
    bench.record("packing", took, "s", ("without", plain), "ratio", 1.25)
    return bench.directory(f"archives/{bench.build}") / f"{corpus.name}-indexed.vfa"


def indexed(bench: Bench, corpus: Corpus) -> None:
    """`pack --index`, and then `grep -F` for 21 strings drawn from the text. They are 20 bytes long for linux, and 60
    bytes otherwise. Each search is the best of three runs, alternating with ripgrep on the unpacked files, whose output
    it must match. The figures are medians over the strings. The server has 30 ms of latency and 80 MB/s per
    connection."""
    archive = warm(pack_indexed(bench, corpus))
    is_linux = corpus.name == "linux"
    rows = []
    with scratch(TMPFS) as directory, slow_server.serving(archive) as server:
        theirs = directory / "theirs"
        ours = directory / "ours"
        for quote in inputs.quotes(corpus, 20 if is_linux else 60, QUOTES):
            ripgrep = [*RIPGREP, "-F", "-e", quote]
            vfar = [str(bench.vfar), "grep", "-F", "-e", quote]
            turns = [
                (seconds(ripgrep, cwd=corpus.tree, into=theirs), seconds([*vfar, archive], into=ours)) for _ in range(3)
            ]
            expected = summary(theirs)
            require(summary(ours) == expected, f"{quote!r}: the lines differ from ripgrep's")
            server.sent.clear()
            remote = seconds([*vfar, server.url], into=ours)
            require(summary(ours) == expected, f"{quote!r}: the lines from the server differ from ripgrep's")
            rows.append((*map(min, zip(*turns, strict=True)), remote, sum(server.sent), len(server.sent)))
    tree, took, remote, fetched, requests = map(statistics.median, zip(*rows, strict=True))
    bench.record("a search", 1000 * took, "ms", ("`rg -uuu`", 1000 * tree), "faster", 8 if is_linux else 4)
    bench.record("over HTTP, of the archive", 100 * fetched / archive.stat().st_size, "%", goal="at most", bound=10)
    bench.record("over HTTP, requests", requests, "")
    bench.record("over HTTP, the time", remote, "s")


def long_list(bench: Bench, corpus: Corpus) -> None:
    """`grep -F -f` with a million strings: 1,000 long words from the corpus, and the rest random strings of 24 bytes.
    The output must match ripgrep's output for the words alone."""
    archive = warm(bench.archive(corpus).path)
    literals = inputs.literals(bench, corpus)
    rng = random.Random(0)
    with scratch(TMPFS) as directory:
        strings = directory / "strings"
        out = directory / "out"
        meter = PeakMeter(directory / "peak")
        absent = "".join(f"{rng.getrandbits(96):024x}\n" for _ in range(LONG_LIST - 1000))
        strings.write_text(absent + literals.read_text())
        run([*RIPGREP, "-F", "-f", literals], cwd=corpus.tree, into=out)
        expected = summary(out)
        took = seconds(meter.around([bench.vfar, "grep", "-F", "-f", strings, archive]), into=out)
        require(summary(out) == expected, "the lines differ from ripgrep's")
        bench.record("time", took, "s")
        bench.record("peak memory", meter.mib(), "MiB")


def alphabetic(bench: Bench, corpus: Corpus) -> None:
    """The experiment from Nakatsu's paper (tools/alphabetic.rs). In the paper, the alphabetic code has 61.5% of the
    uncompressed size, within 1% of a Huffman code. Searching it is as fast as searching plain text, and 5 times as fast
    as searching the Huffman code."""
    bench.visit.text = run([bench.example("alphabetic"), corpus.tree / corpus.largest_file()]).decode().strip()
