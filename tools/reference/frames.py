"""Reads the header and frames (sections 2 and 3)."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from zlib import crc32

from .fields import MIB, Fields, Truncated, Unsupported, need

MAGIC = b"\x89VFAR\r\n\x1a"
SYNC = b"\xf5VF\xfa"
HEADER = 28
FRAME_HEADER = 17
END_FRAME = {1: 33, 2: 65}  # By version.
BLOCK, SHARD, JOURNAL, KEYS, BLOCK_PAGE, ENTRY_PAGE, ROOT, END, TIER, HASH_PAGE = range(1, 11)
FILTER = 129


@dataclass
class Frame:
    kind: int
    offset: int
    payload: bytes

    @property
    def end(self) -> int:
        return self.offset + FRAME_HEADER + len(self.payload)


def read_version(fields: Fields) -> int:
    version = fields.uint(4)
    features = fields.uint(4)
    if version not in END_FRAME or features:
        raise Unsupported(f"version {version} with features {features:#x}")
    return version


def committed_part(data: bytes) -> bytes:
    """Validates the header, and returns the archive without any bytes beyond its committed length."""
    need(MAGIC.startswith(data[:8]), "the magic")
    if len(data) < HEADER:
        raise Truncated("the header is cut short")
    committed, crc = struct.unpack_from("<QI", data, 16)
    need(crc == crc32(data[:24]), "the header's CRC to match")
    read_version(Fields(data[8:16]))
    if committed > len(data):
        raise Truncated("the file is shorter than its committed length")
    return data[: committed or len(data)]


def frame_at(data: bytes, offset: int) -> Frame:
    head = data[offset : offset + FRAME_HEADER]
    if len(head) < FRAME_HEADER:
        raise Truncated(f"no whole frame at byte {offset}")
    sync, kind, length, payload_crc, crc = struct.unpack("<4sBIII", head)
    need(sync == SYNC and crc == crc32(struct.pack("<Q", offset) + head[:13]), f"a frame at byte {offset}")
    need(length <= (32 if kind in (ROOT, TIER) else 144) * MIB, "a payload within its limit")
    payload = data[offset + FRAME_HEADER : offset + FRAME_HEADER + length]
    if len(payload) < length:
        raise Truncated(f"the frame at byte {offset} is cut short")
    need(payload_crc == crc32(payload), f"the CRC of the frame at byte {offset} to match")
    if not BLOCK <= kind <= HASH_PAGE and kind < 128:
        raise Unsupported(f"frame kind {kind}")
    return Frame(kind, offset, payload)


def frames_between(data: bytes, offset: int, end: int) -> Iterator[Frame]:
    while offset < end:
        frame = frame_at(data, offset)
        offset = frame.end
        need(offset <= end, "a frame to end inside its place")
        yield frame
