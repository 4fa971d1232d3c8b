"""Computes the hashes of files, and the keys under which the hash pages list them (section 7.5)."""

import struct

from .blake3 import blake3
from .blocks import Text

PIECE = 1 << 16
LONG_RUN = 16 << 20
MIN_LENGTH_FOR_START_KEY = 1 << 16
RUNS_KEY = b"vfar: a file with runs of zeros."


def key(digest: bytes) -> int:
    return int.from_bytes(digest[:4], "little") % 2**30


def content_hash(text: Text, start: int, length: int) -> bytes:
    data = bytearray()
    runs = b""
    zeros = 0
    for at in [*range(0, length, PIECE), length]:
        piece = text.read(start + at, min(PIECE, length - at))
        if piece == bytes(PIECE):
            zeros += PIECE
            continue
        if zeros >= LONG_RUN:
            runs = runs + struct.pack("<QQ", len(data), zeros)
            zeros = 0
        data += bytes(zeros) + piece
        zeros = 0
    plain = blake3(bytes(data))
    return (blake3(runs + plain, RUNS_KEY) if runs else plain)[:16]


def keys_of(text: Text, extent: tuple[int, int], has_hash: bool) -> list[int]:
    start, length = extent
    if not has_hash:
        return [key(blake3(struct.pack("<Q", length)))] if length else []
    keys = [key(content_hash(text, start, length))]
    if length >= MIN_LENGTH_FOR_START_KEY:
        keys.append(key(blake3(text.read(start, 4096))))
    return keys
