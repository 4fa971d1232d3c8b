"""Packing and reading on a Dask cluster, whose workers see the same files as the client."""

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

# Repeats are found only within a part, and a lost part is done again.
_PART_SIZES = (32 << 20, 1 << 30)
_PARTS_A_THREAD = 2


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
    """Does what `vfar.pack` does, on the cluster of `client` or of the current client.

    One worker trains a dictionary, all pack parts of about `part_size` bytes with it, and this
    process merges them. The parts wait in a temporary directory beside `output`.
    """
    if part_size is not None and part_size < 1:
        raise ValueError("part_size must be at least 1")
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
    least, most = _PART_SIZES if part_size is None else (part_size, part_size)
    threads = sum(cluster.nthreads().values())
    parts, messages = _native.plan(output, job, least, most, _PARTS_A_THREAD * threads)
    # A task that runs again replaces what its first run wrote.
    job = replace(job, force=True)
    with tempfile.TemporaryDirectory(
        ".parts", "vfar.", os.path.dirname(output), ignore_cleanup_errors=True
    ) as scratch:
        # Those who may write beside the output may write here, as workers can be another user.
        with suppress(OSError):
            os.chmod(scratch, os.stat(os.path.dirname(output)).st_mode & 0o7777)
        paths = [os.path.join(scratch, f"{number}.vfa") for number in range(len(parts))]
        # The only part gets the dictionary that one machine would give it, or none.
        dictionary = cluster.submit(_train, _Opaque(job), scratch, pure=False) if len(parts) > 1 else None
        shared = _Opaque(replace(job, inputs=[], threads=1 if len(parts) > 1 else None))
        tasks = [
            cluster.submit(_pack_part, path, shared, _Opaque(part), dictionary, pure=False)
            for path, part in zip(paths, parts, strict=True)
        ]
        try:
            messages += [message for some in cluster.gather(tasks) for message in some]
        finally:
            cluster.cancel(tasks)
        if not _native.merge(output, paths, force):
            messages.append(f"{output}: the new file cannot be given the old one's owner and permissions")
    warn(dict.fromkeys(messages))


class _Opaque:
    """Keeps Dask from searching a long list of names for the keys of other tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _train(job: _Opaque, scratch: str) -> str | None:
    path = os.path.join(scratch, "dictionary.vfa")
    try:
        _native.train(path, job.value)
    except ValueError:
        # The plan has checked the options, so the inputs hold nothing that compresses.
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
    """A bag of the lines of all files, or of those that `globs` choose, in order.

    Lines are bytes without their newline. A partition holds about `partition_size` bytes of text and
    starts where a block starts, so only a line that runs over its end is decoded twice.
    Files are selected and checked as by `vfar.dataset`, which also explains `strict`.
    """
    if partition_size < 1:
        raise ValueError("partition_size must be at least 1")
    handle = (source if isinstance(source, Archive) else _archive.open(source))._handle
    files, messages = handle.get().text_files(as_list(globs), strict)
    warn_about_records(messages)
    partitions = _partitions(handle.get(), files, partition_size)
    read = delayed(_read_partition, pure=False)
    bag: dask.bag.Bag = dask.bag.from_delayed([read(handle, _Opaque(pieces)) for pieces in partitions])
    return bag


def _partitions(
    archive: _native.Archive, files: list[tuple[str, int]], size: int
) -> Iterator[list[tuple[str, int, int]]]:
    """Each partition, as ranges of files."""
    pieces: list[tuple[str, int, int]] = []
    room = size
    for name, end in files:
        start = 0
        while end - start > room and (cut := archive.file(name).next_block(start + max(room, 0))) < end:
            yield pieces + [(name, start, cut)] * (cut > start)
            pieces, room, start = [], size, cut
        pieces.append((name, start, end))
        room -= end - start
    yield pieces


def _read_partition(handle: Handle, pieces: _Opaque) -> list[bytes]:
    """A range owns the line after each of its newlines, and a file's first range its first line."""
    lines = []
    for name, start, end in pieces.value:
        with open_file(handle, name, 4096) as file:
            file.seek(start)
            text = file.read(end - start)
            if start > 0:
                _, newline, text = text.partition(b"\n")
                if not newline:
                    continue
            lines += split(text + file.readline())
    return lines
