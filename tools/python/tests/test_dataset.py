import csv
import io
import itertools
import os
import pickle
import random
import threading

import numpy
import pytest
from conftest import jsonl, lines_of

import vfar


def written(path, files, **options):
    with vfar.Writer(path, level=1, **options) as writer:
        for name, contents in files.items():
            writer.add(name, contents)
    return path


def test_lines_and_files_of_many_archives_are_one_sequence(corpus, files, tmp_path):
    other = written(tmp_path / "b.vfa", {"z.jsonl": b"y\nz", "skipped": b"no\n"})
    nothing = written(tmp_path / "c.vfa", {})
    data = vfar.dataset([nothing, vfar.open(corpus), other], ["*.jsonl", "odd", "empty"])
    expected = [line for text in files.values() for line in lines_of(text)] + [b"y", b"z"]
    numbers = random.Random(1).choices(range(-len(data), len(data)), k=2000)
    assert list(data) == data[:] == expected and data[numbers] == [expected[n] for n in numbers]
    assert data[-1] == b"z" and data[numpy.arange(len(data)) % 1000 == 1] == expected[1::1000]
    assert data.locate(-1) == vfar.Place(str(other), "z.jsonl", 2)
    assert data.locate(-3) == vfar.Place(str(corpus), "train.jsonl", 4000)
    whole = vfar.dataset(corpus, records="files")
    assert list(whole) == list(files.values()) and whole.locate(0) == vfar.Place(str(corpus), "empty", None)
    for index in len(data), [0, -len(data) - 1], [True]:
        with pytest.raises(IndexError):
            data[index]
    with pytest.raises(FileNotFoundError, match="nothing matches"):
        vfar.dataset([corpus, other], ["*.jsonl", "*.jsnol"])
    with pytest.raises(ValueError, match="not lines, files or csv"):
        vfar.dataset(corpus, records="rows")


@pytest.mark.parametrize(
    ("delimiter", "end", "mark"), [(",", "\n", ""), (";", "\r\n", "\ufeff"), ("\t", "\r", "")]
)
def test_csv_records_are_those_that_python_reads(tmp_path, delimiter, end, mark):
    rng = random.Random(2)
    rows = [
        ["".join(rng.choices('ab,;\t"\r\n\ufeff', k=rng.randrange(30))) for _ in range(3)]
        for _ in range(3000)
    ]
    out = io.StringIO(newline="")
    csv.writer(out, delimiter=delimiter, lineterminator=end, quoting=csv.QUOTE_ALL).writerows(
        [["a\nb", "c"], *rows]
    )
    text = mark + out.getvalue() + f'{end}5" pipe{delimiter}x{end}last{delimiter}"y"'
    rows += [['5" pipe', "x"], ["last", "y"]]
    data = vfar.dataset(
        written(tmp_path / "a.vfa", {"a": text, "b": "", "c": "only,header\n"}), records="csv"
    )
    parsed = [
        list(csv.reader(io.StringIO(record.decode(), newline=""), delimiter=delimiter)) for record in data
    ]
    assert parsed == [[row] for row in rows]
    assert data[[2999, 7, 2999]] == [data[2999], data[7], data[2999]]
    assert data.locate(-1).line == text.count("\n") + 1


def test_many_archives_take_few_descriptors_and_pickle_small(tmp_path):
    for number in range(100):
        written(tmp_path / f"{number:03}.vfa", {"a": f"{number}\n"})
    before = len(os.listdir("/proc/self/fd"))
    data = vfar.dataset(tmp_path / "*.vfa")
    assert data[::-1] == [b"%d" % number for number in reversed(range(100))]
    assert len(os.listdir("/proc/self/fd")) <= before + 32
    many = vfar.dataset(written(tmp_path / "many", {str(name): b"x" for name in range(3000)}))
    assert len(pickle.dumps(many)) < 500 and len(pickle.loads(pickle.dumps(many))) == 3000


