"""`vfar.open` and the `Archive` class: listing, reading and searching an archive."""

import codecs
import io
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, Self, overload

from . import _native
from ._file import open_file
from ._handle import Handle, Path, Seekable, absolute
from ._lines import Lines, split, warn_about_records


@dataclass(frozen=True, slots=True)
class Match:
    """A line that `Archive.grep` found."""

    name: str
    """The path of the file that contains the line."""
    number: int | None
    """The line number, counting from 1. It is None if an earlier part of the file is damaged."""
    line: bytes
    """The line, without its newline."""


@dataclass(frozen=True, slots=True)
class Stat:
    """The metadata of an entry, from `Archive.stat`."""

    kind: str
    """The entry's type: "file", "directory", "link" or "other"."""
    size: int
    mode: int
    """The permission bits."""
    mtime: float
    target: str | None
    """The target of a symbolic link, or None for any other entry."""
    hash: str | None
    """A regular file's hash, as `vfar ls --json` shows it."""


def _encode(text: str | bytes) -> bytes:
    return text.encode(errors="surrogateescape") if isinstance(text, str) else text


def _encoding_from_bom(head: bytes) -> str | None:
    # The little-endian mark of UTF-32 starts with that of UTF-16, so it is tried first.
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    return "utf-16" if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else None


def as_list(paths: Path | Iterable[Path]) -> list[str]:
    many = [paths] if isinstance(paths, str | bytes | os.PathLike) else paths
    return [os.fsdecode(path) for path in many]


