"""The reader that goes through an archive using its index (section 7)."""

from dataclasses import dataclass

from . import frames
from .archive import Archive, read_end, through_journal
from .blake3 import blake3
from .dictionaries import join_shards, read_dictionary, read_dictionary_header
from .entries import Inode, components
from .fields import Fields, Truncated, need
from .filters import read_filter_page
from .frames import Frame, committed_part, frame_at
from .hashes import keys_of
from .pages import IndexPayload, Row, check_tree, read_block_page, read_entry_page, read_hash_page

ROOT_KINDS = {1: frames.ROOT, 2: frames.TIER}  # By version.


@dataclass
class Tier:
    rows: list[Row]
    totals: tuple[int, int, int]  # Files, their bytes, and entries.


def find_root(data: bytes) -> Frame:
    """Returns the top tier's root frame, which the end frame points to (section 7.1)."""
    offsets = (len(data) - length for length in reversed(frames.END_FRAME.values()))
    starts = frames.SYNC + bytes([frames.END])
    offset = next((at for at in offsets if at >= frames.HEADER and data.startswith(starts, at)), None)
    if offset is None:
        raise Truncated("there is no end frame")
    end = frame_at(data, offset)
    version, at = read_end(end)
    need(end.end == len(data), "nothing after the end frame")
    need(version == frames.read_version(Fields(data[8:16])), "the header and the end frame of one version")
    need(at < offset, "the root before the end frame")
    root = frame_at(data, at)
    need(root.kind == ROOT_KINDS[version] and root.end == offset, "the root before the end frame")
    return root


def lower_roots(data: bytes, frame: Frame) -> list[Frame]:
    """Returns the roots of the lower tiers, from a root's sixth list. Those tiers must be read first."""
    if frame.kind == frames.ROOT:
        return []
    root = IndexPayload(data, frame)
    counts = [root.varint() for _ in range(9)][2:8]
    need(counts[5] < 32, "at most 32 tiers")
    # Skip the first five lists. Each tuple counts the fixed bytes, varints and strings that follow an item's place.
    for count, (size, varints, strings) in zip(
        counts, [(33, 2, 0), (0, 3, 0), (0, 1, 1), (0, 2, 0), (0, 2, 0)], strict=False
    ):
        for _ in range(count):
            root.previous += root.signed() + root.varint()
            root.take(size), [root.varint() for _ in range(varints)], [root.string() for _ in range(strings)]
    runs = [root.run() for _ in range(counts[5])]
    need(all(len(run) == 1 and run[0].kind in ROOT_KINDS.values() for run in runs), "roots as the lower tiers")
    return [run[0] for run in runs]


