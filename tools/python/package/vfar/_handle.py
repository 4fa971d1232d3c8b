"""Keeps an archive usable in another process, after a fork or after being pickled."""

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

# The default size of the dictionary cache that all archives in the process share.
DICTIONARY_MIB = 256
MAX_DICTIONARY_MIB = 1 << 20

T = TypeVar("T")
# An archive's fingerprint and its length. After an append, the length locates the earlier version.
Identity = tuple[bytes, int]
Path = str | bytes | os.PathLike[str] | os.PathLike[bytes]


class Seekable(Protocol):
    def read(self, size: int, /) -> bytes: ...
    def seek(self, offset: int, whence: int, /) -> object: ...
    def tell(self) -> int: ...


def absolute(path: Path) -> str:
    """Makes a path absolute. Unlike `os.path.abspath` it keeps `..`, which may follow a symbolic link."""
    name = os.fsdecode(path)
    return name if os.path.isabs(name) else os.path.join(os.getcwd(), name)


def _plain_file(file: object) -> io.FileIO | None:
    """Returns the operating system's file if `file` is one, or is only a buffer around one."""
    raw = file.raw if isinstance(file, io.BufferedReader | io.BufferedRandom) else file
    return raw if isinstance(raw, io.FileIO) else None


# One lock for each file object, by its id. It makes a seek and a read atomic when archives share the object.
_locks: "weakref.WeakValueDictionary[int, threading.Lock]" = weakref.WeakValueDictionary()


def _open_file(file: Seekable) -> _native.Archive:
    if isinstance(file, io.TextIOBase) or not all(hasattr(file, name) for name in ("read", "seek", "tell")):
        raise TypeError(f"expected a path, a URL or a seekable binary file, not {type(file).__name__}")
    raw = _plain_file(file)
    lock = _locks.setdefault(id(file), threading.Lock())

    def read_at(offset: int, length: int) -> bytes:
        # Forked processes share a descriptor's file position, so this must not seek.
        if raw is not None:
            return os.pread(raw.fileno(), length, offset)
        with lock:
            file.seek(offset, os.SEEK_SET)
            return file.read(length)

    with lock:
        file.seek(0, os.SEEK_END)
        size = file.tell()
    # The name of any other kind of file object is not shown, as it may be a URL with credentials.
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
    """Opens an archive on demand, and opens it again in each process that cannot use the existing one.

    It remembers the archive's identity, so every process sees the same contents or gets an error.
    """

    def __init__(self, source: str | Seekable, identity: Identity | bytes | None = None) -> None:
        self._source = source
        # A pickle from release 1.0 has no length.
        self._identity = (identity, 0) if isinstance(identity, bytes) else identity
        self._source_is_inherited = False
        self.opened: _native.Archive | None = None
        raw = _plain_file(source)
        self._path = absolute(raw.name) if raw is not None and isinstance(raw.name, str | bytes) else None
        _handles.add(self)

    def get(self) -> _native.Archive:
        # Another thread may reset `self.opened` at any moment, so it is read only once.
        opened = self.opened
        if opened is None:
            if self._source_is_inherited:
                # A copy of the file object does not share the parent process's position or connections.
                with suppress(TypeError, AttributeError, ValueError, pickle.PicklingError):
                    self._source = pickle.loads(pickle.dumps(self._source))
                self._source_is_inherited = False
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
        """Returns another handle to the same archive. It opens the archive when it is first used."""
        return Handle(self._source, self._identity)

    def after_fork(self) -> None:
        source = self._source
        self._source_is_inherited = not isinstance(source, str | io.BytesIO) and _plain_file(source) is None
        # A thread that was reading or prefetching may have held a lock, and does not exist in the child.
        if (
            self._source_is_inherited
            or _native.is_busy()
            or (self.opened is not None and self.opened.is_remote)
        ):
            _abandoned.append(self.opened)
            self.opened = None

    def __reduce__(self) -> tuple[object, ...]:
        return Handle, (self._path or self._source, self._identity)


class Member(Generic[T]):
    """A native `File` or `Lines` object that is looked up again whenever its archive has been reopened."""

    def __init__(self, handle: Handle, name: str, find: Callable[[_native.Archive, str], T]) -> None:
        self.handle = handle
        self.name = name
        self._find = find
        self._found: tuple[_native.Archive, T] | None = None

    def get(self) -> T:
        found = self._found
        if found is None or found[0] is not self.handle.opened:
            archive = self.handle.get()
            found = self._found = archive, self._find(archive, self.name)
        return found[1]


_handles: "weakref.WeakSet[Handle]" = weakref.WeakSet()
# Objects inherited through a fork. They are never freed, because they may be in an inconsistent state and
# may own connections that the parent still uses.
_abandoned: list[object] = []


@functools.cache
def _dictionary_cache() -> _native.DictionaryCache:
    """The dictionary cache that all archives in this process share. Its size is fixed on first use."""
    text = os.environ.get("VFAR_DICTIONARY_MIB") or str(DICTIONARY_MIB)
    if not (text.isascii() and text.isdigit() and 0 < int(text) <= MAX_DICTIONARY_MIB):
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
