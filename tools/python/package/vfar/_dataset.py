"""The records of many files and archives as one sequence."""

import bisect
import csv
import glob
import hashlib
import itertools
import json
import os
from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, SupportsIndex, cast, overload

from . import _archive, _native
from ._archive import Archive, as_list
from ._handle import Handle, Path
from ._lines import warn_about_records
from ._sequence import Indexed, Record
from ._shuffle import BUFFER, Shuffle

# A data set keeps at most this many archives open, so that it cannot run out of file descriptors.
MAX_OPEN_ARCHIVES = 32
# Iteration reads this many bytes of records at a time.
BATCH_BYTES = 4 << 20

RecordFormat = Literal["lines", "jsonl", "files", "csv"]


@dataclass(frozen=True, slots=True)
class Place:
    """Where a record comes from."""

    archive: str
    """The archive's path, or its URL without credentials."""
    name: str
    """The path of the file in the archive."""
    line: int | None
    """The line on which the record starts, counting from 1, or None if the record is a whole file."""


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `dataset`, in the form that the extension reads."""

    delimiter: int | None = None
    header: bool = True
    quoting: bool = True
    strict: bool = True


DEFAULT_OPTIONS = Options()


class Dataset(Indexed[Record]):
    """A sequence of records, from `vfar.dataset`.

    It is indexed like `Lines`. It is thread-safe, can be pickled, and works after a fork.
    """

    def __init__(
        self,
        handles: list[Handle],
        globs: list[str],
        record_format: RecordFormat,
        options: Options = DEFAULT_OPTIONS,
        scanned_files: list[list[int]] | None = None,
    ) -> None:
        self._handles = handles
        self._globs = globs
        self._format = record_format
        self._options = options
        # For each archive, the JSON Lines files that have blank lines. A pickle carries this list, so that a
        # worker process does not have to scan the other files again.
        self._scanned_files = scanned_files
        # The numbers of the open archives, in LRU order.
        self._open: OrderedDict[int, None] = OrderedDict()
        self._counted: tuple[list[_native.Records], list[int]] | None = None

    def _archive(self, part: int) -> _native.Archive:
        """Returns an open archive, and closes the least recently used ones if too many are open."""
        # There is deliberately no lock here, because a fork could leave it held forever.
        self._open.pop(part, None)
        self._open[part] = None
        with suppress(KeyError):
            while len(self._open) > MAX_OPEN_ARCHIVES:
                self._handles[self._open.popitem(last=False)[0]].opened = None
        return self._handles[part].get()

    @property
    def _parts(self) -> tuple[list[_native.Records], list[int]]:
        """The records of each archive, and the number of its first record, followed by the total."""
        if self._counted is None:
            parts = [self._count_records(part) for part in range(len(self._handles))]
            if self._format == "jsonl":
                self._scanned_files = [part.scanned_files for part in parts]
            self._counted = parts, [0, *itertools.accumulate(part.count for part in parts)]
        return self._counted

    def _count_records(self, part: int) -> _native.Records:
        scanned = None if self._scanned_files is None else self._scanned_files[part]
        return _native.Records(self._archive(part), self._globs, self._format, self._options, scanned)

    def __len__(self) -> int:
        return self._parts[1][-1]

    @property
    def header(self) -> list[str] | None:
        """The column names of the CSV files, or None if no header was read."""
        names, _, _ = _native.Records.common_columns(self._parts[0])
        return None if names is None else [name.decode(errors="surrogateescape") for name in names]

    @property
    def delimiter(self) -> str | None:
        """The delimiter of the CSV files, or None if none was given or found."""
        _, delimiter, _ = _native.Records.common_columns(self._parts[0])
        return None if delimiter is None else chr(delimiter)

    def _out_of_range_message(self, number: int) -> str:
        return f"there is no record {number} among {len(self)}"

    def _find(self, number: int) -> tuple[int, int]:
        """Returns the number of the archive that holds a record, and the record's number within it."""
        starts = self._parts[1]
        part = bisect.bisect_right(starts, number) - 1
        return part, number - starts[part]

    def _get_one(self, number: int) -> Record:
        part, within = self._find(number)
        return self._parse(number, self._parts[0][part].get(self._archive(part), within))

    def _get_many(self, numbers: Sequence[int]) -> list[Record]:
        return list(self._parse_all(numbers, self._read(numbers)))

    def _parse(self, number: int, record: bytes) -> Record:
        """Turns the bytes of a record into what the caller gets: a parsed object for JSON Lines."""
        if self._format != "jsonl":
            return cast(Record, record)
        try:
            return cast(Record, json.loads(record.decode("utf-8-sig")))
        except (ValueError, RecursionError) as error:
            cause = (
                f"{error.msg} (column {error.colno})" if isinstance(error, json.JSONDecodeError) else error
            )
            place = self.locate(number)
            raise ValueError(
                f"{place.archive}: {place.name}: line {place.line}: invalid JSON: {cause}"
            ) from None

    def _parse_all(self, numbers: Iterable[int], records: list[bytes]) -> Iterable[Record]:
        """Parses records lazily, since parsed JSON takes several times the memory of its text."""
        return map(self._parse, numbers, records) if self._format == "jsonl" else cast(list[Record], records)

    def _read(self, numbers: Sequence[int]) -> list[bytes]:
        """Reads the bytes of these records, with one batch for each archive."""
        parts = self._parts[0]
        if len(parts) == 1:
            return parts[0].batch(self._archive(0), list(numbers))
        places: defaultdict[int, list[int]] = defaultdict(list)
        wanted: defaultdict[int, list[int]] = defaultdict(list)
        for place, (part, within) in enumerate(map(self._find, numbers)):
            places[part].append(place)
            wanted[part].append(within)
        records = [b""] * len(numbers)
        # Archives that are already open come first, so that they are not evicted and opened again.
        order = sorted(wanted, key=lambda part: part not in self._open)
        for first in range(0, len(order), MAX_OPEN_ARCHIVES):
            archives = {part: self._archive(part) for part in order[first : first + MAX_OPEN_ARCHIVES]}
            for part, archive in archives.items():
                parts[part].prefetch(archive, wanted[part])
            for part, archive in archives.items():
                for place, record in zip(places[part], parts[part].batch(archive, wanted[part]), strict=True):
                    records[place] = record
        return records

    def _batches(self, numbers: range, budget: int) -> Iterator[tuple[range, int]]:
        """Cuts a range of records into batches of at most `budget` bytes, or of one larger record.

        Yields each batch with the memory that it needs. No batch spans two archives.
        """
        parts, starts = self._parts
        while numbers:
            part, start = self._find(numbers.start)
            stop = min(numbers.stop - starts[part], parts[part].count)
            end, memory = parts[part].next_batch(self._archive(part), start, stop, budget)
            yield numbers[: end - start], memory
            numbers = numbers[end - start :]

    def __iter__(self) -> Iterator[Record]:
        for numbers, _ in self._batches(range(len(self)), BATCH_BYTES):
            part, start = self._find(numbers.start)
            within = list(range(start, start + len(numbers)))
            yield from self._parse_all(numbers, self._parts[0][part].batch(self._archive(part), within))

    def locate(self, index: SupportsIndex) -> Place:
        """Returns the archive, the file and the line that a record comes from."""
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
    ) -> Shuffle[Record]:
        """Iterates over one worker's share of an epoch, in a random order that needs few reads.

        Runs of consecutive records are read in random order, and shuffled in a buffer of `buffer` bytes.
        Over all ranks and workers each record appears exactly once, and the ranks' counts differ by at
        most 1. To resume, pass the same arguments and the iterator's `position`.
        """
        if not (0 <= rank < world_size and 0 <= worker < num_workers):
            raise ValueError("rank and worker count from 0, and must be below world_size and num_workers")
        if buffer < 1:
            raise ValueError("buffer must be at least 1")
        share = _share(_share(range(len(self)), rank, world_size), worker, num_workers)
        if not 0 <= position <= len(share):
            raise ValueError(f"position is {position}, but this worker has {len(share)} records")
        sizes = [(part.count, part.size) for part in self._parts[0]]
        return Shuffle(self, sizes, f"{seed} {epoch}", share, buffer, position)

    def __reduce__(self) -> tuple[object, ...]:
        return Dataset, (self._handles, self._globs, self._format, self._options, self._scanned_files)

    def __repr__(self) -> str:
        # Grain and other libraries use this as a cache key, so it covers all that decides the records.
        what = repr(([handle.identity for handle in self._handles], self._globs))
        if self._options != DEFAULT_OPTIONS:
            what += repr(self._options)
        return f"<vfar.Dataset of {self._format} in {hashlib.sha256(what.encode()).hexdigest()[:16]}>"