def read_tier(data: bytes, frame: Frame, below: list[Frame], archive: Archive) -> Tier:
    """Reads and validates everything that one root lists (section 7.2)."""
    need(lower_roots(data, frame) == below, "tiers that agree on those below them")
    root = IndexPayload(data, frame, below[-1].end if below else 0)
    version = 1 + (frame.kind == frames.TIER)
    files = root.varint()
    size = root.varint()
    limit = min(2**21, frame.offset // 17)
    dictionaries, block_pages, entry_pages, keys = (root.varint(limit, "a list's length") for _ in range(4))
    hash_pages, tiers, entries = (root.varint() for _ in range(3)) if version > 1 else (0, 0, 0)
    for _ in range(dictionaries):
        contents = join_shards(root.run(), len(archive.dictionaries))
        need(root.take(32) == blake3(contents), "a dictionary's hash to match")
        need(
            read_dictionary_header(root) == read_dictionary_header(Fields(contents)),
            "the root to repeat the dictionary header",
        )
        archive.dictionaries.append(read_dictionary(contents, archive.dictionaries))
    for _ in range(block_pages):
        read_block_page(root, archive)
    rows: list[Row] = []
    for _ in range(entry_pages):
        read_entry_page(root, version, rows, archive)
    earlier_keys = len(archive.keys)
    for _ in range(keys):
        archive.add_keys(root.frame(frames.KEYS))
        need(archive.keys[-1] == (root.varint(), root.varint()), "keys that repeat their extents")
    need(
        archive.keys[earlier_keys:] == sorted(set(archive.keys[earlier_keys:])),
        "keys in ascending order of their extents",
    )
    check_tree(rows, not below)
    if version == 1:
        root.end()
        return Tier(rows, (files, size, len(rows)))
    listed = [row for _ in range(hash_pages) for row in read_hash_page(root, len(rows))]
    wanted = [
        (key, number)
        for number, row in enumerate(rows)
        for key in keys_of(archive.text, row.inode.extent, row.has_hash)
    ]
    need(listed == sorted(wanted), "hash pages that list every file")
    for _ in range(tiers):
        root.run()
    for _ in range(root.varint(limit, "a list's length") if root.left() else 0):
        read_filter_page(root, archive)
    root.end()
    return Tier(rows, (files, size, entries))


def merged_tree(tiers: list[Tier]) -> Inode:
    """Combines the tiers into the visible tree (section 7.6). An entry is identified by (tier, entry number)."""
    top = len(tiers) - 1
    directories = [[(top, 0)]]
    while below := tiers[directories[0][-1][0]].rows[0].below:
        need(below[0] < directories[0][-1][0] and below[1] == 0, "the root to continue in a lower root")
        directories[0].append(below)
    for chain in directories:
        by_name: dict[bytes, list[tuple[int, int]]] = {}
        for tier, number in chain:
            for child in tiers[tier].rows[number].children:
                by_name.setdefault(tiers[tier].rows[child].name, []).append((tier, child))
        directory = tiers[chain[0][0]].rows[chain[0][1]]
        for name, positions in sorted(by_name.items()):
            rows = [tiers[tier].rows[number] for tier, number in positions]
            kept = next(i for i, row in enumerate([*rows, None]) if row is None or row.below is None) + 1
            need(
                [row.below for row in rows[: kept - 1]] == positions[1:kept],
                "a directory to continue in the next one of the same name",
            )
            if rows[0].inode.meta.kind == "directory":
                need(
                    rows[kept - 1].inode.meta.kind == "directory",
                    "a directory to continue in the next one of the same name",
                )
                directories.append(positions[:kept])
            if rows[0].links or rows[0].inode.meta.kind == "directory":
                directory.inode.children[name] = rows[0].inode
        inner = sum(child.meta.kind == "directory" for child in directory.inode.children.values())
        need(directory.links == 2 + inner, "correct link counts")
    return tiers[top].rows[0].inode


def through_index(data: bytes) -> Archive:
    """Reads the archive through its index, without reading any journal frame."""
    data = committed_part(data)
    archive = Archive()
    top = find_root(data)
    roots = [*lower_roots(data, top), top]
    tiers = [read_tier(data, root, roots[:number], archive) for number, root in enumerate(roots)]
    archive.set_tree(merged_tree(tiers))
    archive.tiers = len(tiers)
    for path in archive.tree:
        components(path)
    files = [inode for inode in archive.tree.values() if inode.meta.kind == "file"]
    size = min(sum(inode.extent[1] for inode in set(files)), 2**64 - 1)
    need(tiers[-1].totals == (len(files), size, len(archive.tree)), "correct totals in the root")
    return archive


def through_both(data: bytes) -> Archive:
    """Reads the archive through both the journal and the index, and checks that the results agree."""

    def summary(archive: Archive) -> object:
        first: dict[Inode, bytes] = {}
        tree = [(path, i.meta, i.extent, first.setdefault(i, path)) for path, i in archive.tree.items()]
        return tree, archive.text.blocks, [dictionary.phrases for dictionary in archive.dictionaries]

    journal = through_journal(data)
    index = through_index(data)
    need(summary(journal) == summary(index), "the index to agree with the journal")
    return index
