import json
import os
import random
import signal

import distributed
import pytest
from conftest import jsonl, lines_of, snapshot, write_files

import vfar
import vfar.dask


def assert_matches_local_pack(program, source, merged):
    """Checks that the archive holds the same tree as a local pack, with one dictionary and a similar size."""
    program("verify", merged)
    program("extract", merged, "-C", merged.with_name("out"))
    assert snapshot(merged.with_name("out")) == snapshot(source)
    assert json.loads(program("info", "--json", merged))["dictionaries"] == 1
    vfar.pack(merged.with_name("one.vfa"), ".", directory=source)
    assert merged.stat().st_size <= 1.03 * merged.with_name("one.vfa").stat().st_size
    assert sorted(os.listdir(merged.parent)) == ["in", "merged.vfa", "one.vfa", "out"]


def test_a_distributed_pack_matches_a_local_pack(client, program, tmp_path):
    source, text = tmp_path / "in", jsonl(1, 30_000)
    pieces = {f"{at % 7}/{at}.jsonl": text[at : at + 30_001] for at in range(0, 1_500_000, 30_001)}
    copies = {f"z/copy/{name}": piece for name, piece in pieces.items() if name < "3"}
    write_files(
        source, pieces | copies | {"3/huge": text[1_500_000:], "empty": b"", os.fsdecode(b"\xff\n"): b"odd"}
    )
    (source / "z/link").hardlink_to(source / "0/0.jsonl")
    (source / "z/symlink").symlink_to("../3")
    (source / "z/nothing").mkdir(0o700)
    os.mkfifo(source / "4/pipe")
    (source / "3").chmod(0o750)
    os.utime(source / "3/huge", ns=(0, 1_234_567_890_123))
    vfar.dask.pack(tmp_path / "merged.vfa", ".", directory=source, part_size=400_000)
    assert_matches_local_pack(program, source, tmp_path / "merged.vfa")


class KillOnce(distributed.WorkerPlugin):
    """Kills the first worker that starts a task after some part has been finished."""

    name = "kill-once"

    def __init__(self, directory, note):
        self.directory, self.note = directory, note

    def setup(self, worker):
        self.address = worker.address

    def transition(self, key, start, finish, **kwargs):
        if finish == "executing" and any(self.directory.glob("*.parts/[0-9]*.vfa")):
            try:
                os.symlink(self.address, self.note)
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)


def test_one_huge_file_is_split_and_survives_a_killed_worker(client, program, tmp_path, tmp_path_factory):
    write_files(tmp_path / "in", {"huge.jsonl": jsonl(2, 30_000)})
    note, addresses = tmp_path_factory.mktemp("note") / "killed", set(client.nthreads())
    client.register_plugin(KillOnce(tmp_path, note))
    vfar.dask.pack(tmp_path / "merged.vfa", "huge.jsonl", directory=tmp_path / "in", part_size=400_000)
    assert addresses - set(client.nthreads()) == {os.readlink(note)}
    assert_matches_local_pack(program, tmp_path / "in", tmp_path / "merged.vfa")


@pytest.mark.parametrize("contents", [b"", b"tiny", random.Random(1).randbytes(300_000)], ids=len)
def test_input_with_nothing_to_train_on_is_still_packed(client, tmp_path, contents):
    write_files(tmp_path, {"a": contents})
    vfar.dask.pack(tmp_path / "a.vfa", ".", directory=tmp_path, part_size=100_000, client=client)
    archive = vfar.open(tmp_path / "a.vfa")
    assert archive.names() == ["a"] and archive.read("a") == contents


def test_bad_calls_fail_before_any_work_and_skipped_inputs_warn(client, tmp_path):
    write_files(tmp_path, {"a": b"a", "old.vfa": b"old"})
    with pytest.raises(FileExistsError):
        vfar.dask.pack(tmp_path / "old.vfa", "a", directory=tmp_path)
    with pytest.raises(FileNotFoundError, match="gone"):
        vfar.dask.pack(tmp_path / "old.vfa", "gone", directory=tmp_path, force=True)
    with pytest.raises(ValueError, match="from 1 to 9"):
        vfar.dask.pack(tmp_path / "old.vfa", "a", directory=tmp_path, force=True, level=0)
    assert sorted(os.listdir(tmp_path)) == ["a", "old.vfa"] and (tmp_path / "old.vfa").read_bytes() == b"old"
    with pytest.warns(vfar.PackWarning, match="gone"):
        vfar.dask.pack(
            tmp_path / "old.vfa", ["a", "gone", "./a"], directory=tmp_path, force=True, part_size=1
        )
    assert vfar.open(tmp_path / "old.vfa").names() == ["a"]


@pytest.mark.filterwarnings("ignore:.*may be binary")
def test_a_bag_holds_each_line_once_and_in_order(client, corpus, files, serve):
    everything = [line for text in files.values() for line in lines_of(text)]
    assert vfar.dask.read_lines(corpus, partition_size=50_000).compute() == everything
    bag = vfar.dask.read_lines(serve(corpus.read_bytes())[0], "train.*", partition_size=100_000)
    assert bag.npartitions > 1 and bag.map(json.loads).pluck("id").sum().compute() == sum(range(4000))
    with pytest.raises(FileNotFoundError, match="nothing"):
        vfar.dask.read_lines(corpus, "nothing")


@pytest.mark.parametrize("size", [1, 8, 20])
def test_partitions_start_at_blocks_wherever_the_lines_end(tmp_path, size):
    rng = random.Random(size)
    files = {f"{n:02}": bytes(rng.choices(b"ab\n", [n, n, 3], k=rng.randrange(60))) for n in range(20)}
    write_files(tmp_path / "in", files)
    vfar.pack(tmp_path / "a.vfa", ".", directory=tmp_path / "in", block_size=8)
    bag = vfar.dask.read_lines(tmp_path / "a.vfa", partition_size=size)
    assert bag.compute(scheduler="sync") == [line for text in files.values() for line in lines_of(text)]

    archive = vfar.open(tmp_path / "a.vfa")._handle.get()
    partitions = list(vfar.dask._partitions(archive, archive.files([]), size))
    assert len(partitions) == bag.npartitions > 10
    for (name, start, _), *_ in partitions:
        assert (sum(len(text) for other, text in files.items() if other < name) + start) % 8 == 0


def test_the_search_indexes_of_the_parts_are_merged(client, program, tmp_path):
    write_files(tmp_path / "in", {"a": jsonl(1, 20_000), "b": b"a needle in a haystack\n" + jsonl(2, 3000)})
    vfar.dask.pack(tmp_path / "a.vfa", ".", directory=tmp_path / "in", part_size=600_000, index=True)
    info = json.loads(program("info", "--json", tmp_path / "a.vfa"))
    assert 0.01 < info["index_bytes"] / info["input_bytes"] < 0.015
    assert program("grep", "needle in a haystack", tmp_path / "a.vfa") == b"b:a needle in a haystack\n"
