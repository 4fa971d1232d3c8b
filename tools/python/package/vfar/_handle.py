"""Keeps an archive usable in another process, be it forked or sent a pickle."""

import functools
import io
import os
import pickle
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, Protocol, TypeVar

from . import _native

DICTIONARY_MIB = 256

T = TypeVar("T")
# An archive's digest, and its length, at which it can still be opened after an append.
Identity = tuple[bytes, int]
Path = str | bytes | os.PathLike[str] | os.PathLike[bytes]


class Seekable(Protocol):
    def read(self, size: int, /) -> bytes: ...
    def seek(self, offset: int, whence: int, /) -> object: ...
    def tell(self) -> int: ...


def absolute(path: Path) -> str:
    """A name that holds after a change of directory. Unlike abspath, it keeps `link/..` as it is."""
    name = os.fsdecode(path)
    return name if os.path.isabs(name) else os.path.join(os.getcwd(), name)


def _plain_file(file: object) -> io.FileIO | None:
    """The operating system's file behind `file`, if nothing but a buffer stands between them."""
    raw = file.raw if isinstance(file, io.BufferedReader | io.BufferedRandom) else file
    return raw if isinstance(raw, io.FileIO) else None


# Keeps each seek with its read, when several archives share one file.
_locks: "weakref.WeakValueDictionary[int, threading.Lock]" = weakref.WeakValueDictionary()


def _open_file(file: Seekable) -> _native.Archive:
    if isinstance(file, io.TextIOBase) or not all(hasattr(file, name) for name in ("read", "seek", "tell")):
        raise TypeError(f"expected a path, a URL or a seekable binary file, not {type(file).__name__}")
    raw, lock = _plain_file(file), _locks.setdefault(id(file), threading.Lock())

    def read_at(offset: int, length: int) -> bytes:
        # Forked processes share a descriptor's position, so it is not used.
        if raw is not None:
            return os.pread(raw.fileno(), length, offset)
        with lock:
            file.seek(offset, os.SEEK_SET)
            return file.read(length)

    with lock:
        file.seek(0, os.SEEK_END)
        size = file.tell()
    # Any other file's name may be a URL with credentials.
    name = ascii(raw.name).strip("'") if raw is not None else f"<{type(file).__name__}>"
    return _native.Archive.from_reader(read_at, size, name)


def _as_first_seen(archive: _native.Archive, identity: Identity) -> tuple[_native.Archive, bytes]:
    """Returns the archive as it was before any later appends, and its fingerprint, or raises OSError."""
    wanted, length = identity
    with suppress(_native.ArchiveError):
        earlier = archive.as_of(length) if length else archive
        fingerprint = earlier.fingerprint()
        # Pickles from releases up to 1.1 identify an archive of format 1 by its root alone.
        if wanted in (fingerprint, earlier.root_fingerprint()):
            return earlier, fingerprint
    raise OSError(f"{archive.name}: the archive has changed since it was first opened")


class Handle:
    """An archive's source, which is opened again when this process cannot use what another opened."""

    def __init__(self, source: str | Seekable, identity: Identity | bytes | None = None) -> None:
        self._source = source
        # A pickle from release 1.0 has no length.
        self._identity = (identity, 0) if isinstance(identity, bytes) else identity
        self._inherited = False
        self.opened: _native.Archive | None = None
        raw = _plain_file(source)
        self._path = absolute(raw.name) if raw is not None and isinstance(raw.name, str | bytes) else None
        _handles.add(self)

    def get(self) -> _native.Archive:
        # Another thread may release it at any moment.
        opened = self.opened
        if opened is None:
            if self._inherited:
                # A copy has a position and connections of its own.
                with suppress(TypeError, AttributeError, ValueError, pickle.PicklingError):
                    self._source = pickle.loads(pickle.dumps(self._source))
                self._inherited = False
            source = self._source
            opened = _native.Archive.open(source) if isinstance(source, str) else _open_file(source)
            fingerprint = opened.fingerprint()
            if self._identity is not None and self._identity[0] != fingerprint:
                opened, fingerprint = _as_first_seen(opened, self._identity)
            opened = opened.with_shared_cache(_dictionary_cache())
            self._identity = fingerprint, opened.len
            self.opened = opened
        return opened

    @property
    def identity(self) -> str:
        return (self.get().fingerprint() if self._identity is None else self._identity[0]).hex()

    def copy(self) -> "Handle":
        """Another handle to the same archive, which is opened when it is first used."""
        return Handle(self._source, self._identity)

    def after_fork(self) -> None:
        source = self._source
        self._inherited = not isinstance(source, str | io.BytesIO) and _plain_file(source) is None
        # A thread that was reading or fetching may have held a lock, and no longer exists to release it.
        if self._inherited or _native.is_busy() or (self.opened is not None and self.opened.is_remote):
            _abandoned.append(self.opened)
            self.opened = None

    def __reduce__(self) -> tuple[object, ...]:
        return Handle, (self._path or self._source, self._identity)


class Member(Generic[T]):
    """A file or its lines, which follows its archive when that is opened again."""

    def __init__(self, handle: Handle, name: str, find: Callable[[_native.Archive, str], T]) -> None:
        self.handle, self.name, self._find = handle, name, find
        self._found: tuple[_native.Archive, T] | None = None

    def get(self) -> T:
        found = self._found
        if found is None or found[0] is not self.handle.opened:
            archive = self.handle.get()
            found = self._found = archive, self._find(archive, self.name)
        return found[1]


_handles: "weakref.WeakSet[Handle]" = weakref.WeakSet()
# Never freed, as they may be half changed, and own connections that the parent still uses.
_abandoned: list[object] = []


@functools.cache
def _dictionary_cache() -> _native.DictionaryCache:
    """The dictionaries that this process has loaded, from whichever archives."""
    text = os.environ.get("VFAR_DICTIONARY_MIB") or str(DICTIONARY_MIB)
    if not (text.isascii() and text.isdigit() and 0 < int(text) <= 1 << 20):
        raise ValueError(f"VFAR_DICTIONARY_MIB is {text!r}, not a number of mebibytes")
    return _native.DictionaryCache(int(text) << 20)


def _after_fork() -> None:
    _locks.clear()
    if _native.is_busy() and _dictionary_cache.cache_info().currsize:
        _abandoned.append(_dictionary_cache())
        _dictionary_cache.cache_clear()
    for handle in _handles:
        handle.after_fork()


os.register_at_fork(after_in_child=_after_fork)
