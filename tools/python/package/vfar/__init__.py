"""Read and write vfar archives of large text corpora.

    import vfar

    vfar.pack("corpus.vfa", ".", directory="corpus")
    lines = vfar.open("corpus.vfa").lines("train.jsonl")
    print(len(lines), lines[1000])

Paths such as ``vfar://train.jsonl::corpus.vfa`` work wherever fsspec is used, and
``vfar.dask`` packs and reads on a cluster.
"""

from ._archive import Archive, Match, open
from ._lines import Lines
from ._native import ArchiveError
from ._pack import PackWarning, pack

__all__ = ["Archive", "ArchiveError", "Lines", "Match", "PackWarning", "open", "pack"]