def _share(numbers: range, part: int, parts: int) -> range:
    return numbers[len(numbers) * part // parts : len(numbers) * (part + 1) // parts]


Sources = Path | Archive | Iterable[Path | Archive]


@overload
def dataset(
    sources: Sources,
    globs: Path | Iterable[Path] = (),
    records: Literal["lines", "files", "csv"] = "lines",
    *,
    delimiter: str | bytes | None = None,
    header: bool | None = True,
    quoting: bool | int = True,
    strict: bool = True,
) -> Dataset[bytes]: ...
@overload
def dataset(
    sources: Sources, globs: Path | Iterable[Path] = (), records: RecordFormat = ..., *, strict: bool = True
) -> Dataset[Any]: ...
def dataset(
    sources: Sources,
    globs: Path | Iterable[Path] = (),
    records: RecordFormat = "lines",
    *,
    delimiter: str | bytes | None = None,
    header: bool | None = True,
    quoting: bool | int = True,
    strict: bool = True,
) -> Dataset[Any]:
    """Returns the records of the files that `globs` select, or of all files, in each of `sources` in turn.

    A source is an open archive, a URL, a path, or a pattern such as `shards/*.vfa`. `records` is one of:

    - "lines": each line as bytes, without its newline.
    - "jsonl": each line that is not blank, parsed with `json.loads`.
    - "csv": each row as bytes, without its line ending. The first row of each file is its header, unless
      `header` is False. The `delimiter` is detected unless it is given. With `quoting=False` or
      `csv.QUOTE_NONE`, quotes are ordinary text.
    - "files": each file as bytes.

    Except with "files", a file that is compressed, binary or UTF-16 raises ValueError, and so do CSV files
    with different headers. With `strict=False` these give a RecordWarning, as lesser problems always do.
    """
    options = Options(_delimiter_byte(delimiter), _has_header(header), _uses_quotes(quoting), bool(strict))
    if records != "csv" and options != Options(strict=options.strict):
        raise ValueError('delimiter, header and quoting need records="csv"')
    many = [sources] if isinstance(sources, str | bytes | os.PathLike | Archive) else sources
    handles = [handle for source in many for handle in _handles(source)]
    if not handles:
        raise ValueError("no source was given")
    data: Dataset[Any] = Dataset(handles, as_list(globs), records, options)
    parts = data._parts[0]
    for pattern, message in parts[0].unmatched:
        if all(pattern in dict(part.unmatched) for part in parts):
            raise FileNotFoundError(message)
    _, _, mismatches = _native.Records.common_columns(parts)
    if mismatches and strict:
        raise ValueError(mismatches[0])
    warn_about_records([message for part in parts for message in part.warnings] + mismatches)
    return data


def _delimiter_byte(delimiter: str | bytes | None) -> int | None:
    if delimiter is None:
        return None
    if not isinstance(delimiter, str | bytes) or len(delimiter) != 1 or not delimiter.isascii():
        raise ValueError(f"delimiter is {delimiter!r}, but it must be one ASCII character")
    return ord(delimiter)


def _has_header(header: bool | None) -> bool:
    # In pandas, `header=0` means that there is a header, so a number must not pass for False.
    if header is not None and not isinstance(header, bool):
        raise TypeError(f"header is {header!r}, but it must be True or False")
    return bool(header)


def _uses_quotes(quoting: bool | int) -> bool:
    # `csv.QUOTE_MINIMAL` is 0, so the constants cannot be treated as truth values.
    if isinstance(quoting, bool):
        return quoting
    if quoting not in [value for name, value in vars(csv).items() if name.startswith("QUOTE_")]:
        raise ValueError(f"quoting is {quoting!r}, but it must be True, False or a csv.QUOTE_* constant")
    return quoting != csv.QUOTE_NONE


def _handles(source: Path | Archive) -> list[Handle]:
    if isinstance(source, Archive):
        return [source._handle.copy()]
    path = os.fsdecode(source)
    found = [] if _archive.is_url(path) or os.path.lexists(path) else sorted(glob.glob(path))
    return [_archive.handle_for(one) for one in found or [path]]
