import json
import os
import random
import re
import stat
import subprocess
import threading
import warnings
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import distributed
import pytest

import vfar

ODD = b"crlf\r\n\n\nnul\0 and \xff\rinside\n" + b"long " * 9000 + b"\nno newline"
ODD_NAME = os.fsdecode(b"odd/caf\xe9.txt")
# A process that a shell starts in the background ignores SIGINT, so tests of Ctrl-C restore the handler.
ENABLE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"


def records(seed, count):
    rng = random.Random(seed)
    words = ["".join(rng.choices("abcdefghijklmnop", k=rng.randint(2, 9))) for _ in range(500)]
    return [
        {"id": number, "text": " ".join(rng.choices(words, k=rng.randint(0, 25)))} for number in range(count)
    ]


def jsonl(seed, count):
    return "".join(json.dumps(record) + "\n" for record in records(seed, count)).encode()


def lines_of(text):
    return re.findall(rb"([^\n]*)\n", text if text.endswith(b"\n") or not text else text + b"\n")


def write_files(directory, files):
    for name, contents in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_bytes(contents)


def write_archive(path, files, **options):
    with (
        warnings.catch_warnings(action="ignore", category=vfar.PackWarning),
        vfar.Writer(path, level=1, **options) as writer,
    ):
        for name, contents in files.items():
            writer.add(name, contents)
    return path


def snapshot(directory):
    """Everything about a tree that an archive preserves. A file's first hard link stands for its inode."""
    tree = {}
    links = {}
    for path in sorted(directory.rglob("*")):
        meta = path.lstat()
        name = path.relative_to(directory)
        body = path.read_bytes() if stat.S_ISREG(meta.st_mode) else path.is_symlink() and os.readlink(path)
        tree[name] = meta.st_mode, meta.st_mtime_ns, links.setdefault(meta.st_ino, name), body
    return tree


@pytest.fixture(scope="session")
def files():
    """The contents of the `corpus` archive, in the order in which it lists them."""
    return {
        "empty": b"",
        ODD_NAME: ODD,
        "odd/newline": b"\n",
        "test.jsonl": jsonl(2, 50),
        "train.jsonl": jsonl(1, 4000),
    }


@pytest.fixture(scope="session")
def corpus(tmp_path_factory, files):
    """The path of an archive of `files`, in many blocks, with a link to one of them."""
    directory = tmp_path_factory.mktemp("corpus")
    write_files(directory / "in", files)
    (directory / "in/latest").symlink_to("train.jsonl")
    vfar.pack(directory / "corpus.vfa", ".", directory=directory / "in", block_size=16384)
    return directory / "corpus.vfa"


@pytest.fixture(scope="session")
def program():
    """A function that runs the vfar command and returns its output. It is built unless $VFAR names one."""
    if not (path := os.environ.get("VFAR")):
        build = ["cargo", "build", "--quiet", "--bin", "vfar", "--message-format", "json"]
        messages = subprocess.check_output(build, cwd=Path(__file__).parents[3]).splitlines()
        path = next(filter(None, (json.loads(message).get("executable") for message in messages)))
    return lambda *args: subprocess.check_output([path, *args])


@pytest.fixture
def archive(corpus):
    with vfar.open(corpus) as opened:
        yield opened


@pytest.fixture
def damaged(corpus, tmp_path):
    """The corpus with a bad byte in a block of train.jsonl."""
    data = bytearray(corpus.read_bytes())
    data[len(data) * 3 // 4] ^= 1
    (tmp_path / "damaged.vfa").write_bytes(data)
    return vfar.open(tmp_path / "damaged.vfa")


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


class Server(ThreadingHTTPServer):
    request_queue_size = 128


@pytest.fixture
def serve():
    """A function that serves bytes on loopback, and returns the URL and a list of requests' client ports."""
    servers = []

    def start(data, on_request=lambda first, last: None):
        ports = []

        class Ranges(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def do_GET(self):
                ports.append(self.client_address[1])
                first, last = map(int, re.findall(r"\d+", self.headers["Range"]))
                on_request(first, last)
                self.send_response(206)
                self.send_header("Content-Range", f"bytes {first}-{last}/{len(data)}")
                self.send_header("Content-Length", str(last + 1 - first))
                self.end_headers()
                self.wfile.write(data[first : last + 1])

            def log_message(self, *args):
                pass

        servers.append(Server(("127.0.0.1", 0), Ranges))
        threading.Thread(target=servers[-1].serve_forever, args=[0.01], daemon=True).start()
        return f"http://127.0.0.1:{servers[-1].server_port}/corpus.vfa", ports

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()
