"""`vfar.Writer`: writes an archive one file at a time."""

import os
import threading
import warnings
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Self

from . import _native
from ._archive import as_list
from ._handle import Path, absolute
from ._pack import Job, source_date_epoch, warn

# Contents are handed to the writer's thread in buffers of about this size.
BUFFER_SIZE = 1 << 20

Text = bytes | bytearray | memoryview | str
Contents = Text | IO[bytes] | IO[str] | os.PathLike[str] | os.PathLike[bytes] | Iterable[Text]


@dataclass(frozen=True, slots=True)
class Changes:
    """What a `Writer` has done to its archive."""

    added: int
    """The number of files at paths that the archive did not have."""
    replaced: int
    """The number of entries that were replaced by different contents."""
    unchanged: int
    """The number of files that the archive already had at the same path, with the same contents."""
    removed: int
    """The number of entries that were removed, including those inside removed directories."""


def _as_bytes(text: Text) -> bytes | bytearray | memoryview:
    if isinstance(text, str):
        return text.encode()
    return text if isinstance(text, bytes | bytearray) else memoryview(text).cast("B")


def _parts(contents: Contents) -> Iterator[Text]:
    if isinstance(contents, Text):
        yield contents
    elif isinstance(contents, os.PathLike):
        with open(contents, "rb") as file:
            yield from _parts(file)
    elif hasattr(contents, "read"):
        while part := contents.read(BUFFER_SIZE):
            yield part
        if part is None:
            raise BlockingIOError("the file has no data ready; only files in blocking mode can be added")
    else:
        yield from contents


def _buffers(parts: Iterable[Text]) -> Iterator[bytes]:
    """Regroups parts of any size into buffers of about 1 MiB, since each hand-over has a fixed cost."""
    pending = bytearray()
    for part in map(_as_bytes, parts):
        for start in range(0, len(part), BUFFER_SIZE):
            pending += part[start : start + BUFFER_SIZE]
            if len(pending) >= BUFFER_SIZE:
                yield bytes(pending)
                pending.clear()
    yield bytes(pending)


def _with_newlines(name: Path, lines: Iterable[Text]) -> Iterator[bytes]:
    """Yields each line with exactly one newline at its end."""
    for number, given in enumerate(lines, 1):
        line = bytes(_as_bytes(given)).removesuffix(b"\n")
        if b"\n" in line:
            raise ValueError(f"{os.fsdecode(name)}: line {number} holds a newline, and would be read as two")
        yield line + b"\n"


def _abort_unclosed(writer: _native.Writer, process: int, output: str) -> None:
    if os.getpid() == process:
        writer.abort()
        warnings.warn(f"{output}: the writer was never closed, so nothing was written", RuntimeWarning, 1)


