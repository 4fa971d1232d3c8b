"""Reading an archive."""

import io
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

from . import _native
from ._file import open_file
from ._handle import Handle, Path, Seekable, absolute
from ._lines import Lines


@dataclass(frozen=True, slots=True)
class Match:
    """A line that `Archive.grep` found."""

    name: str
    """The file that holds it."""
    number: int | None
    """Its number from 1, as `grep -n` prints it; None after a damaged part of the file."""
    line: bytes
    """The line, without its newline."""


def as_list(paths: Path | Iterable[Path]) -> list[str]:
    many = [paths] if isinstance(paths, str | bytes | os.PathLike) else paths
    return [os.fsdecode(path) for path in many]


class Archive:
    """An open archive, from `vfar.open`. Threads can share it, and it pickles and survives a fork."""

    def __init__(self, handle: Handle) -> None:
        self._held: Handle | None = handle
        self._name = handle.get().name

    @property
    def _handle(self) -> Handle:
        if self._held is None:
            raise ValueError(f"{self._name}: the archive is closed")
        return self._held

    def names(self) -> list[str]:
        """The paths of the regular files, in the order of `vfar ls`."""
        return [name for name, _ in self._handle.get().files([])]

    def open(self, name: Path) -> io.BufferedReader:
        """A seekable binary file. Symbolic links inside the archive are followed."""
        return open_file(self._handle, os.fsdecode(name))

    def read(self, name: Path, offset: int = 0, length: int | None = None) -> bytes:
        """At most `length` bytes of a file from `offset` on; by default, all of it."""
        if offset < 0 or (length is not None and length < 0):
            raise ValueError("the offset and the length cannot be negative")
        file = self._handle.get().file(os.fsdecode(name))
        return file.read(min(offset, file.size), file.size if length is None else min(length, file.size))

    def lines(self, name: Path) -> Lines:
        """A file as a sequence of lines."""
        return Lines(self._handle, os.fsdecode(name))

    def grep(
        self,
        pattern: str | bytes | Iterable[str | bytes],
        globs: Path | Iterable[Path] = (),
        *,
        fixed_strings: bool = False,
        ignore_case: bool = False,
        word: bool = False,
        invert: bool = False,
        max_count: int | None = None,
    ) -> Iterator[Match]:
        """The lines that match a pattern in ripgrep's syntax, or any of several, as they are found.

        `globs` chooses files and folders, and the other options are grep's -F, -i, -w, -v and -m.
        A damaged part is passed over, and ArchiveError is raised after the last match.
        """
        if max_count is not None and max_count < 0:
            raise ValueError("max_count cannot be negative")
        many = [pattern] if isinstance(pattern, str | bytes) else pattern
        patterns = [one.encode(errors="surrogateescape") if isinstance(one, str) else one for one in many]
        options = {
            "globs": as_list(globs),
            "fixed_strings": fixed_strings,
            "ignore_case": ignore_case,
            "word": word,
            "invert": invert,
            "max_count": max_count,
        }
        return _matches(_native.Search(self._handle.get(), patterns, options), os.getpid())

    def close(self) -> None:
        """Lets go of the archive. Files and lines that came from it last until they are dropped."""
        self._held = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[object, ...]:
        return Archive, (self._handle,)

    def __repr__(self) -> str:
        return f"<vfar.Archive {self._name!r}>"


def _matches(search: _native.Search, process: int) -> Iterator[Match]:
    while os.getpid() == process:
        hits = search.take()
        if hits is None:
            return
        yield from (Match(*hit) for hit in hits)
    raise RuntimeError("a search cannot go on in a forked process; start it there")


def open(source: Path | Seekable) -> Archive:
    """Opens the archive at a path or an http(s) URL, or in a seekable binary file.

    A file must stay open while the archive is used, and is not closed with it.
    """
    if isinstance(source, str) and source.lower().startswith(("http://", "https://")):
        return Archive(Handle(source))
    # Some files also have a path, which may be of a temporary copy, or of nothing.
    if isinstance(source, str | bytes | os.PathLike) and not hasattr(source, "seek"):
        return Archive(Handle(absolute(source)))
    return Archive(Handle(source))  # type: ignore[arg-type]
