"""The records of many files and archives as one sequence."""

import bisect
import glob
import hashlib
import itertools
import os
from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, SupportsIndex

from . import _archive, _native
from ._archive import Archive, as_list
from ._handle import Handle, Path
from ._sequence import Indexed
from ._shuffle import BUFFER, Shuffle

# The most archives that a data set keeps open.
MOST_OPEN = 32
# Iterating in order reads about so many bytes at a time.
STEP = 4 << 20

Unit = Literal["lines", "files", "csv"]


@dataclass(frozen=True, slots=True)
class Place:
    """Where a record comes from."""

    archive: str
    """The archive's path, or its URL without credentials."""
    name: str
    """The file in it."""
    line: int | None
    """The line that the record starts on, from 1; None if it is the whole file."""


class Dataset(Indexed):
    """Records as bytes, from `vfar.dataset`. It is indexed like `Lines`, pickles small and survives forks."""

    def __init__(self, handles: list[Handle], globs: list[str], unit: Unit) -> None:
        self._handles, self._globs, self._unit = handles, globs, unit
        # The numbers of the open archives, the last used last.
        self._open: OrderedDict[int, None] = OrderedDict()
        self._counted: tuple[list[_native.Records], list[int]] | None = None

    def _archive(self, part: int) -> _native.Archive:
        # Threads share this without a lock, which a fork could leave held.
        self._open.pop(part, None)
        self._open[part] = None
        with suppress(KeyError):
            while len(self._open) > MOST_OPEN:
                self._handles[self._open.popitem(last=False)[0]].opened = None
        return self._handles[part].get()

    @property
    def _parts(self) -> tuple[list[_native.Records], list[int]]:
        """Each archive's records, and how many come before each and after the last."""
        if self._counted is None:
            parts = [
                _native.Records(self._archive(part), self._globs, self._unit)
                for part in range(len(self._handles))
            ]
            self._counted = parts, [0, *itertools.accumulate(part.count for part in parts)]
        return self._counted

    def __len__(self) -> int:
        return self._parts[1][-1]

    def _lacks(self, number: int) -> str:
        return f"there is no record {number} among {len(self)}"

    def _find(self, number: int) -> tuple[int, int]:
        starts = self._parts[1]
        part = bisect.bisect_right(starts, number) - 1
        return part, number - starts[part]

    def _one(self, number: int) -> bytes:
        part, within = self._find(number)
        return self._parts[0][part].get(self._archive(part), within)

    def _many(self, numbers: Sequence[int]) -> list[bytes]:
        parts = self._parts[0]
        if len(parts) == 1:
            return parts[0].batch(self._archive(0), list(numbers))
        places: defaultdict[int, list[int]] = defaultdict(list)
        wanted: defaultdict[int, list[int]] = defaultdict(list)
        for place, (part, within) in enumerate(map(self._find, numbers)):
            places[part].append(place)
            wanted[part].append(within)
        records = [b""] * len(numbers)
        # Those that are open come first, so that they need not be opened again.
        order = sorted(wanted, key=lambda part: part not in self._open)
        for first in range(0, len(order), MOST_OPEN):
            archives = {part: self._archive(part) for part in order[first : first + MOST_OPEN]}
            for part, archive in archives.items():
                parts[part].announce(archive, wanted[part])
            for part, archive in archives.items():
                for place, record in zip(places[part], parts[part].batch(archive, wanted[part]), strict=True):
                    records[place] = record
        return records

    def __iter__(self) -> Iterator[bytes]:
        for number, part in enumerate(self._parts[0]):
            step = max(1, min(STEP * part.count // max(part.size, 1), STEP // 64))
            for start in range(0, part.count, step):
                yield from part.batch(
                    self._archive(number), list(range(start, min(start + step, part.count)))
                )

    def locate(self, index: SupportsIndex) -> Place:
        """The archive, the file and the line that a record comes from."""
        part, within = self._find(self._number(index))
        archive = self._archive(part)
        return Place(archive.name, *self._parts[0][part].locate(archive, within))

    def shuffled(
        self,
        seed: int,
        *,
        epoch: int = 0,
        rank: int = 0,
        world_size: int = 1,
        worker: int = 0,
        num_workers: int = 1,
        buffer: int = BUFFER,
        position: int = 0,
    ) -> Shuffle:
        """One worker's share of an epoch, read in shuffled blocks and mixed in a buffer of so many bytes.

        Over all ranks and workers each record comes exactly once, and the ranks' counts differ by at most 1.
        To go on after a stop, give the same arguments, and the iterator's `position`.
        """
        if not (0 <= rank < world_size and 0 <= worker < num_workers):
            raise ValueError("rank and worker count from 0, and must be below world_size and num_workers")
        if buffer < 1:
            raise ValueError("buffer must be at least 1")
        share = _split(_split(range(len(self)), rank, world_size), worker, num_workers)
        if not 0 <= position <= len(share):
            raise ValueError(f"position is {position}, but this worker has {len(share)} records")
        sizes = [(part.count, part.size) for part in self._parts[0]]
        return Shuffle(self, sizes, f"{seed} {epoch}", share, buffer, position)

    def __reduce__(self) -> tuple[object, ...]:
        return Dataset, (self._handles, self._globs, self._unit)

    def __repr__(self) -> str:
        what = repr(([handle.identity for handle in self._handles], self._globs))
        return f"<vfar.Dataset of {self._unit} in {hashlib.sha256(what.encode()).hexdigest()[:16]}>"


def _split(numbers: range, part: int, parts: int) -> range:
    return numbers[len(numbers) * part // parts : len(numbers) * (part + 1) // parts]


def dataset(
    sources: Path | Archive | Iterable[Path | Archive],
    globs: Path | Iterable[Path] = (),
    records: Unit = "lines",
) -> Dataset:
    """One sequence over the files that `globs` choose, or all files, in each of `sources` in turn.

    A source is an open archive, a URL, a path, or a pattern such as `shards/*.vfa`. A record is a line
    without its newline, a whole file, or a row of CSV without its end; each CSV file's header is left out.
    """
    many = [sources] if isinstance(sources, str | bytes | os.PathLike | Archive) else sources
    handles = [handle for source in many for handle in _handles(source)]
    if not handles:
        raise ValueError("there is no source")
    data = Dataset(handles, as_list(globs), records)
    parts = data._parts[0]
    for pattern, message in parts[0].unused:
        if all(pattern in dict(part.unused) for part in parts):
            raise FileNotFoundError(message)
    return data


def _handles(source: Path | Archive) -> list[Handle]:
    if isinstance(source, Archive):
        return [source._handle.copy()]
    path = os.fsdecode(source)
    found = [] if _archive.is_url(path) or os.path.lexists(path) else sorted(glob.glob(path))
    return [_archive.handle_for(one) for one in found or [path]]
