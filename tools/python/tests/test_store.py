"""Reading from S3, tested against rclone's server on loopback, which verifies request signatures."""

import os
import pickle
import re
import shutil
import subprocess
from contextlib import contextmanager

import fsspec
import pytest
from conftest import lines_of

import vfar

KEY = "deep/a b+é=&.vfa"
URL = f"s3://bucket/{KEY}"


@contextmanager
def store(directory, *options):
    command = ["rclone", "serve", "s3", "--config", os.devnull, "--addr", "127.0.0.1:0", *options, directory]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            found = (re.search(r"http://127\.0\.0\.1:\d+", line) for line in server.stderr)
            yield next(filter(None, found))[0]
        finally:
            server.kill()


@pytest.fixture
def bucket(corpus, tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    (tmp_path / "store/bucket/deep").mkdir(parents=True)
    shutil.copy(corpus, tmp_path / "store/bucket" / KEY)
    return tmp_path / "store"


@pytest.fixture
def private(bucket, monkeypatch):
    with store(bucket, "--auth-key", "reader,s3cret-key") as endpoint:
        monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "reader")
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "s3cret-key")
        yield


def test_signed_requests_work_and_a_wrong_secret_is_refused(private, files, corpus, program, monkeypatch):
    monkeypatch.setenv("AWS_REGION", "eu-west-3")
    monkeypatch.setenv("AWS_SESSION_TOKEN", "t0/ken+=")
    saved = pickle.dumps(vfar.dataset(URL, "train.jsonl"))
    assert list(pickle.loads(saved)) == lines_of(files["train.jsonl"]) and b"s3cret" not in saved
    with fsspec.filesystem("vfar", fo=URL).open("test.jsonl") as file:
        assert file.read() == files["test.jsonl"]
    for command in ["ls", "-l"], ["grep", "-c", "a"], ["extract", "--tar", "-"], ["verify"]:
        assert program(*command, URL) == program(*command, corpus).replace(bytes(corpus), URL.encode())
    with pytest.raises(FileNotFoundError, match="s3://bucket/absent"):
        vfar.open("s3://bucket/absent")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wr0ng")
    with pytest.raises(PermissionError, match=r"403 Forbidden \(SignatureDoesNotMatch\)$"):
        vfar.open(URL)


def test_the_mount_table_holds_no_secret(private, files, program, tmp_path):
    if not os.access("/dev/fuse", os.R_OK | os.W_OK) and not os.environ.get("CI"):
        pytest.skip("there is no FUSE")
    (mount := tmp_path / "m").mkdir()
    program("mount", URL, mount)
    try:
        assert (mount / "train.jsonl").read_bytes() == files["train.jsonl"]
        with open("/proc/self/mounts") as table:
            assert [line.split()[0] for line in table if str(mount) in line] == [URL.replace(" ", r"\040")]
    finally:
        program("umount", "--lazy", mount)


def test_a_profile_supplies_keys_and_endpoint_and_a_public_bucket_needs_no_keys(
    bucket, files, tmp_path, monkeypatch
):
    with store(bucket, "--auth-key", "reader,s3cret-key") as endpoint:
        (tmp_path / "config").write_text(f"[profile work]\nendpoint_url = {endpoint}\n")
        (tmp_path / "credentials").write_text(
            "[work]\naws_access_key_id = reader\naws_secret_access_key = s3cret-key\n"
        )
        monkeypatch.setenv("AWS_PROFILE", "work")
        assert vfar.open(URL).names() == list(files)
    with store(bucket) as endpoint:
        monkeypatch.delenv("AWS_PROFILE")
        monkeypatch.setenv("AWS_ENDPOINT_URL_S3", endpoint)
        assert vfar.open(URL).names() == list(files)
