"""Reassembles and decodes dictionaries (section 4)."""

from dataclasses import dataclass, field

from .fields import MIB, Fields, Unsupported, ceil_div, need
from .frames import SHARD, Frame
from .layers import layer_phrases
from .outer import OuterModel
from .trees import Trees, parse_tree, virtual_tree


@dataclass
class Dictionary:
    kind: int  # 0 for the built-in dictionary of single bytes.
    phrases: list[bytes]
    trees: Trees = field(default_factory=Trees)
    outer: OuterModel | None = None


LAYER = 7
BYTES = Dictionary(0, [bytes([byte]) for byte in range(256)])


def shard_counts(first: Frame) -> tuple[int, int]:
    """Returns the numbers of data shards (`k`) and parity shards (`g`) in the run that starts with this frame."""
    fields = Fields(first.payload)
    fields.uint(4)  # The dictionary's number.
    length = fields.uint(4)
    fields.uint(4)  # The shard's index.
    size = fields.left()
    need(512 <= size <= 65536 and 1 <= length <= 64 * MIB, "a shard and its dictionary within their limits")
    return ceil_div(length, size), ceil_div(4096, size) + 1


def join_shards(run: list[Frame], number: int) -> bytes:
    need(run, "a dictionary to have shards")
    k, g = shard_counts(run[0])
    need(len(run) == k + g, "k + g shards")
    length = Fields(run[0].payload[4:]).uint(4)
    parity = [0] * g
    for index, frame in enumerate(run):
        fields = Fields(frame.payload)
        need(frame.kind == SHARD and len(frame.payload) == len(run[0].payload), "shards of one size")
        need([fields.uint(4) for _ in range(3)] == [number, length, index], "shards in order")
        parity[index % g] ^= fields.uint(fields.left())
    need(not any(parity), "shards to XOR to zero")
    return b"".join(frame.payload[12:] for frame in run[:k])[:length]


def read_dictionary_header(fields: Fields) -> tuple[int, int, int]:
    kind = fields.uint(1)
    if not 1 <= kind <= LAYER:
        raise Unsupported(f"dictionary kind {kind}")
    return kind, fields.varint(2**22, "the phrases"), fields.varint(2**32 - 1 if kind == LAYER else 65536, "the fit")


def re_pair(fields: Fields) -> list[bytes]:
    classes = fields.column(2**22)
    need(len(classes) >= 256, "a symbol for each byte")
    deltas = Fields(fields.column(4 * (len(classes) - 256)))
    planes = [Fields(fields.column(len(classes) - 256)) for _ in range(6)]
    symbols = list(BYTES.phrases)
    left = right = 0
    total = 256
    while len(symbols) < len(classes):
        delta = deltas.signed()
        left += delta
        value = sum(plane.uint(1) << 8 * i for i, plane in enumerate(planes[:3] if delta else planes[3:]))
        right = value if delta else (right + value) % 2**24
        need(0 <= left < len(symbols) and right < len(symbols), "a rule made of earlier symbols")
        symbols.append(symbols[left] + symbols[right])
        total += len(symbols[-1])
        need(len(symbols[-1]) <= 65535 and total <= 128 * MIB, "phrases within their limits")
    for column in deltas, *planes:
        column.end()
    return [symbols[s] for s in sorted(range(len(symbols)), key=lambda s: classes[s])]


def read_dictionary(contents: bytes, earlier: list[Dictionary]) -> Dictionary:
    fields = Fields(contents)
    kind, count, base = read_dictionary_header(fields)
    if kind == LAYER:
        need(base < len(earlier) and earlier[base].kind <= 1, "a layer's base to be earlier, and of Re-Pair")
        return Dictionary(kind, layer_phrases(fields, count, earlier[base].phrases))
    if kind == 1:
        dictionary = Dictionary(kind, re_pair(fields))
    elif kind == 6:
        dictionary = Dictionary(kind, *virtual_tree(fields))
    else:
        dictionary = Dictionary(kind, parse_tree(fields))
    need(len(dictionary.phrases) == count, "as many phrases as the dictionary header states")
    if fields.left():
        dictionary.outer = OuterModel(fields, dictionary.phrases)
    fields.end()
    return dictionary
