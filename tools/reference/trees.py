"""Decodes parse trees, the virtual tree and multi-tree blocks (spec/format-codecs.md)."""

from dataclasses import dataclass, field

from .fields import Fields, bit_field, ceil_div, need


def parse_tree(fields: Fields) -> list[bytes]:
    width = fields.varint(22, "a tree's width")
    dropped = fields.column(2**width)
    added = fields.column(2**width)
    source = Fields(fields.column(2**26))
    need(width and dropped and len(dropped) == len(added), "a width, and two bytes for each phrase")
    phrases: list[bytes] = []
    before = b""
    total = 0
    for drop, add in zip(dropped, added, strict=True):
        need(drop <= len(before), "no more bytes dropped than there are")
        phrase = before[: len(before) - drop] + source.take(add)
        total += len(phrase)
        need(1 <= len(phrase) <= 255 and total <= 2**26, "phrases within their limits")
        need(not phrases or [*before, 256] < [*phrase, 256], "phrases in postorder")
        phrases.append(before := phrase)
    source.end()
    return phrases


@dataclass
class Node:
    number: int
    changes: list[tuple[int, int]]
    children: list["Node"]


@dataclass
class Trees:
    width: int = 0
    top: list[Node] = field(default_factory=list)
    known: dict[int, list[tuple[int, int]]] = field(default_factory=dict)

    def codewords(self, tree: int) -> list[tuple[int, int]]:
        """Returns the phrase number and the next tree for each codeword of a tree."""
        if tree not in self.known:
            found = []
            pending = self.top[tree:]
            while pending:
                node = pending.pop()
                degree = [0, *(degree for since, degree in node.changes if since <= tree)][-1]
                pending += node.children[:degree]
                if degree < len(self.top):
                    found.append((node.number, degree))
            self.known[tree] = sorted(found)
        return self.known[tree]


def virtual_tree(fields: Fields) -> tuple[list[bytes], Trees]:
    width = fields.varint(16, "a tree's width")
    k = fields.varint(256, "an alphabet's size")
    alphabet = fields.take(k)
    need(width and k and len(set(alphabet)) == k, "a width, and an alphabet of different bytes")
    trees = max(k - 1, 1)
    nodes = Fields(fields.column(2**24))
    phrases: list[bytes] = []

    def read_node(string: bytes) -> Node:
        need(len(string) <= 255 and len(phrases) < 2**21, "phrases within their limits")
        changes = [(nodes.uint(1), nodes.varint()) for _ in range(nodes.uint(1))]
        since = [tree for tree, _ in changes]
        need(since == sorted(set(since)), "changes in ascending order")
        need(all(t < trees and (d < trees or d == k) for t, d in changes), "trees and degrees in range")
        largest = max((degree for _, degree in changes), default=0)
        children = [read_node(string + bytes([byte])) for byte in alphabet[:largest]]
        phrases.append(string)
        return Node(len(phrases) - 1, changes, children)

    top = [read_node(bytes([byte])) for byte in alphabet]
    nodes.end()
    need(sum(map(len, phrases)) <= 2**26, "phrases within their limits")
    return phrases, Trees(width, top)


def multi_tree_body(fields: Fields, length: int, phrases: list[bytes], trees: Trees) -> bytes:
    need(trees.top, "a virtual tree for coding 5")
    count = fields.varint(length, "the codewords")
    shift = fields.varint(30, "a shift")
    bounds = [0, *fields.numbers(max(length - 1, 0) >> shift), count]
    code = fields.take(ceil_div(count * trees.width, 8))
    text = bytearray()
    for piece in range(len(bounds) - 1):
        end = min(piece + 1 << shift, length)
        tree = 0
        for i in range(bounds[piece], bounds[piece + 1]):
            value = bit_field(code, i * trees.width, trees.width)
            codewords = trees.codewords(tree)
            need(i < count and len(text) < end, "only a piece's last codeword to reach its length")
            need(value < len(codewords), "a codeword of the current tree")
            phrase, tree = codewords[value]
            text += phrases[phrase]
        need(len(text) >= end, "a piece's codewords to reach its length")
        del text[end:]
    return bytes(text)
