"""Validates a key index (spec/look.md). This reader does not use it for lookups."""

from itertools import pairwise

from .fields import Fields, Unsupported, need


def check_key_index(fields: Fields, size: int) -> None:
    if (version := fields.uint(1)) != 1:
        raise Unsupported(f"key index version {version}")
    need(fields.uint(8) == size, "a key index of its file's size")
    count = fields.uint(4)
    lengths = fields.take(257)
    need(all(1 <= length <= 56 for length in lengths), "codeword lengths from 1 to 56")
    code = 0
    for before, length in pairwise(lengths):
        shorter = min(before, length)
        code = (code >> before - shorter) + 1
        need(code < 1 << shorter, "lengths that make a code")
        code <<= length - shorter
    samples = [(-1, 0), *((fields.uint(8), fields.uint(4)) for _ in range(count))]
    need(all(a < b < size and x < y for (a, x), (b, y) in pairwise(samples)), "samples in ascending order")
    need(samples[-1][1] == fields.left(), "the last separator to end the index")
