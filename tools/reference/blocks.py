"""Decodes blocks, and assembles the archive's text from them (section 5)."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from zlib import crc32

from .deltas import restore_numbers
from .dictionaries import LAYER, Dictionary
from .fields import MIB, Damaged, Fields, Unsupported, bit_field, ceil_div, need, unzstd
from .frames import FRAME_HEADER
from .outer import range_coded_body
from .trees import multi_tree_body

HOLE, STORED, ZSTD, IMPORTS, DIRECT, MULTI_TREE, RANGE_CODED, COMPACT = range(8)


@dataclass
class Head:
    start: int
    coding: int
    length: int
    newlines: int
    dictionary: int


def read_head(fields: Fields, start: int) -> Head:
    coding = fields.uint(1)
    if coding > COMPACT:
        raise Unsupported(f"block coding {coding}")
    length = fields.varint(2**63 - 1 if coding == HOLE else 128 * MIB, "a block's length")
    need(length and start + length < 2**63, "a block of at least one byte, inside the text's size limit")
    newlines = fields.varint(0 if coding == HOLE else length, "a block's newlines")
    return Head(start, coding, length, newlines, fields.varint(0 if coding <= ZSTD else 2**32, "a dictionary"))


def marks(n: int, shift: int) -> int:
    return max(n - 1, 0) >> shift


def read_counts(body: Fields, coding: int) -> tuple[int, bool]:
    """Returns a body's number of local rules, which the index repeats (section 7.3), and whether it is delta-coded."""
    if coding in (IMPORTS, COMPACT):
        body.varint(), body.varint(), body.uint(1), body.varint()
    rules = [body.varint(), body.varint()][1] if coding in (IMPORTS, RANGE_CODED, COMPACT) else 0
    return rules, coding == COMPACT and body.varint() > 0