class Archive:
    """An open archive, from `vfar.open`. It is thread-safe, can be pickled, and works after a fork."""

    def __init__(self, handle: Handle) -> None:
        self._open_handle: Handle | None = handle
        self._name = handle.get().name
        self._identity = handle.identity

    @property
    def _handle(self) -> Handle:
        if self._open_handle is None:
            raise ValueError(f"{self._name}: the archive is closed")
        return self._open_handle

    @property
    def identity(self) -> str:
        """A hash that identifies the archive's contents. It changes with each append."""
        return self._identity

    def names(self, globs: Path | Iterable[Path] = ()) -> list[str]:
        """Lists the regular files, or those that `globs` select, in the order of `vfar ls`."""
        return [name for name, _ in self._handle.get().files(as_list(globs))]

    def stat(self, name: Path) -> Stat:
        """Returns an entry's metadata. If the entry is a symbolic link, it is not followed."""
        _, kind, size, mode, mtime, target, digest = self._handle.get().stat(os.fsdecode(name))
        return Stat(kind, size, mode, mtime, os.fsdecode(target) or None, digest.hex() if digest else None)

    def __contains__(self, name: Path) -> bool:
        try:
            self.stat(name)
        except FileNotFoundError:
            return False
        return True

    @overload
    def open(self, name: Path, mode: Literal["rb"] = "rb") -> io.BufferedReader: ...
    @overload
    def open(
        self,
        name: Path,
        mode: Literal["r", "rt"],
        *,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> io.TextIOWrapper: ...
    def open(
        self,
        name: Path,
        mode: str = "rb",
        *,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> io.BufferedReader | io.TextIOWrapper:
        """Opens a file for reading, in binary mode ("rb") or text mode ("r"). The result is seekable.

        Symbolic links inside the archive are followed. The default `encoding` is UTF-8, unless the file
        starts with the byte-order mark of UTF-16 or UTF-32.
        """
        if mode not in ("rb", "r", "rt"):
            raise ValueError(
                f"mode is {mode!r}; an archive is read with 'rb' or 'r', and written by vfar.Writer"
            )
        if mode == "rb" and (encoding, errors, newline) != (None, None, None):
            raise ValueError("encoding, errors and newline need the mode 'r'")
        file = open_file(self._handle, os.fsdecode(name))
        if mode == "rb":
            return file
        encoding = encoding or _encoding_from_bom(file.peek(4)) or "utf-8-sig"
        if not codecs.lookup(encoding).name.startswith(("utf-16", "utf-32")):
            warn_about_records([self._handle.get().text_warning(os.fsdecode(name))])
        return io.TextIOWrapper(file, encoding, errors, newline)

    def read(self, name: Path, offset: int = 0, length: int | None = None) -> bytes:
        """Reads up to `length` bytes of a file, starting at `offset`. By default it reads all of it."""
        if offset < 0 or (length is not None and length < 0):
            raise ValueError("the offset and the length cannot be negative")
        file = self._handle.get().file(os.fsdecode(name))
        return file.read(min(offset, file.size), file.size if length is None else min(length, file.size))

    def lines(self, name: Path) -> Lines:
        """Opens a file as a sequence of lines. A compressed, binary or UTF-16 file gives a warning."""
        warn_about_records([self._handle.get().text_warning(os.fsdecode(name))])
        return Lines(self._handle, os.fsdecode(name))

    def look(
        self,
        name: Path,
        key: str | bytes,
        to: str | bytes | None = None,
        *,
        separator: str | bytes | None = None,
    ) -> list[bytes]:
        """Finds the lines of a sorted file that start with `key`, as `vfar look` does.

        With `to`, it returns the lines from `key` to `to`. With `separator`, a line's key is its first field.
        """
        end = None if separator is None else _encode(separator)
        if end is not None and (len(end) != 1 or end == b"\n"):
            raise ValueError("separator must be a single byte other than a newline")
        archive = self._handle.get()
        path = os.fsdecode(name)
        found = archive.look(path, _encode(key), None if to is None else _encode(to), end[0] if end else None)
        file = archive.file(path)
        return [line for start, stop in found for line in split(file.read(start, stop - start))]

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
        fields: str | Iterable[str] = (),
    ) -> Iterator[Match]:
        """Yields the lines that match a pattern, or any of several patterns, in ripgrep's syntax.

        `globs` selects the files and directories to search. The other options correspond to -F, -i, -w, -v,
        -m and --field of `vfar grep`. Damaged blocks are skipped, and ArchiveError is then raised after the
        last match.
        """
        if max_count is not None and max_count < 0:
            raise ValueError("max_count cannot be negative")
        many = [pattern] if isinstance(pattern, str | bytes) else pattern
        patterns = list(map(_encode, many))
        options = {
            "globs": as_list(globs),
            "fixed_strings": fixed_strings,
            "ignore_case": ignore_case,
            "word": word,
            "invert": invert,
            "max_count": max_count,
            "fields": as_list(fields),
        }
        return _matches(_native.Search(self._handle.get(), patterns, options), os.getpid())

    def close(self) -> None:
        """Closes the archive. Files and `Lines` that were opened from it remain usable."""
        self._open_handle = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[object, ...]:
        return Archive, (self._handle,)

    def __repr__(self) -> str:
        return f"<vfar.Archive {self._name!r} {self._identity[:16]}>"


def _matches(search: _native.Search, process: int) -> Iterator[Match]:
    while os.getpid() == process:
        hits = search.take()
        if hits is None:
            warn_about_records(search.warnings)
            search.raise_if_incomplete()
            return
        yield from (Match(*hit) for hit in hits)
    raise RuntimeError("a search cannot continue in a forked process; start a new one there")


def is_url(place: str) -> bool:
    return place.lower().startswith(("http://", "https://", "s3://"))


def handle_for(source: Path | Seekable) -> Handle:
    if isinstance(source, str) and is_url(source):
        return Handle(source)
    # Some file objects are also path-like, but their path may name a temporary copy or not exist at all.
    if isinstance(source, str | bytes | os.PathLike) and not hasattr(source, "seek"):
        return Handle(absolute(source))
    return Handle(source)  # type: ignore[arg-type]


def open(source: Path | Seekable) -> Archive:
    """Opens the archive at a path or an http, https or s3 URL, or in a seekable binary file.

    A file object must stay open while the archive is in use. Closing the archive does not close it.
    """
    return Archive(handle_for(source))
