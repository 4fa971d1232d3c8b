"""Reads and validates the pages of one tier (sections 7.3 to 7.5)."""

from collections import Counter
from dataclasses import dataclass

from . import frames
from .archive import Archive
from .blake3 import blake3
from .blocks import read_head
from .entries import Columns, Inode, components
from .fields import Fields, bit_field, ceil_div, need
from .frames import Frame, frames_between
from .hashes import MIN_LENGTH_FOR_START_KEY, content_hash, key


class IndexPayload(Fields):
    """Reads the payload of a root or a block page, and follows its places to the frames that they refer to."""

    def __init__(self, archive: bytes, frame: Frame, start: int = 0) -> None:
        super().__init__(frame.payload)
        self.archive = archive
        self.limit = frame.offset
        self.previous = 0
        self.start = start
        self.page_ends = dict[int, int]()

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
        need(frame.offset >= self.page_ends.get(kind, self.start), "pages in order")
        self.page_ends[kind] = frame.end
        return frame


def read_block_page(root: IndexPayload, archive: Archive) -> None:
    """Reads the next block page that the root lists, and decodes its blocks (section 7.3)."""
    page = IndexPayload(root.archive, root.page(frames.BLOCK_PAGE))
    heads = []
    for _ in range(root.varint(1024, "a page's blocks")):
        heads.append(read_head(page, archive.text.length))
        block = archive.text.add(page.frame(frames.BLOCK).payload, archive.dictionaries)
        need((block.head, block.rules) == (heads[-1], page.varint()), "the index to agree with its block")
    page.end()
    sums = sum(head.length for head in heads), sum(head.newlines for head in heads)
    need(heads and sums == (root.varint(), root.varint()), "a page that adds up to what the root says")


@dataclass
class Row:
    parent: int
    name: bytes
    inode: Inode
    links: int  # 0 for a tombstone, which hides an entry of a lower tier.
    children: range
    below: tuple[int, int] | None = None
    has_hash: bool = False


def read_hash(hashes: Fields, extent: tuple[int, int], archive: Archive) -> None:
    need(sum(extent) <= archive.text.length, "extents inside the text")
    need(hashes.take(16) == content_hash(archive.text, *extent), "a file's hash to match")
    if extent[1] >= MIN_LENGTH_FOR_START_KEY:
        need(key(hashes.take(4)) == key(blake3(archive.text.read(extent[0], 4096))), "a file's start key to match")


def read_entry_page(root: IndexPayload, version: int, rows: list[Row], archive: Archive) -> None:
    """Reads the next entry page that the root lists, and appends its entries to `rows` (section 7.4)."""
    payload = Fields(root.page(frames.ENTRY_PAGE).payload)
    columns = Columns(payload)
    fields = columns.fields
    parent = 0
    children_end = 0
    count = root.varint(1024, "a page's entries")
    start = len(rows)
    need(count, "an entry in a page")
    for number in range(start, start + count):
        parent += fields.varint(max(number - 1, 0) - parent, "the delta of a parent")
        name = columns.names.name()
        meta = columns.meta()
        columns.spend(len(name))
        row = Row(parent, name, Inode(meta), fields.varint(), range(0))
        if meta.kind == "directory":
            first = children_end + fields.varint(2**32, "the delta of a first child")
            children_end = first + fields.varint(2**32, "the count from a first child")
            need(first > number, "a directory's children after it")
            row.children = range(first, children_end)
            if version > 1 and (tier := fields.varint()):
                row.below = tier - 1, fields.varint()
        else:
            back = fields.varint(max(number - 1, 0), "the distance to a first link")
            row.inode.extent = columns.extent(meta)
            row.has_hash = version > 1 and row.inode.extent[1] > 0 and fields.varint(1, "a hash flag") == 1
            if row.has_hash:
                read_hash(payload, row.inode.extent, archive)
            if back:
                inode = rows[number - back].inode
                need((inode.meta, inode.extent) == (meta, row.inode.extent), "hard links that agree")
                row.inode = inode
        rows.append(row)
    columns.end()
    payload.end()
    bound = root.string() if version > 1 else rows[start].name
    if start > 1 and rows[start - 1].parent == rows[start].parent and rows[start - 1].name < rows[start].name:
        need(rows[start - 1].name < bound <= rows[start].name, "a bound between two names")


def read_hash_page(root: IndexPayload, entries: int) -> list[tuple[int, int]]:
    """Reads the next hash page that the root lists, and returns its (key, entry number) rows (section 7.5)."""
    page = Fields(root.page(frames.HASH_PAGE).payload)
    count = root.varint(1024, "a page's keys")
    first = root.varint(2**30 - 1)
    shift = page.varint(15, "a page's shift")
    highs = page.numbers(count, gaps=True)
    width = shift + (entries - 1).bit_length()
    packed = page.take(ceil_div(count * width, 8))
    page.end()
    fields = (divmod(bit_field(packed, i * width, width), 1 << shift) for i in range(count))
    rows = [(first + (high << shift) + low, number) for high, (number, low) in zip(highs, fields, strict=True)]
    need(rows and rows[0][0] == first, "a page that starts with its first key")
    return rows


def check_tree(rows: list[Row], is_lowest: bool) -> None:
    """Checks that the entries of one tier form a valid tree."""
    need(rows and (rows[0].parent, rows[0].name, rows[0].inode.meta.kind) == (0, b"", "directory"), "a root")
    for number, row in enumerate(rows[1:], 1):
        need(number in rows[row.parent].children, "an entry among its parent's children")
        need(components(row.name) == [row.name], "a name of one component")
        need(number == rows[row.parent].children.start or row.name > rows[number - 1].name, "names in ascending order")
    names = Counter(row.inode for row in rows)
    children = Counter(row.parent for row in rows[1:])
    for number, row in enumerate(rows):
        need(children[number] == row.children.stop - row.children.start, "children that name their parent")
        hides = not is_lowest and (row.links, row.inode.meta.kind, row.inode.extent) == (0, "file", (0, 0))
        need(hides or row.inode.meta.kind == "directory" or row.links == names[row.inode], "correct link counts")
