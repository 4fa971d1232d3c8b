"""An order for records that is nearly random, and reads whole blocks.

The records are cut into *regions*, which share a dictionary, and those into *runs* of a few blocks. Regions
are shuffled and taken a few at a time, their runs are shuffled, and the records of a buffer of runs are.
"""

import random
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Self, TypeVar

from ._sequence import Record

if TYPE_CHECKING:
    from ._dataset import Dataset

T = TypeVar("T")

BUFFER = 64 << 20
RUN = 256 << 10
RUNS_IN_REGION = 128
REGIONS_AT_ONCE = 16
# A small data set is cut more finely, so that each worker's share differs from epoch to epoch.
LEAST_RUNS = 1024
# What Python takes for a record besides its bytes.
OVERHEAD = 128
# A buffer is split if its records need this many times the memory that their mean size suggested.
SIZE_TOLERANCE = 1.25
# A buffer is filled this many bytes at a time, since records exist twice while they are handed to Python.
READ_BYTES = 16 << 20

# Records in a row, how many of them make a run, and about how many bytes each takes.
Region = tuple[range, int, int]
# Consecutive records, and the bytes of memory that they need.
Run = tuple[range, int]


def _shuffle(items: Sequence[T], key: str) -> list[T]:
    """Of all that `random` offers, only this call gives the same in every release of Python."""
    draw = random.Random(key).random
    return sorted(items, key=lambda _: draw())


def _regions(sizes: list[tuple[int, int]]) -> list[Region]:
    regions, start = [], 0
    finest = sum(count for count, _ in sizes) // LEAST_RUNS
    for count, size in sizes:
        weight = size // max(count, 1) + 1
        run = max(1, min(RUN // weight, finest))
        length = max(run, RUN * RUNS_IN_REGION // weight)
        records = range(start, start + count)
        regions += [(records[at : at + length], run, weight + OVERHEAD) for at in range(0, count, length)]
        start += count
    return regions


def _runs(sizes: list[tuple[int, int]], key: str, share: range) -> Iterator[Run]:
    """The runs that fill the places `share` of an epoch. Their memory is estimated from the mean size."""
    regions, place = _shuffle(_regions(sizes), key), 0
    for first in range(0, len(regions), REGIONS_AT_ONCE):
        some = regions[first : first + REGIONS_AT_ONCE]
        count = sum(len(records) for records, _, _ in some)
        if place + count <= share.start or place >= share.stop:
            place += count
            continue
        runs = [
            (records[at : at + run], weight)
            for records, run, weight in some
            for at in range(0, len(records), run)
        ]
        for records, weight in _shuffle(runs, f"{key} regions {first}"):
            if own := records[max(share.start - place, 0) : max(share.stop - place, 0)]:
                yield own, len(own) * weight
            place += len(records)


def _groups(runs: Iterable[Run], size: int) -> Iterator[list[Run]]:
    """Groups consecutive runs. A group ends with the run that brings it to `size` bytes."""
    group: list[Run] = []
    total = 0
    for run in runs:
        group.append(run)
        total += run[1]
        if total >= size:
            yield group
            group = []
            total = 0
    if group:
        yield group


def _count(runs: list[Run]) -> int:
    return sum(len(records) for records, _ in runs)


def _memory(runs: list[Run]) -> int:
    return sum(memory for _, memory in runs)


def _numbers(runs: list[Run]) -> list[int]:
    return [number for records, _ in runs for number in records]


class Shuffle(Iterator[Record]):
    """One worker's records for one epoch, from `Dataset.shuffled`. It pickles, with its position."""

    def __init__(
        self,
        data: "Dataset[Record]",
        sizes: list[tuple[int, int]],
        key: str,
        share: range,
        buffer: int,
        position: int,
    ) -> None:
        self._data, self._sizes, self._key, self._share, self._buffer = data, sizes, key, share, buffer
        self._position = position
        self._records: Iterator[Record] | None = None

    @property
    def position(self) -> int:
        """How many records of the share have been given."""
        return self._position

    def _rest(self) -> Iterator[Record]:
        """Yields the records from the current position on. Earlier buffers are skipped without any reads."""
        start = 0
        for planned in _groups(_runs(self._sizes, self._key, self._share), self._buffer):
            if start + _count(planned) <= self._position:
                start += _count(planned)
                continue
            for runs in self._fit_to_buffer(planned, start):
                if start + _count(runs) > self._position:
                    yield from self._mix(runs, start)
                start += _count(runs)

    def _fit_to_buffer(self, planned: list[Run], start: int) -> Iterable[list[Run]]:
        """Looks up the real sizes of a planned buffer, and splits it into several if it is too large."""
        runs = [run for records, _ in planned for run in self._data._batches(records, RUN)]
        if _memory(runs) <= _memory(planned) * SIZE_TOLERANCE + RUN:
            return [runs]
        return _groups(_shuffle(runs, f"{self._key} split {self._share.start + start}"), self._buffer)

    def _mix(self, runs: list[Run], start: int) -> Iterator[Record]:
        """Reads the buffer that begins at position `start`, and yields the rest of it in shuffled order."""
        order = _shuffle(range(_count(runs)), f"{self._key} buffer {self._share.start + start}")
        numbers = _numbers(runs)
        records: list[bytes] = []
        for group in _groups(runs, READ_BYTES):
            records += self._data._read(_numbers(group))
        del order[: self._position - start]
        yield from self._data._parse_all(map(numbers.__getitem__, order), [records[index] for index in order])

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Record:
        # After an error, the next call tries again from the same position.
        records, self._records = self._records or self._rest(), None
        record = next(records)
        self._records = records
        self._position += 1
        return record

    def __length_hint__(self) -> int:
        return len(self._share) - self._position

    def __reduce__(self) -> tuple[object, ...]:
        return Shuffle, (self._data, self._sizes, self._key, self._share, self._buffer, self._position)
