import importlib.metadata
import io
import os
import random
import re
import signal
import subprocess
import sys
import time

import pytest
from conftest import ENABLE_CTRL_C, ODD, ODD_NAME, lines_of, write_files

import vfar


def test_names_are_the_regular_files_and_each_reads_back(archive, files):
    assert archive.names() == list(files)
    assert {name: archive.read(name) for name in archive.names()} == files
    assert archive.read(os.fsencode(ODD_NAME)) == ODD
    assert archive.read("latest") == files["train.jsonl"]


def test_any_range_equals_the_slice_of_the_source(archive, files):
    rng, text = random.Random(1), files["train.jsonl"]
    for _ in range(200):
        offset, length = rng.randrange(len(text) + 100), rng.choice([0, 1, 4096, 50_000, 1 << 70])
        assert archive.read("train.jsonl", offset, length) == text[offset : offset + length]


def test_an_open_file_behaves_as_a_real_one(archive, files):
    rng, model, file = random.Random(2), io.BytesIO(files["train.jsonl"]), archive.open("train.jsonl")
    for _ in range(300):
        method, *args = rng.choice(
            [
                ("seek", rng.randrange(500_000)),
                ("seek", -rng.randrange(1000), os.SEEK_END),
                ("seek", rng.randrange(30_000), os.SEEK_CUR),
                ("read", rng.randrange(40_000)),
                ("read",),
                ("readline",),
                ("tell",),
            ]
        )
        assert getattr(file, method)(*args) == getattr(model, method)(*args)
    assert file.seekable() and not file.writable()
    with pytest.raises(ValueError, match="before the start"):
        file.seek(-1)


def test_an_archive_opens_from_a_url_or_any_seekable_file(corpus, files, serve):
    class ShortReads(io.BytesIO):
        def read(self, size):
            return super().read(min(size, 100))

    data = corpus.read_bytes()
    with open(corpus, "rb") as file:
        for source in [serve(data)[0], file, io.BytesIO(data), ShortReads(data), os.fsencode(corpus)]:
            assert vfar.open(source).read("train.jsonl") == files["train.jsonl"]


def test_credentials_are_not_shown(corpus, serve):
    url = serve(corpus.read_bytes())[0]
    archive = vfar.open(url.replace("//", "//me:s3cret@") + "?Signature=s3cret")
    with pytest.raises(FileNotFoundError, match=re.escape(f"{url}: missing")):
        archive.read("missing")
    assert repr(archive) == f"<vfar.Archive {url!r} {archive.identity[:16]}>"


def test_an_exception_from_a_file_object_reaches_the_caller(corpus):
    file = io.BytesIO(corpus.read_bytes())
    archive = vfar.open(file)
    file.close()
    with pytest.raises(ValueError, match="closed file"):
        archive.read("train.jsonl")


def test_bad_input_raises_the_usual_exceptions_and_names_the_file(archive, corpus, tmp_path):
    write_files(tmp_path, {"text": b"hello", "cut": corpus.read_bytes()[:-1]})
    for call, kind, message in [
        (lambda: vfar.open(tmp_path / "missing"), FileNotFoundError, "missing"),
        (lambda: vfar.open(tmp_path / "text"), vfar.ArchiveError, "text: not a vfar archive"),
        (lambda: vfar.open(tmp_path / "cut"), vfar.ArchiveError, "cut: truncated"),
        (lambda: vfar.open(io.StringIO()), TypeError, "binary file"),
        (lambda: vfar.open(3), TypeError, "not int"),
        (lambda: archive.open("missing"), FileNotFoundError, "corpus.vfa: missing"),
        (lambda: archive.lines("odd"), IsADirectoryError, "corpus.vfa: odd"),
        (lambda: archive.read("empty", -1), ValueError, "negative"),
        (lambda: list(archive.grep("(")), ValueError, "unclosed group"),
    ]:
        with pytest.raises(kind, match=message):
            call()


def test_lines_stay_usable_after_the_archive_is_closed(archive, files):
    lines = archive.lines("test.jsonl")
    archive.close()
    assert list(lines) == lines_of(files["test.jsonl"])
    with pytest.raises(ValueError, match="closed"):
        archive.names()


def test_a_damaged_file_raises_and_other_files_still_read(damaged, files):
    with pytest.raises(vfar.ArchiveError, match=r"train\.jsonl: block \d+: damaged"):
        damaged.read("train.jsonl")
    assert damaged.read("test.jsonl") == files["test.jsonl"]


@pytest.mark.parametrize(
    ("pattern", "options", "wanted"),
    [
        (r'"id": \d*7,', {}, rb'"id": \d*7,'),
        (["inside", b"crlf"], {}, rb"inside|crlf"),
        ('{"id": 1', {"fixed_strings": True}, rb'\{"id": 1'),
        ("NEWLINE", {"ignore_case": True}, rb"newline"),
        ("12", {"word": True}, rb"\b12\b"),
        ("text", {"invert": True}, rb"^(?!.*text)"),
    ],
)
def test_grep_finds_what_a_plain_search_finds(archive, files, pattern, options, wanted):
    expected = [
        vfar.Match(name, number, line)
        for name, text in files.items()
        for number, line in enumerate(lines_of(text), 1)
        if re.search(wanted, line)
    ]
    assert expected and list(archive.grep(pattern, **options)) == expected


