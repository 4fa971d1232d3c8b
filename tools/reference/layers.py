"""Decodes layers (section 4.3)."""

from .fields import MIB, Fields, bit_field, ceil_div, need


class Bits:
    """Reads consecutive bit fields from a byte string."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.at = 0

    def take(self, width: int) -> int:
        need(self.at + width <= 8 * len(self.data), "a layer's rules to lie inside it")
        self.at += width
        return bit_field(self.data, self.at - width, width)

    def highs(self, count: int) -> list[int]:
        start = self.at
        found = list[int]()
        while len(found) < count:
            if self.take(1):
                found.append(self.at - 1 - start - len(found))
            need(self.at - start <= 64, "a high part of at most 64 bits")
        return found


def layer_phrases(fields: Fields, count: int, base: list[bytes]) -> list[bytes]:
    """Returns the base's phrases, followed by the layer's."""
    need(fields.varint() == len(base) and len(base) + count <= 2**22, "a layer that fits its base")
    bits = Bits(fields.rest())
    phrases = list(base)
    before = 0
    total = 0
    modulus = 1 << (len(base) + count - 1).bit_length()
    for start in range(0, count, 32):
        rules = min(32, count - start)
        first_width = bits.take(5)
        extra_width = bits.take(4)
        part_width = bits.take(5)
        need(first_width <= 22 and 1 <= part_width <= 22, "a chunk's widths in range")
        first_highs = bits.highs(rules)
        extra_highs = bits.highs(rules)
        firsts = [(before + (high << first_width) + bits.take(first_width)) % modulus for high in first_highs]
        extras = [(high << extra_width) + bits.take(extra_width) for high in extra_highs]
        need(extras == sorted(extras), "counts of parts that do not decrease")
        for first, extra, earlier in zip(firsts, extras, [0, *extras], strict=False):
            parts = [first, *(bits.take(part_width) for _ in range(1 + extra - earlier))]
            need(max(parts) < len(phrases), "a rule made of earlier phrases")
            phrases.append(b"".join(phrases[part] for part in parts))
            total += len(phrases[-1])
            need(len(phrases[-1]) <= 65535 and total <= 128 * MIB, "phrases within their limits")
        before = firsts[-1]
    need(ceil_div(bits.at, 8) == len(bits.data), "nothing after the last rule")
    return phrases
