import io
import multiprocessing
import os
import pickle
import random
import shutil
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy
import pytest
from conftest import lines_of, write_files

import vfar

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning", "ignore:.*may be binary")


def test_lines_behave_like_a_list(archive, files):
    rng = random.Random(1)
    for name, text in files.items():
        lines, model = archive.lines(name), lines_of(text)
        assert isinstance(lines, Sequence) and len(lines) == len(model) and list(lines) == model
        assert [lines[i] for i in range(-len(model), len(model))] == model * 2
        for _ in range(50):
            start, stop = (rng.choice([None, rng.randint(-len(model) - 2, len(model) + 2)]) for _ in "ab")
            chosen = slice(start, stop, rng.choice([None, 1, 7, -3]))
            assert lines[chosen] == model[chosen]
        for index in [len(model), -len(model) - 1, [len(model)], 1 << 70]:
            with pytest.raises(IndexError):
                lines[index]


def test_a_batch_comes_in_the_order_asked_for(archive, files):
    lines, model = archive.lines("train.jsonl"), lines_of(files["train.jsonl"])
    numbers = [3999, 0, 17, 17, -2]
    wanted = [model[number] for number in numbers]
    assert lines[numbers] == lines[numpy.array(numbers)] == lines.__getitems__(numbers) == wanted
    assert lines[numpy.int64(17)] == lines[numpy.array(17)] == model[17]
    for index in ["1", b"1", 1.0, None, [1.0]]:
        with pytest.raises(TypeError):
            lines[index]


def test_a_read_releases_the_gil(corpus, files, serve):
    # The server is a thread of this interpreter, so it can answer only while the GIL is free.
    url, ports = serve(corpus.read_bytes())
    lines = vfar.open(url).lines("train.jsonl")
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lines.__getitem__, range(4000))) == lines_of(files["train.jsonl"])
    assert len(ports) > 2


@pytest.fixture(params=["path", "url", "file", "bytes", "fsspec"])
def lines(request, corpus, serve):
    with open(corpus, "rb") as file, fsspec.open(corpus, "rb") as wrapped:
        data = corpus.read_bytes()
        sources = {
            "path": corpus,
            "url": serve(data)[0],
            "file": file,
            "bytes": io.BytesIO(data),
            "fsspec": wrapped,
        }
        yield vfar.open(sources[request.param]).lines("train.jsonl")


def check(lines, model, seed):
    numbers = random.Random(seed).choices(range(len(model)), k=1000)
    assert [lines[number] for number in numbers] == [model[number] for number in numbers]


def run_workers(method, target, *args, count=3):
    context = multiprocessing.get_context(method)
    workers = [context.Process(target=target, args=(*args, seed), daemon=True) for seed in range(count)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(60)
        worker.kill()
    assert [worker.exitcode for worker in workers] == [0] * count


def test_lines_survive_a_fork_and_a_pickle(lines, files):
    model = lines_of(files["train.jsonl"])
    run_workers("fork", check, lines, model)
    check(lines, model, 9)
    check(pickle.loads(pickle.dumps(lines)), model, 9)


def test_lines_reach_a_spawned_process_after_a_change_of_directory(corpus, files, monkeypatch):
    monkeypatch.chdir(corpus.parent)
    lines = vfar.open(corpus.name).lines("train.jsonl")
    monkeypatch.chdir("/")
    assert len(pickle.dumps(lines)) < 1000
    run_workers("spawn", check, lines, lines_of(files["train.jsonl"]), count=1)


def test_a_forked_child_does_not_use_its_parents_connection(tmp_path, serve):
    noise = random.Random(1).randbytes(2 << 20)
    write_files(tmp_path, {"noise": noise})
    vfar.pack(tmp_path / "a.vfa", "noise", directory=tmp_path)
    url, ports = serve((tmp_path / "a.vfa").read_bytes())
    archive = vfar.open(url)

    def read(offset):
        assert archive.read("noise", offset, 10) == noise[offset : offset + 10]

    run_workers("fork", read, count=1)
    read(1 << 20)
    assert ports[0] == ports[-1] != ports[2]


def test_a_fork_in_the_middle_of_another_threads_read_does_not_hang(corpus, files):
    inside, leave, parent = threading.Event(), threading.Event(), os.getpid()

    class Slow(io.BytesIO):
        def read(self, size):
            if threading.current_thread().name == "slow" and os.getpid() == parent:
                inside.set()
                leave.wait()
            return super().read(size)

    lines = vfar.open(Slow(corpus.read_bytes())).lines("train.jsonl")
    thread = threading.Thread(target=lambda: lines[2000], name="slow")
    thread.start()
    try:
        assert inside.wait(60)
        run_workers("fork", check, lines, lines_of(files["train.jsonl"]), count=1)
    finally:
        leave.set()
        thread.join()


def test_a_pickle_refuses_an_archive_that_was_replaced_and_a_fork_keeps_the_old_one(corpus, files, tmp_path):
    path = shutil.copy(corpus, tmp_path)
    lines = vfar.open(path).lines("train.jsonl")
    write_files(tmp_path, {"train.jsonl": b"other\n"})
    vfar.pack(path, "train.jsonl", directory=tmp_path, force=True)
    with pytest.raises(OSError, match="has changed"):
        pickle.loads(pickle.dumps(lines))
    run_workers("fork", check, lines, lines_of(files["train.jsonl"]), count=1)


def test_a_mask_selects_as_in_numpy(archive):
    lines = archive.lines("test.jsonl")
    mask = numpy.arange(len(lines)) % 7 == 3
    assert lines[mask] == lines[mask.tolist()] == lines[list(mask)] == list(lines)[3::7]
    with pytest.raises(IndexError, match="mask"):
        lines[[True, False]]
