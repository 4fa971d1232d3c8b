import gzip
import io
import itertools
import json
import os
import signal
import subprocess
import sys
import threading
import warnings

import pytest
from conftest import ENABLE_CTRL_C, jsonl, write_files

import vfar


def test_every_type_of_contents_can_be_written_and_appended(tmp_path):
    path, text = tmp_path / "a.vfa", jsonl(1, 30_000)
    write_files(tmp_path, {"tree/f": b"on disk"})
    with vfar.Writer(path, level=1, index=True) as writer:
        writer.add("bytes", text, mode=0o600, mtime=1.5)
        writer.add("str", "é")
        writer.add("file", io.BytesIO(text))
        writer.add("text file", io.StringIO("é"))
        writer.add("path", tmp_path / "tree/f")
        writer.add("pieces", (text[at : at + 999] for at in range(0, len(text), 999)))
        writer.add_lines("lines", ["a", b"b\n", "", bytearray(b"c\r")])
    with vfar.Writer(path, append=True) as writer:
        writer.add("str", memoryview(b"new"))
        writer.add_lines("none", [])
        writer.add_tree("tree", directory=tmp_path)
    archive = vfar.open(path)
    assert {name: archive.read(name) for name in archive.names()} == {
        **dict.fromkeys(["bytes", "file", "pieces"], text),
        **dict.fromkeys(["path", "tree/f"], b"on disk"),
        "str": b"new",
        "text file": "é".encode(),
        "lines": b"a\nb\n\nc\r\n",
        "none": b"",
    }
    assert (archive.stat("bytes").mode, archive.stat("bytes").mtime) == (0o600, 1.5)
    with pytest.raises(ValueError, match="closed"):
        writer.add("late", b"")


@pytest.mark.parametrize("append", [False, True])
def test_an_exception_creates_no_archive_and_leaves_an_existing_one_unchanged(tmp_path, corpus, append):
    (tmp_path / "old.vfa").write_bytes(corpus.read_bytes())
    for name in "old.vfa", "new.vfa":
        options = {"append": append, "force": True, "level": 1, "memory": 64 << 20}
        with pytest.raises(KeyError), vfar.Writer(tmp_path / name, **options) as writer:
            writer.add("noise", os.urandom(16 << 20))
            raise KeyError
    assert os.listdir(tmp_path) == ["old.vfa"]
    old, new = corpus.read_bytes(), (tmp_path / "old.vfa").read_bytes()
    # The 28-byte header may have changed, because an append records the committed length there.
    assert old[28:] == new[28:] and vfar.open(tmp_path / "old.vfa").identity == vfar.open(corpus).identity


def test_a_file_that_fails_is_left_out_and_the_writer_stays_usable(tmp_path):
    def failing():
        yield jsonl(1, 30_000) * 4
        raise KeyError

    with vfar.Writer(tmp_path / "a.vfa", level=1) as writer:
        writer.add("first", b"1")
        for contents, error in (failing(), KeyError), ([1], TypeError), (tmp_path / "no", FileNotFoundError):
            with pytest.raises(error):
                writer.add("first", contents)
        with pytest.raises(ValueError, match="line 2 holds a newline"):
            writer.add_lines("lines", ["a", "b\nc"])
        with pytest.raises(ValueError, match="first/below"):
            writer.add("first/below", itertools.repeat(b"endless" * 1000))
        writer.add("last", b"2")
    archive = vfar.open(tmp_path / "a.vfa")
    assert [(name, archive.read(name)) for name in archive.names()] == [("first", b"1"), ("last", b"2")]
    with pytest.raises(FileExistsError, match="force=True"):
        vfar.Writer(tmp_path / "a.vfa")


def test_several_threads_can_add_files(tmp_path):
    with vfar.Writer(tmp_path / "a.vfa") as writer:
        threads = [
            threading.Thread(target=writer.add_lines, args=[str(n), [str(n)] * 9999]) for n in range(4)
        ]
        for step in "start", "join":
            for thread in threads:
                getattr(thread, step)()
    assert [set(vfar.open(tmp_path / "a.vfa").lines(str(n))) for n in range(4)] == [
        {b"%d" % n} for n in range(4)
    ]


