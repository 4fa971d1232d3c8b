"""Presents a file in an archive as a sequence of lines."""

import warnings
from collections.abc import Iterable, Iterator, Sequence

from . import _native
from ._file import open_file
from ._handle import Handle, Member
from ._sequence import Indexed

# Iteration reads this many bytes at a time.
ITERATION_BUFFER = 256 << 10


class RecordWarning(UserWarning):
    """A file may not give the lines or records that were intended. The message names it and says why."""


def warn_about_records(messages: Iterable[str | None]) -> None:
    """Issues a RecordWarning for each message, on behalf of the public function that calls this."""
    for message in filter(None, messages):
        warnings.warn(message, RecordWarning, stacklevel=3)


def split(text: bytes) -> list[bytes]:
    """Splits text into lines without their newlines. Unlike `splitlines`, it keeps carriage returns."""
    lines = text.split(b"\n")
    if not lines[-1]:
        lines.pop()
    return lines


class Lines(Indexed[bytes]):
    """The lines of a file, from `Archive.lines`: bytes without their newline, indexed from 0.

    `lines[i]` is one line; `lines[a:b]`, `lines[[i, j, k]]` and `lines[mask]` are lists. It is
    thread-safe, can be pickled, and works after a fork, so it can be used as a map-style data set.
    """

    def __init__(self, handle: Handle, name: str) -> None:
        self._lines = Member(handle, name, _native.Archive.lines)
        self._file = Member(handle, name, _native.Archive.file)
        self._count = self._lines.get().count

    def __len__(self) -> int:
        return self._count

    def _out_of_range_message(self, number: int) -> str:
        return f"{self._lines.name}: there is no line {number} among {self._count}"

    def _get_one(self, number: int) -> bytes:
        return self._lines.get().get(number)

    def _get_many(self, numbers: Sequence[int]) -> list[bytes]:
        if not isinstance(numbers, range) or numbers.step != 1 or not numbers:
            return self._lines.get().batch(list(numbers))
        start, stop = self._lines.get().byte_range(numbers.start, numbers.stop)
        return split(self._file.get().read_in_order(start, stop - start))

    def __iter__(self) -> Iterator[bytes]:
        with open_file(self._file.handle, self._file.name, ITERATION_BUFFER) as file:
            while text := file.read1():
                yield from split(text if text.endswith(b"\n") else text + file.readline())

    def __reduce__(self) -> tuple[object, ...]:
        return Lines, (self._file.handle, self._file.name)

    def __repr__(self) -> str:
        return f"<vfar.Lines: {self._count} of {self._file.name!r} in {self._file.handle.identity[:16]}>"
