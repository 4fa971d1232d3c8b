"""Read and write vfar archives of large text corpora.

    import vfar

    vfar.pack("corpus.vfa", ".", directory="corpus")
    lines = vfar.open("corpus.vfa").lines("train.jsonl")
    print(len(lines), lines[1000])

Paths such as ``vfar://train.jsonl::corpus.vfa`` work wherever fsspec is used, and
``vfar.dask`` packs and reads on a cluster.
"""

from . import _native
from ._archive import Archive, Match, Stat, open
from ._dataset import Dataset, Place, dataset
from ._lines import Lines, RecordWarning
from ._native import ArchiveError
from ._pack import PackWarning, index, pack
from ._shuffle import Shuffle
from ._writer import Changes, Writer

__version__: str = _native.VERSION

__all__ = [
    "Archive",
    "ArchiveError",
    "Changes",
    "Dataset",
    "Lines",
    "Match",
    "PackWarning",
    "Place",
    "RecordWarning",
    "Shuffle",
    "Stat",
    "Writer",
    "dataset",
    "index",
    "open",
    "pack",
]
