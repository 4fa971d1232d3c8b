"""Benchmark inputs that are derived from the corpora or from a seed. Each is cached in the work directory."""

import json
import random
import re
import shutil
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path

from commands import require
from context import Bench, Corpus, files_of

NAME = "input"
DRIFT = ("english", "xml", "japanese")
EDIT_EVERY = 200
RECORD = 3000


def one_file(bench: Bench, name: str, pieces: Callable[[], Iterable[bytes]]) -> Path:
    def make(tree: Path) -> None:
        tree.mkdir()
        with open(tree / NAME, "wb") as out:
            out.writelines(pieces())

    return bench.cached(name, make)


def text_of(corpus: Corpus) -> bytes:
    return (corpus.tree / corpus.largest_file()).read_bytes()


def odd(bench: Bench, corpus: Corpus) -> dict[str, Path]:
    """Returns the corpus's largest file, and several inputs of the same length that are not text."""
    size = max(corpus.sizes.values())

    def deflated() -> bytes:
        # The lines are shuffled for each gzip member, so that no two are alike.
        lines = text_of(corpus).splitlines(keepends=True)
        members = b""
        rng = random.Random(0)
        while len(members) < size:
            rng.shuffle(lines)
            members += zlib.compress(b"".join(lines), 6, wbits=31)
        return members

    kinds: dict[str, Callable[[], bytes]] = {
        "text": lambda: text_of(corpus),
        "one byte": lambda: b"a" * size,
        "a period of 7": lambda: b"abcdef\n" * (size // 7 + 1),
        "random": lambda: random.Random(0).randbytes(size),
        "gzip": deflated,
    }

    def tree(kind: str) -> Path:
        return one_file(bench, f"{corpus.name}-{kind.replace(' ', '-')}", lambda: [kinds[kind]()[:size]])

    return {kind: tree(kind) for kind in kinds}


def tiny(bench: Bench, corpus: Corpus) -> Path:
    return one_file(bench, f"{corpus.name}-tiny", lambda: [text_of(corpus)[-5000:]])


def drift(bench: Bench) -> Path:
    corpora = [bench.corpus(name) for name in DRIFT]
    return one_file(bench, "drift", lambda: (path.read_bytes() for c in corpora for path in files_of(c.tree)))


def two_copies(bench: Bench, corpus: Corpus) -> Path:
    def make(tree: Path) -> None:
        rng = random.Random(0)
        for copy in ("a", "b"):
            shutil.copytree(corpus.tree, tree / copy, symlinks=True)
        for path in files_of(tree / "b"):
            lines = path.read_bytes().split(b"\n")
            for number in rng.sample(range(len(lines)), max(1, round(len(lines) / EDIT_EVERY))):
                lines[number] += b" /* %d */" % rng.randrange(10**6)
            path.write_bytes(b"\n".join(lines))

    return bench.cached(f"{corpus.name}-twice", make)


def small_files(bench: Bench, corpus: Corpus) -> Path:
    """Returns a tree of distinct files of about 200 bytes, with 1,000 in each directory."""

    def make(tree: Path) -> None:
        text = text_of(corpus)
        rng = random.Random(0)
        for number in range(bench.small_files):
            directory = tree / f"{number // 1000:04}"
            start = rng.randrange(len(text))
            if number % 1000 == 0:
                directory.mkdir(parents=True)
            quote = text[start : start + rng.randrange(100, 300)]
            (directory / f"{number:07}.txt").write_bytes(b'{"record":%d,\n%s\n' % (number, quote))

    return bench.cached(f"{corpus.name}-{bench.small_files}-files", make)


def literals(bench: Bench, corpus: Corpus) -> Path:
    """Returns a file of 1,000 words of 12 to 40 letters, drawn from the distinct words of up to 500 files."""

    def make(out: Path) -> None:
        rng = random.Random(0)
        found = set[bytes]()
        for path in rng.sample(list(corpus.sizes), min(500, len(corpus.sizes))):
            found.update(re.findall(rb"\b[a-z][a-z_]{11,39}\b", (corpus.tree / path).read_bytes()))
        require(len(found) >= 1000, "the corpus has fewer than 1,000 long words")
        out.write_bytes(b"\n".join(rng.sample(sorted(found), 1000)) + b"\n")

    return bench.cached(f"{corpus.name}.literals", make)


def records(bench: Bench, corpus: Corpus) -> Path:
    """Returns the corpus's largest file as JSON Lines, with 3,000 characters of text in each record."""

    def lines() -> Iterable[bytes]:
        text = text_of(corpus).decode(errors="replace")
        for start in range(0, len(text), RECORD):
            yield json.dumps({"text": text[start : start + RECORD]}, ensure_ascii=False).encode() + b"\n"

    return one_file(bench, f"{corpus.name}-records", lines)


def quotes(corpus: Corpus, length: int, count: int) -> list[str]:
    """Returns `count` strings of `length` bytes from uniformly random positions. None contains a line break."""
    rng = random.Random(0)
    paths = list(corpus.sizes)
    sizes = list(corpus.sizes.values())
    found = []
    for path in rng.choices(paths, sizes, k=1000 * count):
        with open(corpus.tree / path, "rb") as file:
            file.seek(rng.randrange(corpus.sizes[path]))
            quote = file.read(length).decode(errors="replace")
        if len(quote.encode()) == length and not any(letter in quote for letter in "\n\0\ufffd"):
            found.append(quote)
        if len(found) == count:
            break
    require(len(found) == count, f"the corpus has too few lines of {length} bytes")
    return found
