import hashlib
import itertools
import os
import pickle
import random
import threading
import tracemalloc

import numpy
import pytest
from conftest import jsonl, lines_of, write_archive

import vfar


@pytest.mark.filterwarnings("ignore:.*may be binary")
def test_lines_and_files_of_many_archives_are_one_sequence(corpus, files, tmp_path):
    other = write_archive(tmp_path / "b.vfa", {"z.jsonl": b"y\nz", "skipped": b"no\n"})
    nothing = write_archive(tmp_path / "c.vfa", {})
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


def test_many_archives_need_few_descriptors_and_a_pickle_is_small(tmp_path):
    for number in range(100):
        write_archive(tmp_path / f"{number:03}.vfa", {"a": f"{number}\n"})
    before = len(os.listdir("/proc/self/fd"))
    data = vfar.dataset(tmp_path / "*.vfa")
    assert data[::-1] == [b"%d" % number for number in reversed(range(100))]
    assert len(os.listdir("/proc/self/fd")) <= before + 32
    many = vfar.dataset(write_archive(tmp_path / "many", {str(name): b"x" for name in range(3000)}))
    assert len(pickle.dumps(many)) < 500 and len(pickle.loads(pickle.dumps(many))) == 3000


def test_a_pickle_ignores_later_appends_and_detects_a_replaced_archive(tmp_path):
    path = write_archive(tmp_path / "a.vfa", {"t": b"old\n"})
    data, lines = vfar.dataset(path), vfar.open(path).lines("t")
    saved, shown = pickle.dumps((data, lines)), (repr(data), repr(lines))
    write_archive(path, {"t": b"new\n"}, append=True)
    assert [list(each) for each in pickle.loads(saved)] == [[b"old"], [b"old"]]
    assert tuple(map(repr, pickle.loads(saved))) == shown
    assert not {repr(vfar.dataset(path)), repr(vfar.open(path).lines("t"))} & set(shown)
    write_archive(path, {"t": b"other\n" * 99}, force=True)
    with pytest.raises(OSError, match="has changed"):
        pickle.loads(saved)


@pytest.fixture(scope="module")
def numbered(tmp_path_factory):
    directory = tmp_path_factory.mktemp("numbered")
    for part, numbers in enumerate([range(9000), range(9000, 9001), range(0), range(9001, 20_011)]):
        write_archive(directory / f"{part}.vfa", {"a": "".join(f"{number}\n" for number in numbers)})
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


def test_a_shuffle_resumes_from_any_position(numbered):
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


def test_the_shuffled_order_of_even_records_never_changes(numbered):
    """A saved position is only useful as long as the same arguments give the same order."""
    order = b",".join(numbered.shuffled(5, epoch=2, buffer=300_000))
    assert hashlib.sha256(order).hexdigest()[:16] == "44486aa77ac9d843"


@pytest.fixture(scope="module", params=["lines", "jsonl", "csv", "files"])
def uneven(request, tmp_path_factory):
    """40 MB in 200 long records, followed by many short ones. Each record starts with its number."""
    count = 2000 if request.param == "files" else 30_000
    records = [b"%d" % number + b" " * (200_000 if number < 200 else 0) for number in range(count)]
    contents = {
        "lines": {"a": b"\n".join(records)},
        "jsonl": {"a": b"\n\n".join(records)},
        "csv": {"a": b"\n".join([b"number", *records])},
        "files": {f"{number:05}": record for number, record in enumerate(records)},
    }
    path = write_archive(tmp_path_factory.mktemp("uneven") / "a.vfa", contents[request.param])
    return vfar.dataset(path, records=request.param)


@pytest.mark.parametrize("shuffle", [False, True])
def test_batches_are_bounded_by_bytes_however_uneven_the_records(uneven, shuffle):
    seen = bytearray(len(uneven))
    tracemalloc.start()
    try:
        for record in uneven.shuffled(1, buffer=4 << 20) if shuffle else uneven:
            seen[int(record)] += 1
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert set(seen) == {1} and peak < 8 << 20


def test_a_shuffle_resumes_inside_a_buffer_that_was_split(uneven):
    whole = [int(record) for record in uneven.shuffled(1, buffer=4 << 20)]
    for stop in whole.index(0), whole.index(100) + 1, whole.index(199):
        assert list(map(int, uneven.shuffled(1, buffer=4 << 20, position=stop))) == whole[stop:]


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    text = jsonl(3, 150_000)
    return write_archive(tmp_path_factory.mktemp("large") / "a.vfa", {"a": text}).read_bytes(), lines_of(text)


def test_a_batch_from_a_server_is_fetched_concurrently(large, serve):
    together, is_batch = threading.Barrier(8), threading.Event()

    def wait_for_eight_requests(first, last):
        if is_batch.is_set():
            together.wait(60)
            is_batch.clear()

    data = vfar.dataset(serve(large[0], wait_for_eight_requests)[0])
    numbers = [len(data) * step // 10 for step in range(8, 0, -1)]
    is_batch.set()
    assert data[numbers] == [large[1][number] for number in numbers]
    assert not together.broken


def test_a_dictionary_is_loaded_once_however_often_the_archive_is_opened(large, serve):
    # Other tests have already loaded this dictionary.
    vfar._handle._dictionary_cache.cache_clear()
    ranges = []
    for _ in range(3):
        ranges.append([])
        lines = vfar.open(serve(large[0], lambda first, last: ranges[-1].append(first))[0]).lines("a")
        assert pickle.loads(pickle.dumps(lines))[-1] == large[1][-1]
    dictionary = large[0].index(b"\xf5VF\xfa\x02")
    assert dictionary in ranges[0] and dictionary not in ranges[1] + ranges[2]