def codeword_body(fields: Fields, coding: int, length: int, phrases: list[bytes]) -> bytes:
    """Decodes a body of coding 3, 4 or 7 into the block's literal text (section 5.3)."""
    n = fields.varint(length, "the codewords")
    radix = fields.varint(2**32 - 1)
    group = fields.uint(1)
    compact = coding == COMPACT
    delta_fields = b""
    need(radix >= 2 and 1 <= group <= (6 if compact else 4) and radix**group <= 2**57, "a radix and group in range")
    shift = fields.varint(30, "a shift")
    spans: list[tuple[int, int]] = []
    if coding != DIRECT:
        d = fields.varint(n, "the imports")
        s = fields.varint(n, "the spans")
        delta_fields = fields.take(fields.varint(256, "the fields")) if compact else b""
        numbers = [value + i for i, value in enumerate(fields.numbers(d, compact))]
        need(all(number < len(phrases) for number in numbers), "imports that are phrases")
        phrases = [phrases[number] for number in numbers]
        need(sum(map(len, phrases)) <= length, "imports no longer than the text")
        spans = [
            (a, a + 2 + more)
            for a, more in zip(fields.numbers(s, compact), fields.differences(s, compact), strict=True)
        ]
        need(all(first + 2 <= end < n for first, end in spans), "spans inside the block")
    c = marks(length, shift)
    checkpoints = list(zip(fields.numbers(c, compact), fields.differences(c, compact), strict=True))
    bits = (radix**group - 1).bit_length()
    code = fields.take(ceil_div(ceil_div(n, group) * bits, 8))

    text = bytearray()
    starts = [0]
    for i in range(n):
        need(len(text) < length, "every codeword to start inside the text")
        v = (bit_field(code, i // group * bits, bits) * radix ** (i % group + 1) >> bits) % radix
        need(v < len(phrases) + len(spans), "a codeword that stands for a phrase or a span")
        if v < len(phrases):
            text += phrases[v]
        else:
            first, end = spans[v - len(phrases)]
            need(end <= i, "a span to end before its use")
            text += text[starts[first] : starts[end]]
        starts.append(len(text))
    need(len(text) == length or (coding == DIRECT and len(text) > length), "codewords that add up to the length")
    for i, checkpoint in enumerate(checkpoints, 1):
        codeword = bisect_right(starts, i << shift) - 1
        need(checkpoint == (codeword, (i << shift) - starts[codeword]), "correct checkpoints")
    return restore_numbers(bytes(text[:length]), delta_fields)


def read_body(fields: Fields, coding: int, length: int, dictionary: Dictionary) -> bytes:
    need(dictionary.kind != LAYER or coding == COMPACT, "only coding 7 to use a layer")
    if coding == STORED:
        return fields.take(length)
    if coding == ZSTD:
        return unzstd(fields.rest(), length)
    if coding == MULTI_TREE:
        return multi_tree_body(fields, length, dictionary.phrases, dictionary.trees)
    if coding == RANGE_CODED:
        if dictionary.outer is None:
            raise Damaged("expected an outer model for coding 6")
        return range_coded_body(fields, length, dictionary.outer)
    return codeword_body(fields, coding, length, dictionary.phrases)


@dataclass
class Block:
    head: Head
    size: int  # The length of its frame.
    data: bytes  # Empty for a hole.
    back_references: list[tuple[int, int]]  # The offset in the block and the length of each.
    rules: int = 0
    has_deltas: bool = False


class Text:
    """The blocks read so far, all held in memory."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.length = 0

    def number_at(self, offset: int) -> int:
        return bisect_right(self.blocks, offset, key=lambda block: block.head.start) - 1

    def back_reference_target(self, start: int, length: int) -> bytes:
        need(length >= 256 and 0 <= start < self.length, "a back-reference of 256 bytes or more to an earlier block")
        block = self.blocks[self.number_at(start)]
        at = start - block.head.start
        need(at + length <= len(block.data) <= MIB, "a back-reference's target in one block of at most 1 MiB")
        need(block.size <= 4 * MIB, "a back-reference's target in a frame of at most 4 MiB")
        need(
            all(at + length <= a or a + n <= at for a, n in block.back_references), "back-references that do not chain"
        )
        return block.data[at : at + length]

    def add(self, payload: bytes, dictionaries: list[Dictionary]) -> Block:
        fields = Fields(payload)
        head = read_head(fields, fields.varint())
        need(head.start == self.length, "a block to start where the one before ends")
        need(head.dictionary < len(dictionaries), "a dictionary before its blocks")
        block = Block(head, FRAME_HEADER + len(payload), b"", [])
        if head.coding != HOLE:
            self.decode(fields, block, dictionaries[head.dictionary])
        fields.end()
        self.blocks.append(block)
        self.length += head.length
        return block

    def decode(self, fields: Fields, block: Block, dictionary: Dictionary) -> None:
        """Decodes a block's outline and body, and fills in `block` (section 5.1)."""
        head = block.head
        shift = fields.varint(30, "a shift")
        line_marks = fields.numbers(marks(head.length, shift))
        count = fields.varint()
        crc = fields.uint(4) if count else None
        referenced = []
        end = 0
        target = head.start
        for _ in range(count):
            at = end + fields.varint()
            length = fields.varint()
            target += fields.signed()
            need(at + length <= head.length, "a back-reference inside its block")
            referenced.append(self.back_reference_target(target, length))
            block.back_references.append((at, length))
            end = at + length
            target = target + length
        block.rules, block.has_deltas = read_counts(Fields(fields.data[fields.at :]), head.coding)
        literal = Fields(read_body(fields, head.coding, head.length - sum(map(len, referenced)), dictionary))
        text = bytearray()
        for (at, _), piece in zip(block.back_references, referenced, strict=True):
            text += literal.take(at - len(text)) + piece
        block.data = bytes(text + literal.rest())
        need(crc in (None, crc32(block.data)), "the text's CRC to match")
        newlines = 0
        for i, mark in enumerate(line_marks):
            newlines += block.data.count(b"\n", i << shift, i + 1 << shift)
            need(mark == newlines, "correct line marks")
        need(block.data.count(b"\n") == head.newlines, "a correct count of newlines")

    def pieces(self, start: int, length: int) -> Iterator[bytes | int]:
        """Yields an extent's bytes piece by piece. For a hole, it yields the length instead."""
        end = start + length
        while start < end:
            block = self.blocks[self.number_at(start)]
            at = start - block.head.start
            count = min(end - start, block.head.length - at)
            yield block.data[at : at + count] or count
            start += count

    def read(self, start: int, length: int) -> bytes:
        return b"".join(bytes(piece) for piece in self.pieces(start, length))
