"""`vfar.pack` and `vfar.index`, and the options that all the ways of writing share."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field

from . import _native
from ._archive import as_list
from ._handle import Path


class PackWarning(UserWarning):
    """An input was left out, or was not stored as intended. All the other inputs are in the archive."""


@dataclass(frozen=True)
class Job:
    """The inputs and options of a pack, in the form that the extension reads."""

    directory: str = "."
    inputs: list[str] = field(default_factory=list)
    level: int | None = None
    threads: int | None = None
    memory: int | None = None
    block_size: int | None = None
    exclude: list[str] = field(default_factory=list)
    latest_time: int | None = None
    dereference: bool = False
    force: bool = False
    index: bool = False
    decompress: bool = False
    dictionary: str | None = None

    def __post_init__(self) -> None:
        for name in ("level", "threads", "memory", "block_size"):
            if (getattr(self, name) or 0) < 0:
                raise ValueError(f"{name} cannot be negative")


def source_date_epoch() -> int | None:
    text = os.environ.get("SOURCE_DATE_EPOCH")
    try:
        return int(text) if text else None
    except ValueError:
        raise ValueError(f"SOURCE_DATE_EPOCH is {text!r}, not a number of seconds") from None


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, PackWarning, stacklevel=3)


def pack(
    output: Path,
    inputs: Path | Iterable[Path],
    *,
    directory: Path = ".",
    exclude: Path | Iterable[Path] = (),
    dereference: bool = False,
    decompress: bool = False,
    index: bool = False,
    level: int | None = None,
    block_size: int | None = None,
    memory: int | None = None,
    threads: int | None = None,
    force: bool = False,
) -> None:
    """Packs files and directories into a new archive, as `vfar pack` does with the same options.

    `inputs` are relative to `directory`, so `pack(output, ".", directory=d)` packs the contents of
    `d`. Sizes are in bytes. A PackWarning is issued for an input that is left out or is stored still
    compressed, and for a symbolic link that points outside the inputs.
    """
    job = Job(
        directory=os.fsdecode(directory),
        inputs=as_list(inputs),
        level=level,
        threads=threads,
        memory=memory,
        block_size=block_size,
        exclude=as_list(exclude),
        latest_time=source_date_epoch(),
        dereference=dereference,
        force=force,
        index=index,
        decompress=decompress,
    )
    warn(_native.pack(os.fsdecode(output), job))


def index(path: Path, *, memory: int | None = None, threads: int | None = None) -> None:
    """Adds a search index to an archive, or repairs the existing one, as `vfar index` does."""
    if not _native.index(os.fsdecode(path), Job(memory=memory, threads=threads)):
        warn([f"{os.fsdecode(path)}: some text is damaged, and is left out of the search index"])
