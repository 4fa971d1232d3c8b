"""format-search.md: the search index, which this reader checks against the text."""

import re
import struct

from . import frames
from .archive import Archive
from .fields import ceil_div, need
from .pages import Places

GROUP, REACH, WIDTH = 128 << 10, 512, 1920
NUL, UTF16, RARE_CASE, ODD_ESCAPES = 1, 2, 4, 8
FOLD = bytes(byte | 0x20 | (byte >= 0xC0) for byte in range(256))
RARE = {0x17F, *range(0x1C80, 0x1C89), 0x2126, 0x212A, 0x212B}
FREE = {*range(0x20), *range(0x7F, 0xA1), *b"\"\\/<>&'=+`", 0x2028, 0x2029, 0xFEFF, 0xFFFD, *range(0xD800, 0xE000)}


def mix(word: int) -> int:
    word %= 2**64
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
    return word ^ word >> 31


FACTORS = [mix(step * 0x9E3779B97F4A7C15) | 1 for step in range(1, 5)]


def signs_of(text: bytes) -> int:
    escapes = {int(digits, 16) for digits in re.findall(rb"\\u([0-9a-fA-F]{4})", text)}
    has = {
        NUL: b"\0" in text,
        UTF16: b"\xff\xfe" in text or b"\xfe\xff" in text,
        RARE_CASE: bool(escapes & RARE) or any(chr(letter).encode() in text for letter in RARE),
        ODD_ESCAPES: any(letter < 0x80 or not text.isascii() for letter in escapes - FREE),
    }
    return sum(sign for sign, holds in has.items() if holds)


def check_group(text: bytes, terms: bytes, bits: int) -> None:
    length, signs, density = struct.unpack("<BBH", terms)
    need(4 <= length <= 32 and density <= 512, "a filter's terms in range")
    need(not signs_of(text) & ~signs, "a group to have its signs")
    folded = text.translate(FOLD)
    for gram in {folded[at : at + length] for at in range(len(folded) - length + 1)}:
        words = (int.from_bytes(gram[at : at + 8], "little") for at in range(0, length, 8))
        value = sum(word * factor for word, factor in zip(words, FACTORS, strict=False)) % 2**64
        for which in 0, 1:
            if (value >> 56) + 256 * which < density:
                mixed = mix(value + which)
                start = (mixed >> 32) * (8 * WIDTH - 64) >> 32
                need((bits >> start & (mix(mixed) | 1)).bit_count() % 2 == 0, "a filter to hold its grams")


def read_filter_page(root: Places, archive: Archive) -> None:
    run, start, groups = root.run(), root.varint(), root.varint(4096, "the groups in a page")
    need(groups > 0 and run, "a page of filters of its shape")
    need(run[0].offset >= root.page_ends.get(frames.FILTER, root.start), "pages in order")
    root.page_ends[frames.FILTER] = run[-1].end
    slices = 4096 // groups
    lengths = [4, *(min(slices, WIDTH - number * slices) for number in range(ceil_div(WIDTH, slices)))]
    wanted = [(frames.FILTER, length * groups) for length in lengths]
    need([(frame.kind, len(frame.payload)) for frame in run] == wanted, "a page of filters of its shape")
    need(start + groups * GROUP + REACH <= archive.text.length, "filters inside the text")
    transposed = b"".join(frame.payload for frame in run[1:])
    for group in range(groups):
        text = archive.text.read(start + group * GROUP, GROUP + REACH)
        check_group(
            text, run[0].payload[4 * group : 4 * group + 4], int.from_bytes(transposed[group::groups], "little")
        )
    archive.filtered += groups
