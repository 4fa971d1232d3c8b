"""The range decoder, the outer model and range-coded blocks (spec/format-codecs.md)."""

from bisect import bisect_right
from collections import defaultdict
from itertools import accumulate

from .fields import Fields, need


class Table:
    def __init__(self, entries: list[tuple[int, int]]) -> None:
        need(all(1 <= level <= 31 for _, level in entries), "levels from 1 to 31")
        self.symbols = [symbol for symbol, _ in entries]
        sums = list(accumulate((2 + level % 2) << level // 2 for _, level in entries))
        self.ends = [s * (2**15 - len(sums)) // sums[-1] + i + 1 for i, s in enumerate(sums)]


class RangeDecoder:
    def __init__(self, data: bytes) -> None:
        self.data = data
        self.read = 0
        self.range = 2**64 - 1
        self.code = self.word() << 32 | self.word()

    def word(self) -> int:
        self.read += 4
        return int.from_bytes(self.data[self.read - 4 : self.read]) if self.read <= len(self.data) else 0

    def narrow(self, unit: int, start: int, size: int) -> None:
        self.code -= unit * start
        self.range = unit * size
        if self.range < 2**32:
            self.code = self.code << 32 | self.word()
            self.range <<= 32

    def uniform(self, n: int) -> int:
        need(n > 0 and self.code // (self.range // n) < n, "a range-coded number in its range")
        unit = self.range // n
        value = self.code // unit
        self.narrow(unit, value, 1)
        return value

    def symbol(self, table: Table) -> int:
        unit = self.range >> 15
        need(table.symbols and self.code // unit < 2**15, "a range-coded symbol in its table")
        i = bisect_right(table.ends, self.code // unit)
        start = table.ends[i - 1] if i else 0
        self.narrow(unit, start, table.ends[i] - start)
        return table.symbols[i]

    def number(self, digits: int, limit: int) -> int:
        first = 1 << digits >> 1
        return first + self.uniform(min(limit, 2**digits) - first)


class OuterModel:
    def __init__(self, fields: Fields, phrases: list[bytes]) -> None:
        classes = fields.column(len(phrases))
        need(len(classes) == len(phrases) and max(classes) < 16, "a class below 16 for each phrase")
        self.groups: dict[tuple[int, int], list[bytes]] = defaultdict(list)
        for phrase, group in zip(phrases, classes, strict=True):
            self.groups[phrase[0], group].append(phrase)
        heads, symbols, deltas = (Fields(fields.column(4096 * 256)) for _ in range(3))
        strings: list[bytes] = []
        self.contexts: dict[bytes, Table] = {}
        while heads.left():
            strings.append(heads.take(heads.varint(2, "a context's length")))
            escape = heads.uint(1)
            level = 31
            entries = []
            for _ in range(heads.varint(256, "a context's symbols")):
                level -= deltas.uint(1)
                entries.append((symbols.uint(1), level))
            self.contexts[strings[-1]] = Table([*entries, (256, escape)])
        need(b"" in strings and len(strings) <= 4096, "the empty context, and at most 4,096")
        need(strings == sorted(set(strings), key=lambda s: (len(s), s)), "contexts in ascending order")
        symbols.end()
        deltas.end()

    def after(self, phrase: bytes) -> Table:
        return next(self.contexts[end] for end in (phrase[-2:], phrase[-1:], b"") if end in self.contexts)


def range_coded_body(fields: Fields, length: int, model: OuterModel) -> bytes:
    count = fields.varint(min(2**22, length), "the codewords")
    fields.varint(count, "the spans")
    coder = RangeDecoder(fields.rest())
    tables = [
        Table([(symbol, 1 + coder.uniform(31)) for symbol in range(coder.uniform(29)) if coder.uniform(2)])
        for _ in range(13)
    ]
    recent: list[list[int]] = [[] for _ in range(256)]
    every: list[list[int]] = [[] for _ in range(256)]
    text = bytearray()
    starts = [0]
    after: list[Table] = []
    for i in range(count):
        need(len(text) < length, "only the last codeword to reach the block's length")
        b = coder.symbol(after[-1] if after else model.contexts[b""])
        if b == 256:
            b = coder.uniform(256)
        mode = coder.symbol(tables[min(len(recent[b]).bit_length(), 10)])
        if mode <= 11:
            if mode <= 10:
                j = recent[b].pop(-1 - coder.number(mode, len(recent[b])))
                n = 1
            else:
                j = every[b][-1 - coder.number(coder.symbol(tables[11]), len(every[b]))]
                n = 2 + coder.number(coder.symbol(tables[12]), i - j - 1)
            text += text[starts[j] : starts[j + n]]
            after.append(after[j + n - 1])
        else:
            group = model.groups[b, mode - 12]
            phrase = group[coder.uniform(len(group))]
            text += phrase
            after.append(model.after(phrase))
        starts.append(len(text))
        recent[b].append(i)
        every[b].append(i)
    need(len(text) >= length, "the codewords to reach the block's length")
    need(coder.read == len(coder.data) + 4, "the range decoder's input to be used up")
    return bytes(text[:length])
