"""The decoded form of an archive, and the reader that goes through it frame by frame using the journal."""

from dataclasses import dataclass, field
from itertools import islice

from . import frames
from .blake3 import blake3
from .blocks import Text
from .dictionaries import BYTES, LAYER, Dictionary, join_shards, read_dictionary, shard_counts
from .entries import Inode, Journal
from .fields import Fields, Truncated, need
from .frames import Frame, committed_part, frames_between
from .keys import check_key_index


@dataclass
class Archive:
    tree: dict[bytes, Inode] = field(default_factory=dict)
    text: Text = field(default_factory=Text)
    dictionaries: list[Dictionary] = field(default_factory=lambda: [BYTES])
    keys: list[tuple[int, int]] = field(default_factory=list)  # The extents that have a key index.
    tiers: int = 0  # Set only if the archive was read through its index.
    groups: list[tuple[int, int]] = field(default_factory=list)  # Each search index group's units and filters.

    def set_tree(self, root: Inode) -> None:
        self.tree = root.walk()
        need(all(sum(i.extent) <= self.text.length for i in self.tree.values()), "extents inside the text")

    def add_keys(self, frame: Frame) -> None:
        """Validates a keys frame, and records its extent (section 6.2)."""
        fields = Fields(frame.payload)
        start = fields.varint()
        length = fields.varint()
        check_key_index(fields, length)
        self.keys.append((start, length))


def read_end(frame: Frame) -> tuple[int, int]:
    """Returns the version and the root's offset from an end frame (section 7.1)."""
    fields = Fields(frame.payload)
    version = frames.read_version(fields)
    need(frame.end - frame.offset == frames.END_FRAME[version], "an end frame of its version's length")
    return version, fields.uint(8)


def through_journal(data: bytes) -> Archive:
    """Reads the archive sequentially, as from a pipe, and ignores the index."""
    data = committed_part(data)
    archive = Archive()
    journal = Journal()
    last = None
    digest_from = frames.HEADER
    stream = frames_between(data, frames.HEADER, len(data))
    for frame in stream:
        if frame.kind == frames.SHARD:
            run = [frame, *islice(stream, sum(shard_counts(frame)) - 1)]
            archive.dictionaries.append(
                read_dictionary(join_shards(run, len(archive.dictionaries)), archive.dictionaries)
            )
        elif frame.kind == frames.BLOCK:
            used = archive.text.add(frame.payload, archive.dictionaries).head.dictionary
            layers = [number for number, known in enumerate(archive.dictionaries) if known.kind == LAYER]
            need(used not in layers[:-1], "a block to use no layer but the last")
        elif frame.kind == frames.JOURNAL:
            journal.replay(Fields(frame.payload))
        elif frame.kind == frames.KEYS:
            archive.add_keys(frame)
        elif frame.kind == frames.END:
            need(frame.end == len(data) or any(data[16:24]), "nothing after the end frame")
            if read_end(frame)[0] > 1:
                need(frame.payload[16:] == blake3(data[digest_from : frame.offset]), "the digest to match")
                digest_from = frame.offset
        last = frame.kind
    if last != frames.END:
        raise Truncated("there is no end frame")
    archive.set_tree(journal.root)
    return archive
