"""Shuffles records into a nearly random order while still reading whole blocks.

The records are divided into *regions* of about 32 MiB, which need few dictionaries, and each region into
*runs* of about 256 KiB. Shuffling happens at three levels:

1. The regions are shuffled, and taken 16 at a time, so that their dictionaries stay in the cache.
2. The runs of those regions are shuffled.
3. Runs are read into a buffer until it is full, and the records in the buffer are shuffled.

This plan is made from the mean size of the records in each archive, so any position in it can be found
without reading anything. Before a buffer is read, the real sizes of its runs are looked up in the index. If
they are too large, the buffer is split.
"""

import random
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Self, TypeVar

from ._sequence import Record

if TYPE_CHECKING:
    from ._dataset import Dataset

T = TypeVar("T")

# The default size of the shuffle buffer, in bytes.
BUFFER = 64 << 20
# The size of a run in bytes. It covers several blocks, so few blocks are read by two runs.
RUN = 256 << 10
RUNS_IN_REGION = 128
REGIONS_AT_ONCE = 16
# A small data set gets shorter runs, so that each worker's share still differs from epoch to epoch.
MIN_RUNS = 1024
# The memory that Python needs for a record besides its bytes.
OVERHEAD = 128
# A buffer is split if its records need this many times the memory that their mean size suggested.
SIZE_TOLERANCE = 1.25
# A buffer is filled this many bytes at a time, since records exist twice while they are handed to Python.
READ_BYTES = 16 << 20

# Consecutive records, the number of records in each run, and the mean memory of a record.
Region = tuple[range, int, int]
# Consecutive records, and the bytes of memory that they need.
Run = tuple[range, int]


def _shuffle(items: Sequence[T], key: str) -> list[T]:
    """Shuffles reproducibly. Unlike `random.shuffle`, `random.random` is stable across Python versions."""
    draw = random.Random(key).random
    return sorted(items, key=lambda _: draw())


def _regions(sizes: list[tuple[int, int]]) -> list[Region]:
    """Divides the records into regions. `sizes` has the number of records and of bytes in each archive."""
    regions = []
    start = 0
    max_run_length = sum(count for count, _ in sizes) // MIN_RUNS
    for count, size in sizes:
        record_size = size // max(count, 1) + 1
        run = max(1, min(RUN // record_size, max_run_length))
        length = max(run, RUN * RUNS_IN_REGION // record_size)
        records = range(start, start + count)
        regions += [
            (records[at : at + length], run, record_size + OVERHEAD) for at in range(0, count, length)
        ]
        start += count
    return regions


def _runs(sizes: list[tuple[int, int]], key: str, share: range) -> Iterator[Run]:
    """Yields the runs at the positions `share` of an epoch, with their memory estimated from the mean."""
    regions = _shuffle(_regions(sizes), key)
    position = 0
    for first in range(0, len(regions), REGIONS_AT_ONCE):
        active = regions[first : first + REGIONS_AT_ONCE]
        count = sum(len(records) for records, _, _ in active)
        if position + count <= share.start or position >= share.stop:
            position += count
            continue
        runs = [
            (records[at : at + run], record_size)
            for records, run, record_size in active
            for at in range(0, len(records), run)
        ]
        for records, record_size in _shuffle(runs, f"{key} regions {first}"):
            if in_share := records[max(share.start - position, 0) : max(share.stop - position, 0)]:
                yield in_share, len(in_share) * record_size
            position += len(records)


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
    """One worker's records for one epoch, from `Dataset.shuffled`. A pickle of it keeps its position."""

    def __init__(
        self,
        data: "Dataset[Record]",
        sizes: list[tuple[int, int]],
        key: str,
        share: range,
        buffer: int,
        position: int,
    ) -> None:
        self._data = data
        self._sizes = sizes
        self._key = key
        self._share = share
        self._buffer = buffer
        self._position = position
        self._records: Iterator[Record] | None = None

    @property
    def position(self) -> int:
        """The number of records of this worker's share that have been yielded."""
        return self._position

    def _remaining(self) -> Iterator[Record]:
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
        records = self._records or self._remaining()
        self._records = None
        record = next(records)
        self._records = records
        self._position += 1
        return record

    def __length_hint__(self) -> int:
        return len(self._share) - self._position

    def __reduce__(self) -> tuple[object, ...]:
        return Shuffle, (self._data, self._sizes, self._key, self._share, self._buffer, self._position)
