"""Sections 7.3 to 7.5: the pages of one tier."""

from collections import Counter
from dataclasses import dataclass

from . import frames
from .archive import Archive
from .blake3 import blake3
from .blocks import read_head
from .entries import Columns, Inode, components
from .fields import Fields, bit_field, ceil_div, need
from .frames import Frame, frames_between
from .hashes import WITH_START, content_hash, key


class Places(Fields):
    """A payload of the index, whose fields can be places."""

    def __init__(self, archive: bytes, frame: Frame, start: int = 0) -> None:
        super().__init__(frame.payload)
        self.archive, self.limit, self.previous = archive, frame.offset, 0
        self.start, self.page_ends = start, dict[int, int]()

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
    links: int  # 0 if it hides an entry.
    children: range
    below: tuple[int, int] | None = None
    has_hash: bool = False


def read_hash(hashes: Fields, extent: tuple[int, int], archive: Archive) -> None:
    need(sum(extent) <= archive.text.length, "extents inside the text")
    need(hashes.take(16) == content_hash(archive.text, *extent), "a file's hash to hold")
    if extent[1] >= WITH_START:
        need(key(hashes.take(4)) == key(blake3(archive.text.read(extent[0], 4096))), "a file's start key to hold")


def read_entry_page(root: Places, version: int, rows: list[Row], archive: Archive) -> None:
    """Section 7.4."""
    payload = Fields(root.page(frames.ENTRY_PAGE).payload)
    columns = Columns(payload)
    fields, parent, children_end = columns.fields, 0, 0
    count, start = root.varint(1024, "a page's entries"), len(rows)
    need(count, "an entry in a page")
    for number in range(start, start + count):
        parent += fields.varint(max(number - 1, 0) - parent, "the step to a parent")
        name, meta = columns.names.name(), columns.meta()
        columns.spend(len(name))
        row = Row(parent, name, Inode(meta), fields.varint(), range(0))
        if meta.kind == "folder":
            first = children_end + fields.varint(2**32, "the step to a first child")
            children_end = first + fields.varint(2**32, "the step from a first child")
            need(first > number, "a folder's children after it")
            row.children = range(first, children_end)
            if version > 1 and (tier := fields.varint()):
                row.below = tier - 1, fields.varint()
        else:
            back = fields.varint(max(number - 1, 0), "the step to a first link")
            row.inode.extent = columns.extent(meta)
            row.has_hash = version > 1 and row.inode.extent[1] > 0 and fields.varint(1, "a count of hashes") == 1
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


def read_hash_page(root: Places, entries: int) -> list[tuple[int, int]]:
    """Section 7.5."""
    page = Fields(root.page(frames.HASH_PAGE).payload)
    count, first = root.varint(1024, "a page's keys"), root.varint(2**30 - 1)
    shift = page.varint(15, "a page's shift")
    highs, width = page.numbers(count, gaps=True), shift + (entries - 1).bit_length()
    packed = page.take(ceil_div(count * width, 8))
    page.end()
    fields = (divmod(bit_field(packed, i * width, width), 1 << shift) for i in range(count))
    rows = [(first + (high << shift) + low, number) for high, (number, low) in zip(highs, fields, strict=True)]
    need(rows and rows[0][0] == first, "a page that starts with its first key")
    return rows


def check_tree(rows: list[Row], is_lowest: bool) -> None:
    """The rules that hold within one tier."""
    need(rows and (rows[0].parent, rows[0].name, rows[0].inode.meta.kind) == (0, b"", "folder"), "a root")
    for number, row in enumerate(rows[1:], 1):
        need(number in rows[row.parent].children, "an entry among its parent's")
        need(components(row.name) == [row.name], "a name of one component")
        need(number == rows[row.parent].children.start or row.name > rows[number - 1].name, "names in ascending order")
    names, children = Counter(row.inode for row in rows), Counter(row.parent for row in rows[1:])
    for number, row in enumerate(rows):
        need(children[number] == row.children.stop - row.children.start, "children that name their parent")
        hides = not is_lowest and (row.links, row.inode.meta.kind, row.inode.extent) == (0, "file", (0, 0))
        need(hides or row.inode.meta.kind == "folder" or row.links == names[row.inode], "true links")
