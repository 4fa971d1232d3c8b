"""Times random reads of records for the benchmark, checks the results, and prints one JSON object.

peers ARCHIVE PLAIN DIRECTORY   compare with bagz and ArrayRecord, whose files are written to DIRECTORY
far ARCHIVE URL NAME            read from a server that has the same archive
cold ARCHIVE NAME               read from disk, with an empty page cache
open ARCHIVE                    time opening a data set
"""

import json
import os
import random
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import vfar

ROUNDS = 7
BATCH = 256
BATCHES_IN_ROUND = 16

Figures = dict[str, float]
ReadBatch = Callable[[list[int]], list[bytes]]


def seconds(read: ReadBatch, numbers: list[int], expected: list[bytes]) -> float:
    started = time.perf_counter()
    found = read(numbers)
    took = time.perf_counter() - started
    if found != expected:
        sys.exit("wrong records")
    return took


def one_by_one(read: Callable[[int], bytes]) -> ReadBatch:
    return lambda numbers: list(map(read, numbers))


def with_bagz(records: list[bytes], path: Path) -> tuple[int, ReadBatch, ReadBatch]:
    import bagz
    import zstandard

    trained = zstandard.train_dictionary(110 << 10, list(records[:: len(records) // 3000 + 1]))
    # bagz accepts the dictionary only as a str, which keeps its content but drops its entropy tables.
    dictionary = trained.as_bytes().decode(errors="ignore")
    compression = bagz.CompressionZstd(3, dictionary)
    with bagz.Writer(path, bagz.Writer.Options(compression=compression)) as writer:
        for record in records:
            writer.write(record)
    # bagz's default of 100 threads is slower on a local disk.
    options = bagz.Reader.Options(compression=compression, max_parallelism=len(os.sched_getaffinity(0)))
    reader = bagz.Reader(path, options)
    return path.stat().st_size + len(dictionary), reader.read_indices, one_by_one(reader.__getitem__)


def with_array_record(records: list[bytes], path: Path) -> tuple[int, ReadBatch, ReadBatch]:
    from array_record.python.array_record_module import ArrayRecordReader, ArrayRecordWriter

    writer = ArrayRecordWriter(str(path), "group_size:1,zstd:3")
    for record in records:
        writer.write(record)
    writer.close()
    reader = ArrayRecordReader(str(path), "readahead_buffer_size:0")
    return path.stat().st_size, reader.read, one_by_one(lambda number: reader.read([number])[0])


def peers(archive: str, plain: str, directory: str) -> Figures:
    records = Path(plain).read_bytes().splitlines()
    data = vfar.dataset(archive)
    formats = {
        "vfar": (os.path.getsize(archive), data.__getitems__, one_by_one(data.__getitem__)),
        "bagz": with_bagz(records, Path(directory, "records.bagz")),
        "ArrayRecord": with_array_record(records, Path(directory, "records.array_record")),
    }
    figures = {f"{name} %": 100 * size / os.path.getsize(plain) for name, (size, _, _) in formats.items()}
    rng = random.Random(0)
    for _ in range(ROUNDS):
        batches = [rng.choices(range(len(records)), k=BATCH) for _ in range(BATCHES_IN_ROUND)]
        for name, (_, batch, each) in formats.items():
            for label, read in (f"{name} in a batch", batch), (f"{name} alone", each):
                took = sum(seconds(read, some, [records[number] for number in some]) for some in batches)
                micros = 1e6 * took / (BATCH * BATCHES_IN_ROUND)
                figures[label] = min(micros, figures.get(label, micros))
    return figures


def random_batches(archive: str, name: str) -> list[tuple[list[int], list[bytes]]]:
    """Draws two batches of line numbers for each round, and returns them with the expected lines."""
    lines = vfar.open(archive).lines(name)
    rng = random.Random(0)
    batches = [rng.choices(range(len(lines)), k=BATCH) for _ in range(2 * ROUNDS)]
    return [(numbers, [lines[number] for number in numbers]) for numbers in batches]


def reopened(source: str, name: str) -> vfar.Lines:
    """Opens the lines with an empty dictionary cache, as in a new process."""
    vfar._handle._dictionary_cache.cache_clear()
    return vfar.open(source).lines(name)


def far(archive: str, url: str, name: str) -> Figures:
    batches = random_batches(archive, name)
    first = []
    second = []
    while batches:
        time_batch = partial(seconds, reopened(url, name).__getitems__)
        first.append(time_batch(*batches.pop()))
        second.append(time_batch(*batches.pop()))
    return {"first": statistics.median(first), "second": statistics.median(second)}


def cold(archive: str, name: str) -> Figures:
    def from_disk() -> vfar.Lines:
        with open(archive, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return reopened(archive, name)

    batches = random_batches(archive, name)
    batch = []
    each = []
    while batches:
        batch.append(seconds(from_disk().__getitems__, *batches.pop()))
        each.append(seconds(one_by_one(from_disk().__getitem__), *batches.pop()))
    return {"batch": statistics.median(batch), "each": statistics.median(each)}


def opening(archive: str) -> Figures:
    started = time.perf_counter()
    vfar.dataset(archive)[0]
    return {"seconds": time.perf_counter() - started}


if __name__ == "__main__":
    jobs: dict[str, Callable[..., Figures]] = {"peers": peers, "far": far, "cold": cold, "open": opening}
    if len(sys.argv) < 3 or sys.argv[1] not in jobs:
        sys.exit(__doc__)
    print(json.dumps(jobs[sys.argv[1]](*sys.argv[2:])))
