"""A file of an archive as a sequence of lines."""

import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import SupportsIndex, overload

from . import _native
from ._file import open_file
from ._handle import Handle, Member


def split(text: bytes) -> list[bytes]:
    """Whole lines without their newlines. Unlike splitlines, it takes a carriage return for text."""
    lines = text.split(b"\n")
    if not lines[-1]:
        lines.pop()
    return lines


class Lines(Sequence[bytes]):
    """The lines of a file, from `Archive.lines`: bytes without their newline, indexed from 0.

    `lines[i]` is one line; `lines[a:b]` and `lines[[i, j, k]]` are lists. Threads can share it, and
    it pickles and survives a fork, so it serves as a map-style data set.
    """

    def __init__(self, handle: Handle, name: str) -> None:
        self._lines = Member(handle, name, _native.Archive.lines)
        self._file = Member(handle, name, _native.Archive.file)
        self._count = self._lines.get().count

    def __len__(self) -> int:
        return self._count

    def _number(self, index: SupportsIndex) -> int:
        number = operator.index(index)
        if not -self._count <= number < self._count:
            raise IndexError(f"{self._lines.name}: there is no line {number} among {self._count}")
        return number % self._count

    @overload
    def __getitem__(self, index: SupportsIndex) -> bytes: ...
    @overload
    def __getitem__(self, index: slice | Iterable[SupportsIndex]) -> list[bytes]: ...
    def __getitem__(self, index: SupportsIndex | slice | Iterable[SupportsIndex]) -> bytes | list[bytes]:
        if isinstance(index, int):
            return self._lines.get().get(self._number(index))
        if isinstance(index, slice):
            return self._slice(range(self._count)[index])
        # Arrays and tensors claim to be both a number and a collection; their `ndim` tells.
        if (
            isinstance(index, Iterable)
            and getattr(index, "ndim", 1) != 0
            and not isinstance(index, str | bytes)
        ):
            return self.__getitems__(index)
        return self._lines.get().get(self._number(index))  # type: ignore[arg-type]

    def __getitems__(self, indices: Iterable[SupportsIndex]) -> list[bytes]:
        """The batch look-up, under the name that PyTorch's DataLoader calls."""
        return self._lines.get().batch([self._number(index) for index in indices])

    def _slice(self, numbers: range) -> list[bytes]:
        if numbers.step != 1 or not numbers:
            return self._lines.get().batch(list(numbers))
        start, stop = self._lines.get().byte_range(numbers.start, numbers.stop)
        return split(self._file.get().read(start, stop - start))

    def __iter__(self) -> Iterator[bytes]:
        with open_file(self._file.handle, self._file.name, 256 << 10) as file:
            while text := file.read1():
                yield from split(text if text.endswith(b"\n") else text + file.readline())

    def __reduce__(self) -> tuple[object, ...]:
        return Lines, (self._file.handle, self._file.name)

    def __repr__(self) -> str:
        return f"<vfar.Lines: {self._count} of {self._file.name!r}>"
