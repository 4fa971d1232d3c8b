"""Without a PackWarning, every byte that was named is in the archive: on one machine and on a cluster."""

import functools
import os
import warnings

import pytest
from conftest import jsonl, write_files

import vfar
import vfar.dask


@pytest.fixture(params=["one machine", "cluster"])
def pack(request):
    if request.param == "one machine":
        return vfar.pack
    return functools.partial(vfar.dask.pack, part_size=50_000, client=request.getfixturevalue("client"))


def files_of(path):
    with vfar.open(path) as archive:
        return {name: archive.read(name) for name in archive.names()}


@pytest.mark.parametrize("inputs", ["text", ".", "link"])
def test_an_input_is_never_replaced_by_the_archive(pack, tmp_path, inputs):
    write_files(tmp_path, {"text": b"precious"})
    (tmp_path / "link").symlink_to("text")
    with pytest.raises(ValueError, match="the output is also an input"):
        pack(tmp_path / "text", inputs, directory=tmp_path, force=True)
    assert (tmp_path / "text").read_bytes() == b"precious"
    assert sorted(os.listdir(tmp_path)) == ["link", "text"]


def test_the_second_of_two_inputs_with_the_same_name_gives_a_warning(pack, tmp_path):
    inner = jsonl(1, 2000)
    write_files(tmp_path, {"d/notes": inner, "notes": jsonl(2, 2000)})
    with pytest.warns(vfar.PackWarning, match=r"\.\./notes: left out"):
        pack(tmp_path / "a.vfa", ["notes", "../notes"], directory=tmp_path / "d")
    assert files_of(tmp_path / "a.vfa") == {"notes": inner}


def test_links_out_of_the_tree_give_a_warning_or_are_followed(pack, tmp_path):
    long = jsonl(1, 2000)
    write_files(tmp_path, {"blobs/long": long, "blobs/sub/short": b"short"})
    links = tmp_path / "links"
    links.mkdir()
    (links / "train.jsonl").symlink_to("../blobs/long")
    (links / "more").symlink_to("../blobs/sub")
    with pytest.warns(vfar.PackWarning, match="dereference=True"):
        pack(tmp_path / "links.vfa", ".", directory=links)
    (links / "loop").symlink_to(".")
    with pytest.warns(vfar.PackWarning, match="loop: stored as a link") as caught:
        pack(tmp_path / "a.vfa", ".", directory=links, dereference=True)
    assert len(caught) == 1
    assert files_of(tmp_path / "a.vfa") == {"more/short": b"short", "train.jsonl": long}


def test_exclude_removes_only_what_it_matches_and_gives_no_warning(pack, tmp_path):
    kept = {"p1": b"1", "src/build/keep": b"2"}
    write_files(tmp_path / "in", kept | {"build/x": b"3", "p[1]": b"4"})
    with warnings.catch_warnings(action="error", category=vfar.PackWarning):
        pack(tmp_path / "a.vfa", ".", directory=tmp_path / "in", exclude=["./build", "p[1]"])
    assert files_of(tmp_path / "a.vfa") == kept


def test_an_empty_list_of_inputs_does_not_replace_an_archive(pack, tmp_path):
    write_files(tmp_path, {"text": b"precious"})
    pack(tmp_path / "a.vfa", "text", directory=tmp_path)
    with pytest.raises(ValueError, match="a.vfa: not replaced, because the list of inputs is empty"):
        pack(tmp_path / "a.vfa", [], force=True)
    assert files_of(tmp_path / "a.vfa") == {"text": b"precious"}


def test_an_archive_is_not_replaced_while_a_writer_appends_to_it(pack, tmp_path):
    write_files(tmp_path, {"text": b"first"})
    pack(tmp_path / "a.vfa", "text", directory=tmp_path)
    with vfar.Writer(tmp_path / "a.vfa", append=True) as writer:
        writer.add("more", b"second")
        with pytest.raises(OSError, match="a.vfa"):
            pack(tmp_path / "a.vfa", "text", directory=tmp_path, force=True)
    assert files_of(tmp_path / "a.vfa") == {"more": b"second", "text": b"first"}
