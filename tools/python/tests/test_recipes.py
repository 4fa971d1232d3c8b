"""The guide's recipes, each run against its real package if that is installed."""

import json
import re
import runpy
from pathlib import Path

import pytest

import vfar

GUIDE = Path(__file__).parents[3] / "spec/guide.md"
RECORDS = [{"id": number, "text": f"café {number}"} for number in range(700)]


@pytest.fixture
def recipe(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    with vfar.Writer("corpus.vfa") as writer:
        writer.add_lines("part-000.jsonl", map(json.dumps, RECORDS[:400]))
        writer.add_lines("part-001.jsonl", map(json.dumps, RECORDS[400:]))

    def run(heading, package="vfar"):
        pytest.importorskip(package)
        code = re.search(f"### {heading}\n.*?```python\n(.*?)```", GUIDE.read_text(), re.DOTALL)[1]
        Path("recipe.py").write_text(code)
        return runpy.run_path("recipe.py")

    return run


def assert_is_an_epoch(ids):
    assert ids != sorted(ids) == list(range(len(RECORDS)))


def test_plain_python(recipe):
    assert recipe("Plain Python")["records"] == [RECORDS[7], RECORDS[3], RECORDS[500]]


def test_pytorch(recipe):
    assert_is_an_epoch(
        [json.loads(line)["id"] for batch in recipe("PyTorch", "torch")["loader"] for line in batch]
    )


def test_pytorch_from_a_bucket(recipe):
    names = recipe("PyTorch, from a bucket", "torch")
    assert_is_an_epoch([json.loads(line)["id"] for batch in names["loader"] for line in batch])


def test_grain(recipe):
    assert_is_an_epoch(
        [int(number) for batch in recipe("Grain", "grain")["batches"] for number in batch["id"]]
    )


def test_hugging_face(recipe):
    assert list(recipe("Hugging Face Datasets", "datasets")["stream"]) == RECORDS


def test_duckdb(recipe):
    assert recipe("DuckDB", "duckdb")["rows"] == [(len(RECORDS), len(RECORDS) - 1)]


def test_pandas(recipe):
    assert recipe("pandas", "pandas")["frame"].to_dict("records") == RECORDS[:400]
