"""The read-only fsspec file system behind paths such as ``vfar://train.jsonl::corpus.vfa``.

Installing the package registers it, so nothing needs to import this module.
"""

import errno
import hashlib
import importlib.util
import io
import os
import posixpath
from contextlib import suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import fsspec
from fsspec.core import url_to_fs

from . import _archive
from ._handle import Path, Seekable

if TYPE_CHECKING:
    from ._native import _Stat

__all__ = ["VfarFileSystem"]


class VfarFileSystem(fsspec.AbstractFileSystem):  # type: ignore[misc]
    """A file system for the archive `fo`: a path, an fsspec URL, a seekable file or an Archive."""

    protocol = "vfar"
    root_marker = ""
    # fsspec caches instances by their arguments, and would keep serving an archive that has been replaced.
    cachable = False

    def __init__(
        self,
        fo: Path | Seekable | _archive.Archive,
        target_protocol: str | None = None,
        target_options: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if isinstance(fo, fsspec.core.OpenFile):
            fo = fo.open()
        source = self._source(fo, target_protocol, target_options or {}) if isinstance(fo, str) else fo
        self._archive = source if isinstance(source, _archive.Archive) else _archive.open(source)

    def _source(self, place: str, protocol: str | None, options: dict[str, Any]) -> str | Seekable:
        """Returns a path or URL if the library can read it directly, and otherwise an open fsspec file."""
        if protocol == "s3" and "://" not in place:
            place = f"s3://{place}"
        # If s3fs is installed it is preferred, because it may be configured with credentials of its own.
        is_for_s3fs = place.startswith("s3://") and importlib.util.find_spec("s3fs") is not None
        if not options and _archive.is_url(place) and "::" not in place and not is_for_s3fs:
            return place
        # Keep a reference, because some file systems close their files when they are garbage collected.
        if protocol is None:
            self._outer, path = url_to_fs(place, **options)
        else:
            self._outer = fsspec.filesystem(protocol, **options)
            path = self._outer._strip_protocol(place)
        if isinstance(self._outer, fsspec.get_filesystem_class("file")):
            return str(path)
        # The default block size for object stores would fetch many megabytes for every random read.
        file: Seekable = self._outer.open(path, "rb", block_size=1 << 20)
        return file

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._archive,)

    def __dask_tokenize__(self) -> str:
        return self._archive.identity

    def ukey(self, path: str) -> str:
        return hashlib.sha256(repr((self._archive.identity, self.info(path)["name"])).encode()).hexdigest()

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(one) for one in path]
        parts = os.fsdecode(path).removeprefix("vfar://").split("/")
        return "/".join(part for part in parts if part not in ("", "."))

    def _details(self, path: str, stat: "_Stat") -> dict[str, Any]:
        _, kind, size, mode, mtime, target, _ = stat
        details = {"name": path, "type": kind, "size": size, "mode": mode, "mtime": mtime}
        details["identity"] = self._archive.identity
        if kind == "link":
            details |= {"islink": True, "destination": os.fsdecode(target)}
            # A link to a file appears as that file. A link to a directory stays a link, so walks cannot loop.
            with suppress(FileNotFoundError, ValueError):
                details |= {"type": "file", "size": self._archive._handle.get().file(path).size}
        return details

    def info(self, path: str, **kwargs: Any) -> dict[str, Any]:
        path = self._strip_protocol(path)
        return self._details(path, self._archive._handle.get().stat(path))

    def ls(self, path: str, detail: bool = True, **kwargs: Any) -> list[dict[str, Any]] | list[str]:
        found = [self.info(path)]
        name = found[0]["name"]
        if (children := self._archive._handle.get().children(name)) is not None:
            found = [self._details(posixpath.join(name, stat[0]), stat) for stat in children]
        return found if detail else [details["name"] for details in found]

    def modified(self, path: str) -> datetime:
        return datetime.fromtimestamp(self.info(path)["mtime"], UTC)

    def cat_file(self, path: str, start: int | None = None, end: int | None = None, **kwargs: Any) -> bytes:
        file = self._archive._handle.get().file(self._strip_protocol(path))
        first, last, _ = slice(start, end).indices(file.size)
        return file.read(first, max(last - first, 0))

    def _open(self, path: str, mode: str = "rb", *args: Any, **kwargs: Any) -> io.BufferedReader:
        if mode != "rb":
            self._raise_read_only(path)
        file = self._archive.open(self._strip_protocol(path))
        # fsspec expects a `size` attribute, and `fs` keeps the file system alive while the file is open.
        vars(file).update(size=self.size(path), fs=self)
        return file

    def _raise_read_only(self, path: str, *args: Any, **kwargs: Any) -> None:
        raise OSError(errno.EROFS, "a vfar archive is read-only; vfar.pack writes one", path)

    # Some of fsspec's default implementations would do nothing and report success.
    mkdir = makedirs = rmdir = rm_file = cp_file = _raise_read_only