class Writer:
    """Writes a new archive, or adds to an existing one with `append=True`, in bounded memory.

    The other options are those of `vfar.pack`. Nothing is committed until `close`. If an exception ends the
    `with` block, no new archive is created and an existing one is unchanged. If reading a file's contents
    raises an exception, that file is left out and the writer remains usable.
    """

    def __init__(
        self,
        output: Path,
        *,
        append: bool = False,
        exclude: Path | Iterable[Path] = (),
        dereference: bool = False,
        decompress: bool = False,
        index: bool = False,
        level: int | None = None,
        block_size: int | None = None,
        memory: int | None = None,
        threads: int | None = None,
        force: bool = False,
    ) -> None:
        job = Job(
            level=level,
            threads=threads,
            memory=memory,
            block_size=block_size,
            exclude=as_list(exclude),
            latest_time=source_date_epoch(),
            dereference=dereference,
            force=force,
            index=index,
            decompress=decompress,
        )
        self._output = absolute(output)
        self._time = job.latest_time or 0
        self._process = os.getpid()
        self._writer = _native.Writer(self._output, job, append)
        self._lock = threading.RLock()
        self._is_busy = False
        self._was_interrupted = False
        self._unclosed = weakref.finalize(self, _abort_unclosed, self._writer, self._process, self._output)
        try:
            self._writer.wait()
        except BaseException:
            self.abort()
            raise

    @contextmanager
    def _exclusive(self) -> Iterator[None]:
        """Gives one thread the use of the writer.

        If a signal interrupts a command before its reply has arrived, the writer's state is unknown, so the
        writer is aborted.
        """
        if os.getpid() != self._process:
            raise RuntimeError("a writer cannot be used in a forked process")
        with self._lock:
            if not self._unclosed.alive:
                raise ValueError(f"{self._output}: the writer is closed")
            if self._is_busy:
                raise RuntimeError("the writer cannot be used while it is reading the contents of a file")
            self._is_busy = True
            try:
                yield
            except BaseException as error:
                if not isinstance(error, Exception) or self._writer.awaits_reply:
                    self._was_interrupted = True
                    self.abort()
                raise
            finally:
                self._is_busy = False

    def add(self, name: Path, contents: Contents, *, mode: int = 0o644, mtime: float | None = None) -> None:
        """Adds a file from bytes, a str, an open file, a `pathlib.Path`, or an iterable of bytes or str.

        A str is encoded as UTF-8. The modification time defaults to SOURCE_DATE_EPOCH, or to 0 if that is not
        set, so that the same calls always give the same archive.
        """
        seconds, fraction = divmod(self._time if mtime is None else mtime, 1)
        time = int(seconds), min(round(fraction * 1e9), 10**9 - 1)
        with self._exclusive():
            self._writer.begin(os.fsdecode(name), mode, (os.getuid(), os.getgid()), time)
            try:
                all(map(self._writer.write, _buffers(_parts(contents))))
            except Exception:
                self._writer.end(False)
                with suppress(OSError):
                    self._writer.wait()
                raise
            self._writer.end(True)
            warn(self._writer.wait())

    def add_lines(
        self, name: Path, lines: Iterable[Text], *, mode: int = 0o644, mtime: float | None = None
    ) -> None:
        """Adds a file that consists of `lines`. A newline is added to each line that lacks one."""
        if isinstance(lines, Text):
            raise TypeError("lines must be an iterable of lines, not one string; use `add` for a string")
        self.add(name, _with_newlines(name, lines), mode=mode, mtime=mtime)

    def add_tree(self, inputs: Path | Iterable[Path], *, directory: Path = ".") -> None:
        """Adds files and directories, which are relative to `directory`, as `vfar.pack` does."""
        with self._exclusive():
            self._writer.add_tree(os.fsdecode(directory), as_list(inputs))
            warn(self._writer.wait())

    def remove(self, globs: Path | Iterable[Path]) -> int:
        """Removes the entries that `globs` select from an archive that was opened with `append=True`.

        Returns the number of entries removed, including those inside removed directories. Their bytes stay in
        the archive until `vfar compact`. A glob that matches nothing raises FileNotFoundError, but what the
        other globs select is still removed if the writer is then closed.
        """
        with self._exclusive():
            before = self.changes.removed
            self._writer.remove(as_list(globs))
            warn(self._writer.wait())
            return self.changes.removed - before

    @property
    def changes(self) -> Changes:
        """The numbers of files added, replaced and unchanged, and of entries removed. `close` keeps them."""
        return Changes(*self._writer.counts)

    def close(self) -> None:
        """Finishes the archive and flushes it to disk. A second call does nothing."""
        if self._was_interrupted:
            raise ValueError(f"{self._output}: the writer was interrupted, so nothing was written")
        if self._unclosed.alive:
            with self._exclusive():
                try:
                    self._writer.finish()
                    messages = self._writer.wait()
                finally:
                    self.abort()
            warn(messages)

    def abort(self) -> None:
        """Discards everything that was added. A new archive is deleted, and an existing one is unchanged."""
        if self._unclosed.detach() is not None and os.getpid() == self._process:
            self._writer.abort()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        if kind is None:
            self.close()
        else:
            self.abort()
