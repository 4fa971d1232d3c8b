"""The two ways through an archive: frame by frame with the journal, and section 7's index."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import islice

from . import frames
from .blake3 import blake3
from .blocks import Text, read_head
from .dictionaries import BYTES, Dictionary, join_shards, read_dictionary, read_preface, shard_counts
from .entries import Columns, Inode, Journal, components
from .fields import Fields, Truncated, need
from .frames import Frame, committed_part, frame_at, frames_between
from .keys import check_key_index


@dataclass
class Archive:
    tree: dict[bytes, Inode] = field(default_factory=dict)
    text: Text = field(default_factory=Text)
    dictionaries: list[Dictionary] = field(default_factory=lambda: [BYTES])
    keys: list[tuple[int, int]] = field(default_factory=list)  # The extents that have a key index.

    def set_tree(self, root: Inode) -> None:
        self.tree = root.walk()
        need(all(sum(i.extent) <= self.text.length for i in self.tree.values()), "extents inside the text")

    def add_keys(self, frame: Frame) -> None:
        """Section 6.2."""
        fields = Fields(frame.payload)
        start, length = fields.varint(), fields.varint()
        check_key_index(fields, length)
        self.keys.append((start, length))


def through_journal(data: bytes) -> Archive:
    """Reads as from a pipe, passing over the index."""
    data = committed_part(data)
    archive, journal, last = Archive(), Journal(), None
    stream = frames_between(data, frames.HEADER, len(data))
    for frame in stream:
        if frame.kind == frames.SHARD:
            run = [frame, *islice(stream, sum(shard_counts(frame)) - 1)]
            archive.dictionaries.append(read_dictionary(join_shards(run, len(archive.dictionaries))))
        elif frame.kind == frames.BLOCK:
            archive.text.add(frame.payload, archive.dictionaries)
        elif frame.kind == frames.JOURNAL:
            journal.replay(Fields(frame.payload))
        elif frame.kind == frames.KEYS:
            archive.add_keys(frame)
        elif frame.kind == frames.END:
            need(frame.end == len(data) or any(data[16:24]), "nothing after the end frame")
        last = frame.kind
    if last != frames.END:
        raise Truncated("there is no end frame")
    archive.set_tree(journal.root)
    return archive


class Places(Fields):
    """A payload of the index, whose fields can be places."""

    def __init__(self, archive: bytes, frame: Frame) -> None:
        super().__init__(frame.payload)
        self.archive, self.limit, self.previous = archive, frame.offset, 0
        self.page_ends: dict[int, int] = {}

    def run(self) -> list[Frame]:
        offset = self.previous + self.signed()
        self.previous = offset + self.varint()
        need(offset >= frames.HEADER and self.previous <= self.limit, "a place before the frame that names it")
        return list(frames_between(self.archive, offset, self.previous))

    def frame(self, kind: int) -> Frame:
        run = self.run()
        need([frame.kind for frame in run] == [kind], f"one frame of kind {kind} in its place")
        return run[0]

    def page(self, kind: int) -> Frame:
        frame = self.frame(kind)
        need(frame.offset >= self.page_ends.get(kind, 0), "pages in order")
        self.page_ends[kind] = frame.end
        return frame


def find_root(data: bytes) -> Frame:
    """Section 7.1."""
    offset = len(data) - frames.END_FRAME
    if offset < frames.HEADER or not data.startswith(frames.SYNC + bytes([frames.END]), offset):
        raise Truncated("there is no end frame")
    fields = Fields(frame_at(data, offset).payload)
    frames.check_version(fields)
    at = fields.uint(8)
    need(at < offset, "the root before the end frame")
    root = frame_at(data, at)
    need(root.kind == frames.ROOT and root.end == offset, "the root before the end frame")
    return root


def read_block_page(root: Places, archive: Archive) -> None:
    """Section 7.3."""
    page = Places(root.archive, root.page(frames.BLOCK_PAGE))
    heads = []
    for _ in range(root.varint(1024, "a page's blocks")):
        heads.append(read_head(page, archive.text.length))
        own = archive.text.add(page.frame(frames.BLOCK).payload, archive.dictionaries)
        need((own.head, own.rules) == (heads[-1], page.varint()), "the index to agree with its block")
    page.end()
    sums = sum(head.length for head in heads), sum(head.newlines for head in heads)
    need(heads and sums == (root.varint(), root.varint()), "a page that adds up to what the root says")


@dataclass
class Row:
    parent: int
    name: bytes
    inode: Inode
    links: int
    children: range


def read_entry_page(root: Places, rows: list[Row]) -> None:
    """Section 7.4."""
    columns = Columns(Fields(root.page(frames.ENTRY_PAGE).payload))
    fields, parent, children_end = columns.fields, 0, 0
    count = root.varint(1024, "a page's entries")
    need(count, "an entry in a page")
    for number in range(len(rows), len(rows) + count):
        parent += fields.varint(max(number - 1, 0) - parent, "the step to a parent")
        name, meta = columns.names.name(), columns.meta()
        columns.spend(len(name))
        row = Row(parent, name, Inode(meta), fields.varint(), range(0))
        if meta.kind == "folder":
            first = children_end + fields.varint(2**32, "the step to a first child")
            children_end = first + fields.varint(2**32, "the step from a first child")
            need(first > number, "a folder's children after it")
            row.children = range(first, children_end)
        else:
            back = fields.varint(max(number - 1, 0), "the step to a first link")
            row.inode.extent = columns.extent(meta)
            if back:
                inode = rows[number - back].inode
                need((inode.meta, inode.extent) == (meta, row.inode.extent), "hard links that agree")
                row.inode = inode
        rows.append(row)
    columns.end()


def build_tree(rows: list[Row]) -> Inode:
    need(rows and (rows[0].parent, rows[0].name, rows[0].inode.meta.kind) == (0, b"", "folder"), "a root")
    for number, row in enumerate(rows[1:], 1):
        need(number in rows[row.parent].children, "an entry among its parent's")
        siblings = rows[row.parent].inode.children
        need(components(row.name) == [row.name], "a name of one component")
        need(row.name > next(reversed(siblings), b""), "names in ascending order")
        siblings[row.name] = row.inode
    names = Counter(row.inode for row in rows)
    for row in rows:
        children = row.inode.children.values()
        need(len(children) == row.children.stop - row.children.start, "children that name their parent")
        folders = sum(child.meta.kind == "folder" for child in children)
        need(row.links == (2 + folders if row.inode.meta.kind == "folder" else names[row.inode]), "true links")
    return rows[0].inode


def through_index(data: bytes) -> Archive:
    """Section 7.2: reads what the root names, and no journal frame."""
    data = committed_part(data)
    archive, root = Archive(), Places(data, find_root(data))
    totals = root.varint(), root.varint()
    most = min(2**21, root.limit // 17)
    dictionaries, block_pages, entry_pages, keys = (root.varint(most, "a list's length") for _ in range(4))
    for number in range(1, dictionaries + 1):
        contents = join_shards(root.run(), number)
        need(root.take(32) == blake3(contents), "a dictionary's hash to hold")
        need(read_preface(root) == read_preface(Fields(contents)), "the root to repeat a preface")
        archive.dictionaries.append(read_dictionary(contents))
    for _ in range(block_pages):
        read_block_page(root, archive)
    rows: list[Row] = []
    for _ in range(entry_pages):
        read_entry_page(root, rows)
    for _ in range(keys):
        archive.add_keys(root.frame(frames.KEYS))
        need(archive.keys[-1] == (root.varint(), root.varint()), "keys that repeat their extents")
    need(archive.keys == sorted(set(archive.keys)), "keys in ascending order of their extents")
    root.end()
    archive.set_tree(build_tree(rows))
    for path in archive.tree:
        components(path)
    files = [inode for inode in archive.tree.values() if inode.meta.kind == "file"]
    size = min(sum(inode.extent[1] for inode in set(files)), 2**64 - 1)
    need(totals == (len(files), size), "true totals in the root")
    return archive


def both_ways(data: bytes) -> Archive:
    """Checks everything, and that the journal and the index say the same."""

    def summary(archive: Archive) -> object:
        first: dict[Inode, bytes] = {}
        tree = [(path, i.meta, i.extent, first.setdefault(i, path)) for path, i in archive.tree.items()]
        return tree, archive.text.blocks, [dictionary.phrases for dictionary in archive.dictionaries]

    journal, index = through_journal(data), through_index(data)
    need(summary(journal) == summary(index), "the index to agree with the journal")
    return index
