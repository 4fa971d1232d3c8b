"""BLAKE3, which the format uses to hash dictionaries, files and archives. Python's standard library lacks it."""

import struct
from functools import cache

IV = [0x6A09E667, 0xBB67AE85, 0x3C6EF372, 0xA54FF53A, 0x510E527F, 0x9B05688C, 0x1F83D9AB, 0x5BE0CD19]
SHUFFLE = [2, 6, 3, 10, 7, 0, 4, 13, 1, 11, 12, 5, 9, 14, 15, 8]
LANES = [(i, 4 + (i + d) % 4, 8 + (i + 2 * d) % 4, 12 + (i + 3 * d) % 4) for d in (0, 1) for i in range(4)]
CHUNK_START = 1
CHUNK_END = 2
PARENT = 4
ROOT = 8
KEYED = 16
WORD = 0xFFFFFFFF


def compress(chain: list[int], block: bytes, counter: int, flags: int) -> list[int]:
    v = [*chain, *IV[:4], counter & WORD, counter >> 32, len(block), flags]
    words = list(struct.unpack("<16I", block.ljust(64, b"\0")))
    for _ in range(7):
        feed = iter(words)
        for a, b, c, d in LANES:
            for first, second in (16, 12), (8, 7):
                v[a] = v[a] + v[b] + next(feed) & WORD
                x = v[d] ^ v[a]
                v[d] = (x >> first | x << 32 - first) & WORD
                v[c] = v[c] + v[d] & WORD
                x = v[b] ^ v[c]
                v[b] = (x >> second | x << 32 - second) & WORD
        words = [words[i] for i in SHUFFLE]
    return [v[i] ^ v[i + 8] for i in range(8)]


def subtree(data: bytes, chunk: int, root: int, key: list[int], mode: int) -> bytes:
    if len(data) > 1024:
        split = 1 << (len(data) - 1).bit_length() - 1
        halves = subtree(data[:split], chunk, 0, key, mode) + subtree(data[split:], chunk + split // 1024, 0, key, mode)
        return struct.pack("<8I", *compress(key, halves, 0, PARENT | root | mode))
    chain = key
    for at in range(0, max(len(data), 1), 64):
        flags = (CHUNK_START if at == 0 else 0) | (CHUNK_END | root if at + 64 >= len(data) else 0)
        chain = compress(chain, data[at : at + 64], chunk, flags | mode)
    return struct.pack("<8I", *chain)


@cache
def blake3(data: bytes, key: bytes | None = None) -> bytes:
    return subtree(data, 0, ROOT, list(struct.unpack("<8I", key)) if key else IV, KEYED if key else 0)
