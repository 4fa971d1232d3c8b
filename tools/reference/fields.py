"""The three kinds of failure, and a reader of the primitive types (section 1)."""

import ctypes
from functools import cache

MIB = 1 << 20


class ArchiveError(Exception):
    """An archive that cannot be read."""

    verdict = ""


class Damaged(ArchiveError):
    verdict = "damaged"


class Truncated(ArchiveError):
    verdict = "truncated"


class Unsupported(ArchiveError):
    verdict = "unsupported"


def need(holds: object, rule: str) -> None:
    """Raises `Damaged` unless `holds` is true. `rule` completes the message "expected ..."."""
    if not holds:
        raise Damaged(f"expected {rule}")


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def bit_field(data: bytes, at: int, width: int) -> int:
    return int.from_bytes(data[at // 8 : (at + width + 7) // 8], "little") >> at % 8 & (1 << width) - 1


@cache
def libzstd() -> ctypes.CDLL:
    library = ctypes.CDLL("libzstd.so.1")
    library.ZSTD_decompress.restype = ctypes.c_size_t
    library.ZSTD_decompress.argtypes = [ctypes.c_char_p, ctypes.c_size_t] * 2
    return library


def unzstd(data: bytes, length: int) -> bytes:
    out = ctypes.create_string_buffer(length)
    need(libzstd().ZSTD_decompress(out, length, data, len(data)) == length, "zstd data of the stated length")
    return out.raw


class Fields:
    """Reads consecutive fields from a payload or a column."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.at = 0

    def left(self) -> int:
        return len(self.data) - self.at

    def end(self) -> None:
        need(not self.left(), "nothing after the last field")

    def take(self, count: int) -> bytes:
        need(count <= self.left(), "a field to lie inside its payload")
        self.at += count
        return self.data[self.at - count : self.at]

    def rest(self) -> bytes:
        return self.take(self.left())

    def uint(self, size: int) -> int:
        return int.from_bytes(self.take(size), "little")

    def varint(self, limit: int = 2**64 - 1, what: str = "a varint") -> int:
        value = 0
        for shift in range(0, 70, 7):
            byte = self.uint(1)
            value |= (byte & 127) << shift
            if byte < 128:
                need(value <= limit, f"{what} to be at most {limit}")
                return value
        raise Damaged("expected a varint of at most ten bytes")

    def signed(self) -> int:
        z = self.varint()
        return -(z + 1) // 2 if z % 2 else z // 2

    def string(self) -> bytes:
        """Reads the type that the specification calls `bytes`."""
        return self.take(self.varint())

    def name(self) -> bytes:
        end = self.data.find(0, self.at)
        need(end >= 0, "a NUL after a name")
        return self.take(end + 1 - self.at)[:-1]

    def column(self, limit: int) -> bytes:
        length = self.varint(limit, "a column's length")
        data = self.string()
        need(len(data) <= length, "a column no longer than it states")
        return data if len(data) == length else unzstd(data, length)

    def numbers(self, n: int, gaps: bool = False) -> list[int]:
        """Reads a `list(n)`, or a `gaps(n)` if `gaps` is true (section 1.1)."""
        if n == 0:
            return []
        packed = self.take(ceil_div(ceil_div(n, 32), 2))
        widths = [bit_field(packed, i // 32 * 4, 4) for i in range(n)]
        lows = self.take(ceil_div(sum(widths), 8))
        highs = self.string()
        ones = [i for i in range(len(highs) * 8) if highs[i // 8] >> i % 8 & 1]
        need(len(ones) == n, "a one bit for each value of a list")
        values: list[int] = []
        base = zeros_before = at = 0
        for i, width in enumerate(widths):
            if i and (gaps or i % 32 == 0):
                base = values[-1]
                zeros_before = ones[i - 1] - (i - 1)
            high = (ones[i] - i - zeros_before) % 2**16
            values.append(base + (high << width) + bit_field(lows, at, width))
            at += width
        need(max(values) < 2**30, "a list's values below 2^30")
        return values

    def differences(self, n: int, gaps: bool = False) -> list[int]:
        """Reads a list of prefix sums, and returns the differences between consecutive values."""
        sums = self.numbers(n, gaps)
        return [b - a for a, b in zip([0, *sums], sums, strict=False)]