def test_grep_respects_globs_and_max_count(archive):
    found = [(match.name, match.number) for match in archive.grep("", "*.jsonl", max_count=2)]
    assert found == [("test.jsonl", 1), ("test.jsonl", 2), ("train.jsonl", 1), ("train.jsonl", 2)]


def test_grep_skips_damaged_blocks_and_raises_at_the_end(damaged, files):
    found = []
    with pytest.raises(vfar.ArchiveError):
        for match in damaged.grep("id", "train.jsonl"):
            found.append(match.line)
    assert len(found) < 4000 and found[-1] == lines_of(files["train.jsonl"])[-1]


def test_grep_raises_after_the_last_match_if_a_glob_matches_no_file(archive):
    found = archive.grep('"id": 7,', ["test.*", "*.jsnol"])
    assert next(found).number == 8
    with pytest.raises(FileNotFoundError, match=r"\*\.jsnol: nothing matches"):
        next(found)


def test_grep_warns_of_a_field_that_no_record_has_even_if_it_then_raises(archive):
    with (
        pytest.warns(vfar.RecordWarning, match="no record has the field 'txet'"),
        pytest.raises(FileNotFoundError),
    ):
        list(archive.grep("a", ["test.jsonl", "absent"], fields="txet"))


def test_a_program_can_end_in_the_middle_of_a_search(corpus):
    code = "import sys, vfar; found = vfar.open(open(sys.argv[1], 'rb')).grep(''); print(next(found).number)"
    assert subprocess.check_output([sys.executable, "-c", code, corpus], timeout=60) == b"1\n"


def test_pack_overwrites_only_when_forced_and_reports_what_it_skips(tmp_path):
    write_files(tmp_path, {"a.txt": b"a", "b/c.txt": b"c", "b/d.o": b"d"})
    output = tmp_path / "out.vfa"
    vfar.pack(output, "a.txt", directory=tmp_path)
    with pytest.raises(FileExistsError, match="force=True"):
        vfar.pack(output, "b", directory=tmp_path)
    with pytest.raises(ValueError, match="from 1 to 9"):
        vfar.pack(output, "b", directory=tmp_path, level=10, force=True)
    assert vfar.open(output).names() == ["a.txt"]
    with pytest.warns(vfar.PackWarning, match="gone"):
        vfar.pack(output, ["b", "gone"], directory=tmp_path, exclude="*.o", force=True)
    assert vfar.open(output).names() == ["b/c.txt"]


def test_an_interrupted_pack_leaves_nothing_behind(tmp_path):
    write_files(tmp_path, {"in/a": random.Random(1).randbytes(40 << 20)})
    code = f"{ENABLE_CTRL_C}; import vfar; vfar.pack('out.vfa', 'in', threads=1, level=9)"
    child = subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, stderr=subprocess.PIPE)
    while child.poll() is None and not list(tmp_path.glob("*.partial")):
        time.sleep(0.001)
    # The packer checks for signals every 100 ms. After this pause, the next check happens at once.
    child.send_signal(signal.SIGSTOP)
    time.sleep(0.2)
    child.send_signal(signal.SIGINT)
    child.send_signal(signal.SIGCONT)
    assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
    assert os.listdir(tmp_path) == ["in"]


def test_names_stat_and_in(archive, files):
    assert archive.names("*.jsonl") == ["test.jsonl", "train.jsonl"] and archive.names("*.absent") == []
    stat = archive.stat("test.jsonl")
    assert (stat.kind, stat.size, len(stat.hash), stat.target) == ("file", len(files["test.jsonl"]), 32, None)
    assert (archive.stat("latest").target, archive.stat("odd").kind) == ("train.jsonl", "directory")
    assert "empty" in archive and b"odd/newline" in archive and "absent" not in archive
    assert archive.identity[:16] in repr(archive) and vfar.__version__ == importlib.metadata.version("vfar")


def test_text_mode_look_fields_and_the_index(tmp_path):
    path = tmp_path / "a.vfa"
    with vfar.Writer(path) as writer:
        for encoding in "utf-8", "utf-8-sig", "utf-16", "latin-1":
            writer.add(encoding, "é\r\nb".encode(encoding))
        writer.add_lines("t.csv", ["word,count", "pea,1", "pear,2", "plum,3"])
        writer.add_lines("t.jsonl", [r'{"text": "caf\u00e9"}', '{"note": "café"}', "cut"])
    before = vfar.open(path).identity
    vfar.index(path)
    archive = vfar.open(path)
    assert archive.identity != before
    assert [list(archive.open(name, "r")) for name in ("utf-8", "utf-8-sig", "utf-16")] == [["é\n", "b"]] * 3
    assert archive.open("latin-1", "rt", encoding="latin-1", newline="").read() == "é\r\nb"
    with pytest.raises(ValueError, match="vfar.Writer"):
        archive.open("utf-8", "w")
    assert archive.look("t.csv", "pea") == [b"pea,1", b"pear,2"]
    assert archive.look("t.csv", b"pear", "plum", separator=",") == [b"pear,2", b"plum,3"]
    with pytest.warns(UserWarning, match=r"t\.jsonl.*3.*not JSON"):
        assert [match.number for match in archive.grep("café", "t.jsonl", fields="text")] == [1]
