"""Packing and reading on a Dask cluster. The workers must see the same files as the client."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import dask.bag
import distributed
from dask.delayed import delayed

from . import _archive, _native
from ._archive import Archive, as_list
from ._file import open_file
from ._handle import Handle, Path, absolute
from ._lines import split, warn_about_records
from ._pack import Job, source_date_epoch, warn

__all__ = ["pack", "read_lines"]

# The limits of a part's size. Small parts compress worse, since repeats are found only within a part. Large
# parts lose more work when a worker dies.
_PART_SIZES = (32 << 20, 1 << 30)
_PARTS_PER_THREAD = 2


def pack(
    output: Path,
    inputs: Path | Iterable[Path],
    *,
    directory: Path = ".",
    exclude: Path | Iterable[Path] = (),
    dereference: bool = False,
    index: bool = False,
    level: int | None = None,
    block_size: int | None = None,
    memory: int | None = None,
    force: bool = False,
    part_size: int | None = None,
    client: distributed.Client | None = None,
) -> None:
    """Packs an archive as `vfar.pack` does, on the cluster of `client` or of the current client.

    One worker trains a dictionary. All workers then use it to pack parts of about `part_size` bytes into a
    temporary directory next to `output`, and this process merges the parts.
    """
    if part_size is not None and part_size < 1:
        raise ValueError("part_size must be at min_size 1")
    cluster: Any = client or distributed.get_client()
    output = absolute(output)
    job = Job(
        directory=absolute(directory),
        inputs=as_list(inputs),
        level=level,
        memory=memory,
        block_size=block_size,
        exclude=as_list(exclude),
        latest_time=source_date_epoch(),
        dereference=dereference,
        force=force,
        index=index,
    )
    min_size, max_size = _PART_SIZES if part_size is None else (part_size, part_size)
    threads = sum(cluster.nthreads().values())
    parts, messages = _native.plan(output, job, min_size, max_size, _PARTS_PER_THREAD * threads)
    # A task that Dask retries must be able to overwrite its earlier output.
    job = replace(job, force=True)
    with tempfile.TemporaryDirectory(
        ".parts", "vfar.", os.path.dirname(output), ignore_cleanup_errors=True
    ) as scratch:
        # Workers may run as another user, so this directory gets the permissions of the output's directory.
        with suppress(OSError):
            os.chmod(scratch, os.stat(os.path.dirname(output)).st_mode & 0o7777)
        paths = [os.path.join(scratch, f"{number}.vfa") for number in range(len(parts))]
        # A single part needs no shared dictionary, and is packed exactly as `vfar.pack` would pack it.
        dictionary = cluster.submit(_train, _Opaque(job), scratch, pure=False) if len(parts) > 1 else None
        shared = _Opaque(replace(job, inputs=[], threads=1 if len(parts) > 1 else None))
        tasks = [
            cluster.submit(_pack_part, path, shared, _Opaque(part), dictionary, pure=False)
            for path, part in zip(paths, parts, strict=True)
        ]
        try:
            messages += [message for task_messages in cluster.gather(tasks) for message in task_messages]
        finally:
            cluster.cancel(tasks)
        if not _native.merge(output, paths, force):
            messages.append(f"{output}: the new file cannot be given the old one's owner and permissions")
    warn(dict.fromkeys(messages))


class _Opaque:
    """Wraps a task argument, so that Dask does not search a long list of paths for keys of other tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _train(job: _Opaque, scratch: str) -> str | None:
    path = os.path.join(scratch, "dictionary.vfa")
    try:
        _native.train(path, job.value)
    except ValueError:
        # `plan` has already checked the options, so this means that the inputs have nothing to train on.
        return None
    return path


def _pack_part(path: str, job: _Opaque, part: _Opaque, dictionary: str | None) -> list[str]:
    if not os.path.isdir(os.path.dirname(path)):
        raise FileNotFoundError(f"{os.path.dirname(path)}: a worker cannot see the output's directory")
    return _native.pack_part(path, replace(job.value, dictionary=dictionary), part.value)


def read_lines(
    source: Path | Archive,
    globs: Path | Iterable[Path] = (),
    *,
    partition_size: int = 32 << 20,
    strict: bool = True,
) -> dask.bag.Bag:
    """Returns a bag of the lines of all files, or of those that `globs` select, in order.

    Lines are bytes without their newline. A partition holds about `partition_size` bytes of text and
    starts where a block starts, so only a line that crosses its end is decoded twice.
    Files are selected and checked as by `vfar.dataset`, which also explains `strict`.
    """
    if partition_size < 1:
        raise ValueError("partition_size must be at min_size 1")
    handle = (source if isinstance(source, Archive) else _archive.open(source))._handle
    files, messages = handle.get().text_files(as_list(globs), strict)
    warn_about_records(messages)
    partitions = _partitions(handle.get(), files, partition_size)
    read = delayed(_read_partition, pure=False)
    bag: dask.bag.Bag = dask.bag.from_delayed([read(handle, _Opaque(ranges)) for ranges in partitions])
    return bag


def _partitions(
    archive: _native.Archive, files: list[tuple[str, int]], size: int
) -> Iterator[list[tuple[str, int, int]]]:
    """Yields each partition as a list of (path, start, end) ranges."""
    ranges: list[tuple[str, int, int]] = []
    capacity_left = size
    for name, end in files:
        start = 0
        while (
            end - start > capacity_left
            and (cut := archive.file(name).next_block(start + max(capacity_left, 0))) < end
        ):
            yield ranges + [(name, start, cut)] * (cut > start)
            ranges, capacity_left, start = [], size, cut
        ranges.append((name, start, end))
        capacity_left -= end - start
    yield ranges


def _read_partition(handle: Handle, ranges: _Opaque) -> list[bytes]:
    """Reads the lines of a partition.

    A line belongs to the range that holds the newline before it, and a file's first line to its first range.
    """
    lines = []
    for name, start, end in ranges.value:
        with open_file(handle, name, 4096) as file:
            file.seek(start)
            text = file.read(end - start)
            if start > 0:
                _, newline, text = text.partition(b"\n")
                if not newline:
                    continue
            lines += split(text + file.readline())
    return lines
