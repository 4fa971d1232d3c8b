"""List, extract or verify an archive."""

import argparse
import os
import sys
from pathlib import Path

from .archive import Archive, through_journal
from .entries import Inode
from .fields import ArchiveError
from .index import through_both, through_index
from .listing import listing

READERS = {"both": through_both, "index": through_index, "journal": through_journal}


def extract(archive: Archive, destination: Path) -> None:
    """Extracts directories, files and links into a new directory.

    No path can lead through a symbolic link, because only directories have children in a valid tree.
    """
    written: dict[Inode, Path] = {}
    for name, inode in archive.tree.items():
        path = destination / os.fsdecode(name)
        if inode in written:
            os.link(written[inode], path, follow_symlinks=False)
        elif inode.meta.kind == "directory":
            path.mkdir()
        elif inode.meta.kind == "symlink":
            path.symlink_to(os.fsdecode(inode.meta.target))
        elif inode.meta.kind == "file":
            with path.open("xb") as file:
                for piece in archive.text.pieces(*inode.extent):
                    if isinstance(piece, int):
                        file.seek(piece, os.SEEK_CUR)
                    else:
                        file.write(piece)
                file.truncate()
        else:
            continue
        written[inode] = path


def main() -> int:
    parser = argparse.ArgumentParser(prog="reference", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name in "list", "extract", "verify":
        command = commands.add_parser(name)
        command.add_argument("archive", type=Path)
        command.add_argument("--through", choices=READERS, default="both")
    commands.choices["list"].add_argument("--hashes", action="store_true", help="add each file's BLAKE3")
    commands.choices["extract"].add_argument("destination", type=Path, help="a directory to create")
    args = parser.parse_args()
    try:
        archive = READERS[args.through](args.archive.read_bytes())
        if args.command == "list":
            contents = (lambda inode: archive.text.read(*inode.extent)) if args.hashes else None
            sys.stdout.write(listing(archive.tree, contents))
        elif args.command == "extract":
            extract(archive, args.destination)
    except ArchiveError as error:
        print(f"{args.archive}: {error.verdict}: {error}", file=sys.stderr)
        return 3
    except OSError as error:
        print(error, file=sys.stderr)
        return 2
    return 0
