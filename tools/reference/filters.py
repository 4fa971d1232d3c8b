"""Validates the search index against the archive's text (spec/format-search.md)."""

import re
import struct
from typing import NamedTuple

from . import frames
from .archive import Archive
from .fields import ceil_div, need
from .pages import IndexPayload

UNIT = 128 << 10
REACH = 512
WIDTH = 1920
NUL = 1
UTF16 = 2
RARE_CASE = 4
ODD_ESCAPES = 8
FOLD = bytes(byte | 0x20 | (byte >= 0xC0) for byte in range(256))
RARE = {0x17F, *range(0x1C80, 0x1C89), 0x2126, 0x212A, 0x212B}
FREE = {*range(0x20), *range(0x7F, 0xA1), *b"\"\\/<>&'=+`", 0x2028, 0x2029, 0xFEFF, 0xFFFD, *range(0xD800, 0xE000)}


def mix(word: int) -> int:
    word %= 2**64
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
    return word ^ word >> 31


def random(index: int) -> int:
    return mix((index + 1) * 0x9E3779B97F4A7C15)


FACTORS = [random(word) | 1 for word in range(8)]


class Filter(NamedTuple):
    units: int
    length: int
    flags: int
    density: int
    bits: int


def flags_of(text: bytes) -> int:
    escapes = {int(digits, 16) for digits in re.findall(rb"\\u([0-9a-fA-F]{4})", text)}
    has = {
        NUL: b"\0" in text,
        UTF16: b"\xff\xfe" in text or b"\xfe\xff" in text,
        RARE_CASE: bool(escapes & RARE) or any(chr(letter).encode() in text for letter in RARE),
        ODD_ESCAPES: any(letter < 0x80 or not text.isascii() for letter in escapes - FREE),
    }
    return sum(sign for sign, holds in has.items() if holds)


def group_filters(filters: list[Filter]) -> list[list[Filter]]:
    groups: list[list[Filter]] = []
    for current, last in zip(filters, [None, *filters], strict=False):
        need(4 <= current.length <= 32 and current.density <= 8192, "a filter's parameters in range")
        if current.units:
            groups.append([])
        else:
            continues = (
                last
                and (last.length, last.flags) == (current.length, current.flags)
                and last.density <= current.density
            )
            need(continues, "a filter to be consistent with the previous filter of its group")
        groups[-1].append(current)
    return groups


def check_group(text: bytes, filters: list[Filter]) -> None:
    need(not flags_of(text) & ~filters[0].flags, "a group's flags to match its text")
    folded = text.translate(FOLD)
    length = filters[0].length
    for gram in {folded[at : at + length] for at in range(len(folded) - length + 1)}:
        words = (int.from_bytes(gram[at : at + 4], "little") for at in range(0, length, 4))
        key = sum(word * factor for word, factor in zip(words, FACTORS, strict=False)) % 2**32 >> 8
        for number in key, key + 2**24:
            if holder := next((current for current in filters if number >> 12 < current.density), None):
                start = (random(number) >> 32) * (8 * WIDTH - 64) >> 32
                selected = holder.bits >> start & (mix(random(number)) | 1)
                need(selected.bit_count() % 2 == 0, "a filter to contain its n-grams")


def read_filter_page(root: IndexPayload, archive: Archive) -> None:
    run = root.run()
    start = root.varint()
    units = root.varint()
    count = root.varint(4096, "the filters in a page")
    need(count > 0 and run, "a page of filters with the stated dimensions")
    need(run[0].offset >= root.page_ends.get(frames.FILTER, root.start), "pages in order")
    root.page_ends[frames.FILTER] = run[-1].end
    slices = 4096 // count
    lengths = [5, *(min(slices, WIDTH - number * slices) for number in range(ceil_div(WIDTH, slices)))]
    wanted = [(frames.FILTER, length * count) for length in lengths]
    need([(frame.kind, len(frame.payload)) for frame in run] == wanted, "a page of filters with the stated dimensions")
    need(start + units * UNIT + REACH <= archive.text.length, "filters inside the text")
    transposed = b"".join(frame.payload for frame in run[1:])
    filters = [
        Filter._make((*terms, int.from_bytes(transposed[number::count], "little")))
        for number, terms in enumerate(struct.iter_unpack("<BBBH", run[0].payload))
    ]
    groups = group_filters(filters)
    need(sum(current.units for current in filters) == units, "a page of filters with the stated dimensions")
    for group in groups:
        check_group(archive.text.read(start, group[0].units * UNIT + REACH), group)
        start += group[0].units * UNIT
        archive.groups.append((group[0].units, len(group)))
