"""Decodes entries, and replays the journal (section 6)."""

from dataclasses import dataclass, field

from .fields import MIB, Damaged, Fields, need

KINDS = ["file", "directory", "symlink", "fifo", "char", "block", "socket"]
ENTRY, LINK, OPEN, CLOSE, ABANDON, REMOVE = range(6)


@dataclass(frozen=True)
class Meta:
    kind: str = "directory"
    mode: int = 0o755
    uid: int = 0
    gid: int = 0
    time: tuple[int, int] = (0, 0)
    xattrs: tuple[tuple[bytes, bytes], ...] = ()
    target: bytes = b""
    device: tuple[int, int] = (0, 0)


@dataclass(eq=False)
class Inode:
    """An entry's metadata and contents, which all of its hard links share."""

    meta: Meta
    extent: tuple[int, int] = (0, 0)
    children: dict[bytes, "Inode"] = field(default_factory=dict)

    def walk(self) -> dict[bytes, "Inode"]:
        """Returns this entry and all its descendants by path, with parents before their children."""
        found = [(b"", self)]
        for path, inode in found:
            found += [(path + b"/" + name if path else name, child) for name, child in inode.children.items()]
        return dict(sorted(found, key=lambda item: item[0]))


def components(path: bytes) -> list[bytes]:
    parts = path.split(b"/") if path else []
    need(len(path) <= 65535 and len(parts) <= 1024, "a path within its limits")
    need(all(part not in (b"", b".", b"..") and len(part) <= 4096 for part in parts), "valid path components")
    return parts


class Columns:
    """The four columns of a journal frame or an entry page, with the previous values that deltas are relative to."""

    def __init__(self, payload: Fields) -> None:
        self.names, self.fields, self.times, self.sizes = (Fields(payload.column(4 * MIB)) for _ in range(4))
        self.seconds = self.nanoseconds = self.extent_end = self.spent = 0

    def end(self) -> None:
        for column in self.names, self.fields, self.times, self.sizes:
            column.end()

    def spend(self, size: int) -> None:
        self.spent += size
        need(self.spent <= 4 * MIB, "a frame's paths, targets and attributes within 4 MiB")

    def meta(self) -> Meta:
        fields = self.fields
        kind = KINDS[fields.varint(6, "a kind")]
        mode = fields.varint(0o7777, "a mode")
        uid = fields.varint(2**32 - 1, "a uid")
        gid = fields.varint(2**32 - 1, "a gid")
        xattrs = tuple((fields.string(), fields.string()) for _ in range(fields.varint()))
        names = [name for name, _ in xattrs]
        need(names == sorted(set(names)) and all(n and 0 not in n for n in names), "attributes in order")
        size = sum(len(name) + len(value) + 32 for name, value in xattrs)
        need(size <= MIB, "an entry's attributes within 1 MiB")
        target = b""
        device = (0, 0)
        if kind == "symlink":
            target = self.names.name()
            need(1 <= len(target) <= 65535, "a target within its limits")
        if kind in ("char", "block"):
            device = fields.varint(2**32 - 1, "a major"), fields.varint(2**32 - 1, "a minor")
        self.spend(size + len(target))
        self.seconds = (self.seconds + self.times.signed() + 2**63) % 2**64 - 2**63
        self.nanoseconds += self.times.signed()
        need(0 <= self.nanoseconds < 10**9, "nanoseconds below a second")
        return Meta(kind, mode, uid, gid, (self.seconds, self.nanoseconds), xattrs, target, device)

    def extent(self, meta: Meta) -> tuple[int, int]:
        length = self.sizes.varint() if meta.kind == "file" else 0
        if length == 0:
            return 0, 0
        start = self.extent_end + self.fields.signed()
        self.extent_end = start + length
        need(start >= 0 and self.extent_end < 2**63, "an extent inside the text's size limit")
        return start, length


class Journal:
    """The directory tree that results from the journal events so far (section 6.1)."""

    def __init__(self) -> None:
        self.root = Inode(Meta())
        self.open: tuple[bytes, Meta, int] | None = None

    def find(self, path: bytes) -> Inode | None:
        inode = self.root
        for part in components(path):
            if part not in inode.children:
                return None
            inode = inode.children[part]
        return inode

    def put(self, path: bytes, inode: Inode) -> None:
        meta = inode.meta
        directory = self.root
        if not path:
            need(meta.kind == "directory", "the root to be a directory")
            directory.meta = meta
            return
        *ancestors, name = components(path)
        for part in ancestors:
            if part not in directory.children or directory.children[part].meta.kind != "directory":
                directory.children[part] = Inode(Meta(uid=meta.uid, gid=meta.gid, time=meta.time))
            directory = directory.children[part]
        if meta.kind == "directory" and name in directory.children:
            inode.children = directory.children[name].children
        directory.children[name] = inode

    def remove(self, path: bytes) -> None:
        need(path, "the root not to be removed")
        parent, _, name = path.rpartition(b"/")
        if directory := self.find(parent):
            directory.children.pop(name, None)

    def replay(self, payload: Fields) -> None:
        count = payload.varint(8192, "a frame's events")
        columns = Columns(payload)
        payload.end()
        fields = columns.fields
        path = b""
        for _ in range(count):
            tag = fields.varint(REMOVE, "an event's tag")
            if tag in (CLOSE, ABANDON):
                if tag == CLOSE:
                    self.close(fields.varint(), fields.varint())
                self.open = None
                continue
            path = path[: fields.varint(len(path), "a shared prefix")] + columns.names.name()
            columns.spend(len(path))
            components(path)
            if tag == REMOVE:
                self.remove(path)
                continue
            meta = columns.meta()
            if tag == OPEN:
                need(path and meta.kind == "file", "only files to be opened")
                self.open = path, meta, fields.varint()
                continue
            inode = Inode(meta, columns.extent(meta))
            if tag == LINK:
                need(meta.kind != "directory", "no hard link to a directory")
                first = self.find(columns.names.name())
                if first and (first.meta, first.extent) == (meta, inode.extent):
                    inode = first
            self.put(path, inode)
        columns.end()

    def close(self, start: int, length: int) -> None:
        if self.open is None:
            raise Damaged("expected an open file")
        path, meta, opened_at = self.open
        need(start == opened_at, "a close to repeat its open's start")
        self.put(path, Inode(meta, (start if length else 0, length)))