def test_it_shows_what_it_first_saw_until_the_archive_is_replaced(tmp_path):
    path = written(tmp_path / "a.vfa", {"t": b"old\n"})
    data, lines = vfar.dataset(path), vfar.open(path).lines("t")
    saved, shown = pickle.dumps((data, lines)), (repr(data), repr(lines))
    written(path, {"t": b"new\n"}, append=True)
    assert [list(each) for each in pickle.loads(saved)] == [[b"old"], [b"old"]]
    assert tuple(map(repr, pickle.loads(saved))) == shown
    assert not {repr(vfar.dataset(path)), repr(vfar.open(path).lines("t"))} & set(shown)
    written(path, {"t": b"other\n" * 99}, force=True)
    with pytest.raises(OSError, match="has changed"):
        pickle.loads(saved)


@pytest.fixture(scope="module")
def numbered(tmp_path_factory):
    directory = tmp_path_factory.mktemp("numbered")
    for part, numbers in enumerate([range(9000), range(9000, 9001), range(0), range(9001, 20_011)]):
        written(directory / f"{part}.vfa", {"a": "".join(f"{number}\n" for number in numbers)})
    return vfar.dataset(directory / "*.vfa")


@pytest.mark.parametrize("buffer", [1, 100_000, 1 << 30])
def test_a_shuffle_gives_each_record_once_over_ranks_and_workers(numbered, buffer, monkeypatch):
    monkeypatch.setattr(vfar._shuffle, "RUNS_IN_REGION", 1)
    monkeypatch.setattr(vfar._shuffle, "RUN", 2000)

    def share(rank, **options):
        options |= {"rank": rank, "world_size": 3, "num_workers": 2, "buffer": buffer}
        return [int(record) for worker in (0, 1) for record in numbered.shuffled(7, worker=worker, **options)]

    shares = [share(rank) for rank in range(3)]
    assert sorted(itertools.chain(*shares)) == list(range(len(numbered)))
    assert {len(each) for each in shares} == {6670, 6671}
    assert shares[0] == share(0) and len(set(shares[0]) & set(share(0, epoch=1))) < 5000
    assert sum(a + 1 == b for a, b in itertools.pairwise(shares[0])) < 600


def test_a_shuffle_goes_on_from_any_position(numbered):
    options = {"epoch": 3, "rank": 1, "world_size": 2, "buffer": 100_000}
    whole = list(numbered.shuffled(1, **options))
    for stop in 0, 1, 777, 5000, len(whole):
        records = numbered.shuffled(1, **options)
        assert list(itertools.islice(records, stop)) == whole[:stop] and records.position == stop
        assert list(numbered.shuffled(1, position=stop, **options)) == whole[stop:]
        assert list(pickle.loads(pickle.dumps(records))) == whole[stop:]
    for bad in {"position": len(whole) + 1}, {"rank": 2}, {"buffer": 0}:
        with pytest.raises(ValueError):
            numbered.shuffled(1, **options | bad)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    text = jsonl(3, 150_000)
    return written(tmp_path_factory.mktemp("large") / "a.vfa", {"a": text}).read_bytes(), lines_of(text)


def test_a_batch_from_a_server_is_fetched_side_by_side(large, serve):
    together, is_batch = threading.Barrier(8), threading.Event()

    def meet(first, last):
        if is_batch.is_set():
            together.wait(60)
            is_batch.clear()

    data = vfar.dataset(serve(large[0], meet)[0])
    numbers = [len(data) * step // 10 for step in range(8, 0, -1)]
    is_batch.set()
    assert data[numbers] == [large[1][number] for number in numbers]
    assert not together.broken


def test_a_dictionary_is_loaded_once_however_often_the_archive_is_named(large, serve):
    # Other tests have loaded it.
    vfar._handle._dictionary_cache.cache_clear()
    ranges = []
    for _ in range(3):
        ranges.append([])
        lines = vfar.open(serve(large[0], lambda first, last: ranges[-1].append(first))[0]).lines("a")
        assert pickle.loads(pickle.dumps(lines))[-1] == large[1][-1]
    dictionary = large[0].index(b"\xf5VF\xfa\x02")
    assert dictionary in ranges[0] and dictionary not in ranges[1] + ranges[2]
