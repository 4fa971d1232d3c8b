"""Benchmarks of reading over HTTP. The report prints each row's docstring as its method."""

import signal
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import slow_server
from commands import Command, require, run, scratch, words
from context import Bench, Corpus, warm

HOST = "127.0.0.1"
CONFIGURATION = """
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
    log_format sent $body_bytes_sent;
    access_log access.log sent;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    uwsgi_temp_path temp; scgi_temp_path temp;
    server { listen ADDRESS; root served; }
}
"""


@contextmanager
def nginx(directory: Path) -> Iterator[str]:
    """Serves `directory/served` on a free loopback port, and yields its URL."""
    with socket.create_server((HOST, 0)) as spare:
        address = f"{HOST}:{spare.getsockname()[1]}"
    (directory / "nginx.conf").write_text(CONFIGURATION.replace("ADDRESS", address))
    server = subprocess.Popen(words(["nginx", "-p", directory, "-c", "nginx.conf", "-e", "stderr"]))
    try:
        # nginx writes this file once it listens.
        while not (directory / "nginx.pid").exists():
            require(server.poll() is None, "nginx did not start")
            time.sleep(0.01)
        yield f"http://{address}"
    finally:
        server.send_signal(signal.SIGQUIT)
        server.wait()


def one_file(bench: Bench, corpus: Corpus) -> None:
    """`vfar cat URL` of the file of median size, from nginx on loopback. The counts are from the server's log."""
    archive = bench.archive(corpus)
    name = corpus.median_file()
    with scratch(bench.work) as directory:
        (directory / "served").mkdir()
        (directory / "served/corpus.vfa").symlink_to(archive.path)
        with nginx(directory) as url:
            # Clear the environment, so that no proxy is used.
            found = run(["env", "-i", bench.vfar, "cat", f"{url}/corpus.vfa", name])
        sent = [int(line) for line in (directory / "access.log").read_text().split()]
    require(found == (corpus.tree / name).read_bytes(), "wrong bytes")
    has_target = corpus.name == "linux"
    bench.record("requests", len(sent), "", goal="at most", bound=8 if has_target else None)
    bench.record("fetched", sum(sent) / 1e3, "kB")
    bench.record("of the archive", 100 * sum(sent) / archive.size, "%", goal="at most", bound=2 if has_target else None)


def whole(bench: Bench, corpus: Corpus) -> None:
    """Commands that read the whole archive, from disk and from a server with 30 ms of latency and 80 MB/s per
    connection. The figure is the best of three alternating runs. The server runs on the same two cores as vfar."""
    archive = warm(bench.archive(corpus).path)
    commands: dict[str, tuple[Command, Command]] = {
        "grep": (["grep", "-c", "-F", "return"], []),
        "verify": (["verify"], []),
        "extract --tar": (["extract", "--tar", "-"], []),
    }
    if len(corpus.sizes) == 1:
        commands["cat"] = ["cat"], [corpus.largest_file()]

    def timed(command: Command) -> tuple[float, bytes]:
        start = time.perf_counter()
        checksum = run([bench.vfar, *command], ["cksum"])
        return time.perf_counter() - start, checksum

    with slow_server.serving(archive) as server:
        for label, (before, after) in commands.items():
            turns = [[timed([*before, place, *after]) for place in (archive, server.url)] for _ in range(3)]
            require(all(local[1] == remote[1] for local, remote in turns), f"{label}: the outputs differ")
            (local, _), (remote, _) = map(min, zip(*turns, strict=True))
            bench.record(label, remote, "s", ("from the disk", local), "excess", 1)
