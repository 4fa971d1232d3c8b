"""Presents a file in an archive as a Python file object."""

import io
import operator
import os
from typing import TYPE_CHECKING

from . import _native
from ._handle import Handle, Member

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

# The time of a read grows with its length, so a small buffer keeps random reads fast.
BUFFER = 16 << 10
# `readinto` copies through a temporary bytes object of at most this size.
MAX_READINTO = 1 << 20


class _RawFile(io.RawIOBase):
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

    def _read_and_advance(self, length: int) -> bytes:
        data = self._file.get().read_in_order(self._position, length)
        self._position += len(data)
        return data

    def readall(self) -> bytes:
        return self._read_and_advance(self._size)

    def readinto(self, buffer: "WriteableBuffer", /) -> int:
        view = memoryview(buffer).cast("B")
        data = self._read_and_advance(min(len(view), MAX_READINTO))
        view[: len(data)] = data
        return len(data)


def open_file(handle: Handle, name: str, buffer: int = BUFFER) -> io.BufferedReader:
    return io.BufferedReader(_RawFile(handle, name), buffer)
