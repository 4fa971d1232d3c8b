"""A file of an archive as a Python file."""

import io
import operator
import os
from typing import TYPE_CHECKING

from . import _native
from ._handle import Handle, Member

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

# A read costs in proportion to its length, so this is small enough for scattered reads.
BUFFER = 16 << 10


class _Raw(io.RawIOBase):
    mode = "rb"

    def __init__(self, handle: Handle, name: str) -> None:
        self.name = name
        self._file = Member(handle, name, _native.Archive.file)
        self._size = self._file.get().size
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        bases = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        if whence not in bases:
            raise ValueError(f"whence is {whence}; it must be 0, 1 or 2")
        position = bases[whence] + operator.index(offset)
        if position < 0:
            raise ValueError(f"{self.name}: cannot seek to {position}, before the start")
        self._position = position
        return position

    def _take(self, length: int) -> bytes:
        data = self._file.get().read(self._position, length)
        self._position += len(data)
        return data

    def readall(self) -> bytes:
        return self._take(self._size)

    def readinto(self, buffer: "WriteableBuffer", /) -> int:
        view = memoryview(buffer).cast("B")
        data = self._take(min(len(view), 1 << 20))
        view[: len(data)] = data
        return len(data)


def open_file(handle: Handle, name: str, buffer: int = BUFFER) -> io.BufferedReader:
    return io.BufferedReader(_Raw(handle, name), buffer)
