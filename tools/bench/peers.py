"""Builds the peers' images, frames and tarballs. Each is cached in the work directory."""

import os
from dataclasses import dataclass
from pathlib import Path

from commands import Command, run, scratch, seconds
from context import Bench, Corpus, remove


@dataclass(frozen=True)
class Frames:
    name: str
    codec: str
    kib: int
    trained: bool = False


ZSTD = Frames("zstd 19, 128 KiB", "zstd", 128)
FRAMES = (
    ZSTD,
    Frames("zstd 19 + dictionary, 4 KiB", "zstd", 4, trained=True),
    Frames("zstd 19 + dictionary, 16 KiB", "zstd", 16, trained=True),
    Frames("xz 6, 128 KiB", "xz", 128),
)


def threads() -> int:
    return len(os.sched_getaffinity(0))


def mksquashfs(corpus: Corpus, image: Path) -> Command:
    options: Command = ["-comp", "zstd", "-Xcompression-level", 19, "-processors", threads()]
    return ["mksquashfs", corpus.tree, image, *options, "-noappend", "-no-progress"]


def squashfs(bench: Bench, corpus: Corpus) -> Path:
    return bench.cached(f"{corpus.name}.sqfs", lambda image: run(mksquashfs(corpus, image)))


def time_squashfs(bench: Bench, corpus: Corpus) -> float:
    """Rebuilds and caches the SquashFS image, and returns the seconds that it took."""
    with scratch(bench.work) as directory:
        took = seconds(mksquashfs(corpus, directory / "image"))
        (directory / "image").replace(bench.directory("cache") / f"{corpus.name}.sqfs")
    return took


def erofs(bench: Bench, corpus: Corpus) -> Path:
    command = ["mkfs.erofs", "--quiet", "-zlz4hc", "-C65536"]
    return bench.cached(f"{corpus.name}.erofs", lambda image: run([*command, image, corpus.tree]))


def tarball(bench: Bench, corpus: Corpus) -> Path:
    tar: Command = ["tar", "-cf", "-", "--sort=name", "-C", corpus.tree, "."]
    return bench.cached(f"{corpus.name}.tar.zst", lambda out: run(tar, ["zstd", "-3"], into=out))


def dictionary(bench: Bench, corpus: Corpus) -> Path:
    def train(out: Path) -> None:
        sample = out.with_suffix(".sample")
        bench.probe("sample", corpus.tree, sample)
        run(["zstd", "--train", "--maxdict=1MiB", "-B4096", sample, "-o", out])
        remove(sample)

    return bench.cached(f"{corpus.name}.dictionary", train)


def frames(bench: Bench, corpus: Corpus, peer: Frames) -> Command:
    """Compresses and caches a peer's frames, and returns the arguments that make the probe decode them."""
    common: Command = [corpus.tree, peer.codec, peer.kib, dictionary(bench, corpus) if peer.trained else "-"]
    name = f"{corpus.name}.{peer.codec}-{peer.kib}k"
    return [*common, bench.cached(name, lambda out: bench.probe("make-frames", *common, out))]
