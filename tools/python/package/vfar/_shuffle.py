"""An order for records that is nearly random, and reads whole blocks.

The records are cut into *regions*, which share a dictionary, and those into *runs* of a few blocks. Regions
are shuffled and taken a few at a time, their runs are shuffled, and the records of a buffer of runs are.
"""

import random
from collections.abc import Iterator, Sequence
from typing import Self, TypeVar

from ._sequence import Indexed

T = TypeVar("T")

BUFFER = 64 << 20
RUN = 256 << 10
RUNS_IN_REGION = 128
REGIONS_AT_ONCE = 16
# A small data set is cut more finely, so that each worker's share differs from epoch to epoch.
LEAST_RUNS = 1024
# What Python takes for a record besides its bytes.
OVERHEAD = 128

# Records in a row, how many of them make a run, and about how many bytes each takes.
Region = tuple[range, int, int]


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


def _runs(sizes: list[tuple[int, int]], key: str, share: range) -> Iterator[tuple[range, int]]:
    """The runs that fill the places `share` of an epoch, each with the weight of its records."""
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
                yield own, weight
            place += len(records)


def _buffers(runs: Iterator[tuple[range, int]], size: int) -> Iterator[list[range]]:
    held: list[range] = []
    room = size
    for records, weight in runs:
        held.append(records)
        room -= len(records) * weight
        if room <= 0:
            yield held
            held, room = [], size
    yield held


class Shuffle(Iterator[bytes]):
    """One worker's records for one epoch, from `Dataset.shuffled`. It pickles, with its position."""

    def __init__(
        self, data: Indexed, sizes: list[tuple[int, int]], key: str, share: range, buffer: int, position: int
    ) -> None:
        self._data, self._sizes, self._key, self._share, self._buffer = data, sizes, key, share, buffer
        self._position = position
        self._records: Iterator[bytes] | None = None

    @property
    def position(self) -> int:
        """How many records of the share have been given."""
        return self._position

    def _rest(self) -> Iterator[bytes]:
        start = 0
        for runs in _buffers(_runs(self._sizes, self._key, self._share), self._buffer):
            count = sum(map(len, runs))
            if start + count > self._position:
                numbers = [number for run in runs for number in run]
                mixed = _shuffle(numbers, f"{self._key} buffer {self._share.start + start}")
                yield from self._data._many(mixed[self._position - start :])
            start += count

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> bytes:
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
