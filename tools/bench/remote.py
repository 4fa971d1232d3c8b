"""The rows on reading over HTTP. A row's docstring is printed as its method."""

import signal
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import far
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
def nginx(folder: Path) -> Iterator[str]:
    """Serves `folder/served` on a free loopback port, and gives its URL."""
    with socket.create_server((HOST, 0)) as spare:
        address = f"{HOST}:{spare.getsockname()[1]}"
    (folder / "nginx.conf").write_text(CONFIGURATION.replace("ADDRESS", address))
    server = subprocess.Popen(words(["nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr"]))
    try:
        # nginx writes this file once it listens.
        while not (folder / "nginx.pid").exists():
            require(server.poll() is None, "nginx did not start")
            time.sleep(0.01)
        yield f"http://{address}"
    finally:
        server.send_signal(signal.SIGQUIT)
        server.wait()


def one_file(bench: Bench, corpus: Corpus) -> None:
    """`vfar cat URL` of the file of median size, from nginx on loopback. The counts are from the server's log."""
    archive, name = bench.archive(corpus), corpus.median_file()
    with scratch(bench.work) as folder:
        (folder / "served").mkdir()
        (folder / "served/corpus.vfa").symlink_to(archive.path)
        with nginx(folder) as url:
            # An empty environment names no proxy.
            found = run(["env", "-i", bench.vfar, "cat", f"{url}/corpus.vfa", name])
        sent = [int(line) for line in (folder / "access.log").read_text().split()]
    require(found == (corpus.tree / name).read_bytes(), "wrong bytes")
    has_target = corpus.name == "linux"
    bench.record("requests", len(sent), "", goal="at most", bound=8 if has_target else None)
    bench.record("fetched", sum(sent) / 1e3, "kB")
    bench.record("of the archive", 100 * sum(sent) / archive.size, "%", goal="at most", bound=2 if has_target else None)


def whole(bench: Bench, corpus: Corpus) -> None:
    """Commands that read everything, from a server that waits 30 ms and gives 80 MB/s a connection, and from the disk:
    the best of three runs taken in turns. The server takes its processor time from the same two cores."""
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

    with far.serving(archive) as server:
        for label, (before, after) in commands.items():
            turns = [[timed([*before, place, *after]) for place in (archive, server.url)] for _ in range(3)]
            require(all(local[1] == remote[1] for local, remote in turns), f"{label}: the outputs differ")
            (local, _), (remote, _) = map(min, zip(*turns, strict=True))
            bench.record(label, remote, "s", ("from the disk", local), "excess", 1)
