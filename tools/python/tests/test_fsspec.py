import pickle
import subprocess
import sys
import zipfile

import dask.base
import fsspec
import pandas
import pytest
from conftest import ODD_NAME, records

import vfar


def test_pandas_reads_a_file_of_an_archive_without_importing_vfar(corpus):
    code = 'import pandas; print(pandas.read_json("vfar://train.jsonl::corpus.vfa", lines=True).id.sum())'
    assert int(subprocess.check_output([sys.executable, "-c", code], cwd=corpus.parent)) == sum(range(4000))


def test_the_archive_may_lie_on_any_other_file_system(corpus, tmp_path):
    fsspec.filesystem("memory").pipe_file("/store/corpus.vfa", corpus.read_bytes())
    with zipfile.ZipFile(tmp_path / "outer.zip", "w") as outer:
        outer.write(corpus, "corpus.vfa")
    for place in [
        corpus,
        f"file://{corpus}",
        "memory://store/corpus.vfa",
        f"zip://corpus.vfa::{tmp_path}/outer.zip",
    ]:
        frame = pandas.read_json(f"vfar://train.jsonl::{place}", lines=True)
        assert frame.to_dict("records") == records(1, 4000), place


def test_the_archive_may_be_a_url_or_an_open_file(corpus, files, serve):
    with open(corpus, "rb") as file:
        for fo in [serve(corpus.read_bytes())[0], file, fsspec.open(corpus), corpus]:
            assert fsspec.filesystem("vfar", fo=fo).cat("test.jsonl") == files["test.jsonl"]


def test_listing_and_reading_follow_the_conventions_of_fsspec(corpus, files):
    fs = pickle.loads(pickle.dumps(fsspec.filesystem("vfar", fo=str(corpus))))
    assert fs.ls("/", detail=False) == ["empty", "latest", "odd", "test.jsonl", "train.jsonl"]
    assert fs.ls("odd/", detail=False) == [ODD_NAME, "odd/newline"]
    assert fs.find("") == sorted([*files, "latest"])
    assert fs.glob("*.jsonl") == ["test.jsonl", "train.jsonl"]
    assert fs.isdir("odd") and fs.isfile("latest") and not fs.exists("missing")
    assert fs.size("latest") == fs.size("vfar://train.jsonl") == len(files["train.jsonl"])
    assert fs.modified("empty").timestamp() == pytest.approx(
        (corpus.parent / "in/empty").stat().st_mtime, abs=1e-3
    )
    assert fs.cat_file("train.jsonl", -20, -5) == files["train.jsonl"][-20:-5]
    assert fs.read_text("test.jsonl") == files["test.jsonl"].decode()
    assert (
        b"".join(
            fs.read_block("train.jsonl", at, 100_000, b"\n")
            for at in range(0, fs.size("train.jsonl"), 100_000)
        )
        == files["train.jsonl"]
    )
    with fsspec.open_files(f"vfar://*.jsonl::{corpus}") as opened:
        assert [file.read() for file in opened] == [files["test.jsonl"], files["train.jsonl"]]


def test_files_can_be_copied_out(corpus, files, tmp_path):
    fsspec.filesystem("vfar", fo=corpus).get("odd", str(tmp_path / "odd"), recursive=True)
    assert (tmp_path / ODD_NAME).read_bytes() == files[ODD_NAME]


def test_writing_is_refused_and_a_missing_file_is_named(corpus):
    fs = fsspec.filesystem("vfar", fo=corpus)
    for write in [lambda: fs.open("new", "wb"), lambda: fs.mkdir("new"), lambda: fs.rm("empty")]:
        with pytest.raises(OSError, match="read-only"):
            write()
    with pytest.raises(FileNotFoundError, match="missing.jsonl"):
        fsspec.open(f"vfar://missing.jsonl::{corpus}").open()


def test_cache_keys_follow_the_contents_and_a_pickle_works_from_another_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    seen = []
    for text in b"old", b"new":
        with vfar.Writer("a.vfa", force=True) as writer:
            writer.add("t", text)
        system = fsspec.filesystem("vfar", fo="a.vfa")
        seen.append([system.ukey("t"), system.info("t"), system.checksum("t"), dask.base.tokenize(system)])
    assert all(old != new for old, new in zip(*seen, strict=True))
    saved = pickle.dumps(system)
    monkeypatch.chdir("/")
    assert pickle.loads(saved).cat_file("t") == b"new"
