"""JSON Lines, symbolic links and files that are not text, in every interface that reads lines."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import random
import zipfile
import zlib

import fsspec
import pytest
from conftest import jsonl, records, write_archive, write_files

import vfar
import vfar.dask

pytestmark = pytest.mark.filterwarnings("error::vfar.RecordWarning")

TEXT = jsonl(1, 300)


def zipped(contents):
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        archive.writestr("a", contents)
    return out.getvalue()


NOT_TEXT = {
    "gzip": (gzip.compress(TEXT), "compressed with gzip.*decompress=True"),
    "tiny gzip": (gzip.compress(b""), "compressed with gzip"),
    "bzip2": (bz2.compress(TEXT), "compressed with bzip2"),
    "xz": (lzma.compress(TEXT), "compressed with xz"),
    "lzma": (lzma.compress(TEXT, lzma.FORMAT_ALONE), "lzma data"),
    "zlib": (zlib.compress(TEXT), "zlib data"),
    "deflate": (zlib.compress(TEXT, wbits=-15), "binary data"),
    "zstd": (b"\x28\xb5\x2f\xfd\x00\x58\x19\x00\x00{}\n", "compressed with zstd"),
    "zip": (zipped(TEXT), "a zip archive"),
    "noise": (random.Random(1).randbytes(5000), "binary data"),
    "utf-16": ("日本語\n".encode("utf-16"), "UTF-16"),
    "utf-16 without a mark": (TEXT.decode().encode("utf-16-le"), "UTF-16"),
    "utf-32": (TEXT.decode().encode("utf-32"), "UTF-32"),
    "lfs": (b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n", "a Git LFS pointer"),
}


@pytest.mark.parametrize("kind", NOT_TEXT)
def test_a_file_that_is_not_text_is_named(tmp_path, kind):
    contents, cause = NOT_TEXT[kind]
    path = write_archive(tmp_path / "a.vfa", {"good.jsonl": TEXT, "bad.jsonl": contents})
    message = f"a.vfa: bad.jsonl: (the file|it) is {cause}"
    for unit in "lines", "jsonl", "csv":
        with pytest.raises(ValueError, match=message):
            vfar.dataset(path, records=unit)
    with pytest.raises(ValueError, match=message):
        vfar.dask.read_lines(path)
    with pytest.warns(vfar.RecordWarning, match=message):
        lines = list(vfar.open(path).lines("bad.jsonl"))
    with pytest.warns(vfar.RecordWarning, match=message):
        vfar.open(path).open("bad.jsonl", "r", encoding="latin-1")
    with pytest.warns(vfar.RecordWarning, match=message):
        assert list(vfar.dataset(path, "bad.jsonl", strict=False)) == lines
    with pytest.warns(vfar.RecordWarning, match=message):
        assert vfar.dask.read_lines(path, "bad.jsonl", strict=False).compute(scheduler="sync") == lines
    assert vfar.dataset(path, records="files")[0] == contents
    assert len(vfar.dataset(path, "good.jsonl")) == 300


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (b"one\0two\n", "may be binary.*start"),
        (TEXT + gzip.compress(TEXT), "may be binary.*end"),
        (b"one\rtwo\r", "read as a single line"),
    ],
    ids=range(3),
)
def test_doubtful_text_is_read_with_a_warning(tmp_path, contents, cause):
    with pytest.warns(vfar.RecordWarning, match=f"a.vfa: t: .*{cause}"):
        data = vfar.dataset(write_archive(tmp_path / "a.vfa", {"t": contents}))
    assert b"\n".join(data) == contents.removesuffix(b"\n")


def test_unusual_text_gives_no_warning(tmp_path):
    files = {
        "latin-1": "déjà vu\n".encode("latin-1") * 1000,
        "gbk": "汉字文本\n".encode("gbk") * 1000,
        "utf-8": "日本語\n".encode() * 1001,
        "like orc": "ORCID,café\n".encode("latin-1"),
        "colours": b"\x1b[31mred\x1b[0m\n",
        "hive": b"x\x01a\x02b\x03c\n",
        "like bzip2": b"BZh9 is a signature\n",
        "not compressed.gz": b"crlf\r\n",
    }
    assert len(vfar.dataset(write_archive(tmp_path / "a.vfa", files))) == 3006


def test_text_mode_decodes_utf_32_by_its_mark(tmp_path):
    path = write_archive(tmp_path / "a.vfa", {"t": "é\nb".encode("utf-32")})
    assert list(vfar.open(path).open("t", "r")) == ["é\n", "b"]


def test_jsonl_records_are_parsed_and_blank_lines_are_not_counted(tmp_path):
    rng = random.Random(1)
    expected = records(2, 3000)
    spaced = "".join(
        json.dumps(record) + rng.choice(["\n", "\r\n", "\n\n", "\n \t\r\n"]) for record in expected
    )
    first = write_archive(tmp_path / "a.vfa", {"a": TEXT, "b": "\ufeff" + spaced, "c": "\n", "d": ""})
    second = write_archive(tmp_path / "b.vfa", {"a": '\nnull\n[]\n\n"é"'})
    expected = records(1, 300) + expected + [None, [], "é"]
    opened = vfar.dataset([first, second], records="jsonl")
    for data in opened, pickle.loads(pickle.dumps(opened)):
        assert len(data) == len(expected) and list(data) == data[:] == expected
        assert [data[number] for number in range(0, len(data), 7)] == expected[::7]
        assert data[[-1, 300, 0]] == ["é", expected[300], expected[0]]
        assert data.locate(-1) == vfar.Place(str(second), "a", 5)
    shuffle = opened.shuffled(1, buffer=100_000)
    shuffled = [next(shuffle) for _ in range(1000)] + list(pickle.loads(pickle.dumps(shuffle)))
    assert shuffled != expected and sorted(shuffled, key=repr) == sorted(expected, key=repr)


@pytest.mark.parametrize("bad", [b'{"cut": ', b'"caf\xe9"', b"1 2", b"[" * 100_000], ids=range(4))
def test_invalid_json_is_reported_with_its_file_and_line(tmp_path, bad):
    path = write_archive(tmp_path / "a.vfa", {"a": b"0\n", "b": b"1\n\n" + bad + b"\n3\n"})
    data = vfar.dataset(path, records="jsonl")
    for read in lambda: data[2], lambda: data[1:], lambda: list(data), lambda: list(data.shuffled(1)):
        with pytest.raises(ValueError, match="a.vfa: b: line 3: invalid JSON"):
            read()
    assert data[[0, 1, 3]] == [0, 1, 3]


def test_an_unpickled_data_set_does_not_scan_files_without_blank_lines(tmp_path, serve):
    path = write_archive(tmp_path / "a.vfa", {"a": jsonl(1, 100_000), "b": b"\n1\n"})
    fetched = []
    url, _ = serve(path.read_bytes(), lambda first, last: fetched.append(last + 1 - first))
    saved = pickle.dumps(vfar.dataset(url, records="jsonl"))
    assert sum(fetched) > path.stat().st_size * 0.9
    fetched.clear()
    assert pickle.loads(saved)[-1] == 1 and sum(fetched) < path.stat().st_size / 2


@pytest.fixture
def linked(tmp_path):
    """An archive that is laid out like a download cache, with its data behind symbolic links."""
    write_files(tmp_path / "in", {"blobs/1": b"1\n", "data/b": b"2\n"})
    links = {"data/a": "../blobs/1", "more/again": "../data/a", "more/gone": "nothing", "latest": "data"}
    (tmp_path / "in/more").mkdir()
    for name, target in links.items():
        (tmp_path / "in" / name).symlink_to(target)
    vfar.pack(tmp_path / "a.vfa", ".", directory=tmp_path / "in")
    return tmp_path / "a.vfa"


def test_a_link_to_a_file_is_a_shard(linked):
    data = pickle.loads(pickle.dumps(vfar.dataset(linked, "data/*")))
    assert list(data) == vfar.dask.read_lines(linked, "data/*").compute(scheduler="sync") == [b"1", b"2"]
    assert data.locate(0).name == "data/a"
    assert list(vfar.dataset(linked, "more/again", "files")) == [b"1\n"]


def test_fsspec_lists_a_directory_through_a_link(linked):
    with fsspec.open_files(f"vfar://latest/*::{linked}") as files:
        assert [file.read() for file in files] == [b"1\n", b"2\n"]


@pytest.mark.parametrize(
    ("globs", "message", "lines"),
    [
        ([], "more/gone: skipped: it is a link to nothing, which is not in the archive", [b"1", b"2"]),
        (["latest", "blobs"], "latest: skipped: it is a link to data, which is not a file", [b"1"]),
        (["blobs", "data/a"], "data/a: it is the same file as blobs/1", [b"1", b"1"]),
        (["*/a*"], "more/again: it is the same file as data/a", [b"1", b"1"]),
    ],
)
def test_a_link_that_is_skipped_or_repeats_a_file_gives_a_warning(linked, globs, message, lines):
    with pytest.warns(vfar.RecordWarning, match=message):
        assert list(vfar.dataset(linked, globs)) == lines
    with pytest.warns(vfar.RecordWarning, match=message):
        assert vfar.dask.read_lines(linked, globs).compute(scheduler="sync") == lines
