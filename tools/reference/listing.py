"""Formats an archive's entries as text, in the form of the fixtures' `.list` files."""

from collections.abc import Callable
from urllib.parse import quote_from_bytes as quote

from .blake3 import blake3
from .entries import Inode


def listing(tree: dict[bytes, Inode], contents: Callable[[Inode], bytes] | None) -> str:
    """Returns one line per entry, sorted by path. If `contents` is given, each file's line includes its hash."""
    lines = []
    first: dict[Inode, bytes] = {}
    for path, inode in sorted(tree.items()):
        meta = inode.meta
        # The released `.list` files, which never change, call a directory a folder.
        kind = "folder" if meta.kind == "directory" else meta.kind
        words = [quote(path) or ".", kind, f"{meta.mode:04o}", f"{meta.uid}:{meta.gid}"]
        words.append(f"{meta.time[0]}+{meta.time[1]}ns")
        if meta.kind == "file":
            words.append(f"size={inode.extent[1]}")
            if contents:
                words.append(f"blake3={blake3(contents(inode)).hex()}")
        elif meta.kind == "symlink":
            words.append(f"target={quote(meta.target)}")
        elif meta.kind in ("char", "block"):
            words.append(f"device={meta.device[0]},{meta.device[1]}")
        if first.setdefault(inode, path) != path:
            words.append(f"link={quote(first[inode])}")
        words += [f"xattr:{quote(name)}={quote(value)}" for name, value in meta.xattrs]
        lines.append(" ".join(words) + "\n")
    return "".join(lines)