def test_a_writer_that_is_never_closed_warns_and_leaves_no_file(tmp_path):
    with pytest.warns(RuntimeWarning, match="never closed"):
        vfar.Writer(tmp_path / "a.vfa").add("a", b"1")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("last", ["writer.add('b', itertools.repeat(text))", "pass"])
def test_ctrl_c_interrupts_adding_and_closing(tmp_path, last):
    script = f"""
import itertools, os, vfar
{ENABLE_CTRL_C}
text = os.urandom(8 << 20).hex(" ", 2).encode()
with vfar.Writer("a.vfa", level=9) as writer:
    writer.add("a", text)
    print(flush=True)
    {last}
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, **pipes) as child:
        child.stdout.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            child.wait(0.5)
        child.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in child.communicate()[1]
    assert not os.listdir(tmp_path)


def test_compressed_inputs_give_a_warning_unless_they_are_decompressed(tmp_path):
    write_files(tmp_path, {"t.jsonl.gz": gzip.compress(b"{}\n")})
    with pytest.warns(vfar.PackWarning, match="decompress=True"):
        vfar.pack(tmp_path / "a.vfa", "t.jsonl.gz", directory=tmp_path)
    with pytest.warns(vfar.PackWarning, match="gzip"), vfar.Writer(tmp_path / "b.vfa") as writer:
        writer.add("t.jsonl.gz", tmp_path / "t.jsonl.gz")
    with vfar.Writer(tmp_path / "c.vfa", decompress=True) as writer:
        writer.add("u.jsonl.gz", tmp_path / "t.jsonl.gz")
        writer.add_tree("t.jsonl.gz", directory=tmp_path)
    assert list(map(json.loads, vfar.dataset(tmp_path / "c.vfa", "*.jsonl"))) == [{}, {}]


def test_an_append_counts_what_it_added_replaced_and_removed(tmp_path):
    path = tmp_path / "a.vfa"
    with vfar.Writer(path) as writer:
        for name in "same", "edited", "old/a", "old/deep/b", "stale":
            writer.add(name, name)
    assert writer.changes == vfar.Changes(added=5, replaced=0, unchanged=0, removed=0)
    write_files(tmp_path / "tree", {"same": b"same", "new": b"new"})
    with vfar.Writer(path, append=True) as writer:
        writer.add_tree(".", directory=tmp_path / "tree")
        writer.add("edited", "other")
        assert writer.remove("old") == 4
        with pytest.raises(FileNotFoundError, match="typo.*nothing matches"):
            writer.remove(["stale", "typo*"])
    assert writer.changes == vfar.Changes(added=1, replaced=1, unchanged=1, removed=5)
    assert vfar.open(path).names() == ["edited", "new", "same"]


def test_each_input_that_stays_compressed_is_named(tmp_path):
    inputs = {
        "a.zip": b"PK\3\4" + bytes(40),
        "error.gz": b"<html>403 Forbidden</html>",
        "twice.gz": gzip.compress(gzip.compress(b"text")),
    }
    write_files(tmp_path / "in", inputs | {"fine.gz": gzip.compress(b"text")})
    with pytest.warns(vfar.PackWarning) as from_pack:
        vfar.pack(tmp_path / "a.vfa", ".", directory=tmp_path / "in", decompress=True)
    with (
        warnings.catch_warnings(record=True, action="always", category=vfar.PackWarning) as from_writer,
        vfar.Writer(tmp_path / "b.vfa", decompress=True) as writer,
    ):
        for name, contents in inputs.items():
            writer.add(name, contents)
    for caught in from_pack, from_writer:
        assert len(caught) == len(inputs)
        assert all(any(name in str(warning.message) for warning in caught) for name in inputs)
