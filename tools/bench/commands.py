"""Runs commands and pipelines, and measures their time or peak memory."""

import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

Command = Sequence[str | Path | int]

MAX_ROUNDS = 9
ROUNDS_SECONDS = 2.0


class Failure(Exception):
    """A command failed, or gave a wrong result."""


def say(message: str) -> None:
    print(f"bench: {message}", file=sys.stderr, flush=True)


def require(condition: bool, fault: str) -> None:
    if not condition:
        raise Failure(fault)


def words(command: Command) -> list[str]:
    return [str(word) for word in command]


def run(*pipeline: Command, cwd: Path | None = None, into: Path | None = None) -> bytes:
    """Runs a pipeline whose commands must all succeed. Returns its output, or writes it to the file `into`."""
    running: list[subprocess.Popen[bytes]] = []
    with tempfile.TemporaryFile() as errors, open(into or os.devnull, "wb") as sink:
        try:
            for number, command in enumerate(pipeline, 1):
                source = running[-1].stdout if running else None
                out = sink if into and number == len(pipeline) else subprocess.PIPE
                stdin = source or subprocess.DEVNULL
                running.append(subprocess.Popen(words(command), stdin=stdin, stdout=out, stderr=errors, cwd=cwd))
                if source:
                    source.close()
            output = running[-1].communicate()[0]
            statuses = [process.wait() for process in running]
        finally:
            for process in running:
                process.kill()
                process.wait()
        if any(statuses):
            errors.seek(0)
            stderr = " ".join(errors.read().decode(errors="replace").split())[-400:]
            line = " | ".join(shlex.join(words(command)) for command in pipeline)
            raise Failure(f"`{line}` ended with status {', '.join(map(str, statuses))}: {stderr}")
    return output or b""


def seconds(*pipeline: Command, cwd: Path | None = None, into: Path | None = None) -> float:
    start = time.perf_counter()
    run(*pipeline, cwd=cwd, into=into)
    return time.perf_counter() - start


def median(measure: Callable[[], float]) -> float:
    """Returns the median of up to 9 measurements.

    It stops at an odd count once 2 seconds have passed, including any untimed work, so a long measurement runs once.
    """
    start = time.perf_counter()
    times = [measure()]
    while len(times) < MAX_ROUNDS and (time.perf_counter() - start < ROUNDS_SECONDS or len(times) % 2 == 0):
        times.append(measure())
    return statistics.median(times)


@contextmanager
def scratch(parent: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="vfar-bench-", dir=parent) as directory:
        yield Path(directory)


class PeakMeter:
    """Measures peak resident memory with GNU time. A direct child process would inherit this interpreter's peak."""

    def __init__(self, log: Path) -> None:
        self.log = log

    def around(self, command: Command) -> Command:
        return ["time", "-f", "%M", "-o", self.log, *command]

    def mib(self) -> float:
        return int(self.log.read_text().split()[-1]) / 1024


def digest(tree: Path) -> bytes:
    """Reads a whole tree with tar, and returns a CRC of its names, links and contents."""
    plain = ["--sort=name", "--mtime=@0", "--owner=0", "--group=0", "--numeric-owner", "--mode=644"]
    return run(["tar", "-cf", "-", "-b", 256, *plain, "--hard-dereference", "-C", tree, "."], ["cksum"])
