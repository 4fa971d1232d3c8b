"""A cache must never answer with the contents of another archive."""

import io
import pickle
import random
import re
from pathlib import Path

import pytest
from conftest import write_files

import vfar

FIXTURES = Path(__file__).parents[3] / "tests/fixtures"
BLOCK_FRAME = b"\xf5VF\xfa\x01"
DICTIONARY_FRAME = b"\xf5VF\xfa\x02"
FRAME_HEADER_LEN = 17


def dictionary_payloads(path):
    data = path.read_bytes()
    starts = [match.start() for match in re.finditer(DICTIONARY_FRAME, data)]
    lengths = [int.from_bytes(data[start + 5 : start + 9], "little") for start in starts]
    return [data[start + FRAME_HEADER_LEN :][:length] for start, length in zip(starts, lengths, strict=True)]


def log(machine, distinct_words, lines):
    rng = random.Random(distinct_words)
    words = ["".join(rng.choices("klmnopqr", k=rng.randint(4, 7))) for _ in range(distinct_words)]
    return "".join(f"node{machine} {' '.join(rng.choices(words, k=4))}\n" for _ in range(lines)).encode()


def test_archives_with_the_same_layer_over_different_bases_give_their_own_text(program, tmp_path):
    # Only the base holds the machine's name, so the layers that are built on the bases can be identical.
    texts = {}
    for machine in range(6):
        path = tmp_path / f"{machine}.vfa"
        texts[path] = log(machine, 2500, 25_000)
        write_files(tmp_path, {"sample": log(machine, 30, 5000), "log": texts[path]})
        program("pack", "-qf", "-o", tmp_path / "base.vfa", "-C", tmp_path, "sample")
        program("pack", "-q", "-l2", "--dict", tmp_path / "base.vfa", "-o", path, "-C", tmp_path, "log")
    dictionaries = [dictionary_payloads(path) for path in texts]
    bases = {payloads[0] for payloads in dictionaries}
    layers = {payloads[-1] for payloads in dictionaries}
    assert len(layers) < len(bases), "no two archives share a layer, so this test would prove nothing"

    archives = {path: vfar.open(path) for path in texts}
    assert [path.name for path in texts if archives[path].read("log") != texts[path]] == []
    assert b"\n".join(vfar.dataset(texts)) + b"\n" == b"".join(texts.values())


def test_version_1_archives_that_differ_only_in_a_block_have_different_identities(tmp_path):
    original = (FIXTURES / "good-stored.vfa").read_bytes()
    changed = bytearray(original)
    # Other text of the same length changes the block's checksum, and nothing in the index.
    changed[original.index(BLOCK_FRAME) + 9] ^= 1
    assert vfar.open(io.BytesIO(original)).identity != vfar.open(io.BytesIO(changed)).identity

    path = tmp_path / "a.vfa"
    path.write_bytes(original)
    saved = pickle.dumps(vfar.open(path))
    assert pickle.loads(saved).identity == vfar.open(io.BytesIO(original)).identity
    path.write_bytes(changed)
    with pytest.raises(OSError, match="has changed"):
        pickle.loads(saved)


@pytest.mark.parametrize("with_length", [False, True])
def test_pickles_from_earlier_releases_still_find_a_version_1_archive(with_length):
    path = FIXTURES / "good-stored.vfa"
    root = vfar._native.Archive.open(str(path)).root_fingerprint()
    handle = vfar._handle.Handle(str(path), (root, path.stat().st_size) if with_length else root)
    assert vfar.Archive(handle).names() == vfar.open(path).names() != []
